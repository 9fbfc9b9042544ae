"""Keeps convolutions fast inside loops on CPU.

In a `while_loop` or `scan`, XLA's CPU back end has a fast kernel only for channels-last
convolutions (NHWC, HWIO), and the transposed convolutions of a backward pass never have that
layout. These functions transpose the operands into it, which changes no arithmetic. Other
back ends get the original operation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from krylax._src import tree
from krylax._src.curvature import jaxprs
from krylax._src.tree import PyTree

_CONVOLUTION = "conv_general_dilated"


def _channels_last(lhs: Array, rhs: Array, params: dict[str, Any]) -> Array:
    lhs_spec, rhs_spec, out_spec = params["dimension_numbers"]
    last = lhs.ndim - 1
    activations = (0, last, *range(1, last))
    kernel = (last, last - 1, *range(last - 1))
    layout = lax.ConvDimensionNumbers(activations, kernel, activations)
    result = lax.conv_general_dilated_p.bind(
        lhs.transpose(lhs_spec[0], *lhs_spec[2:], lhs_spec[1]),
        rhs.transpose(*rhs_spec[2:], rhs_spec[1], rhs_spec[0]),
        **{**params, "dimension_numbers": layout, "out_sharding": None},
    )
    return result.transpose(np.argsort((out_spec[0], *out_spec[2:], out_spec[1])))


def _is_whole_convolution(equation: core.JaxprEqn) -> bool:
    types: list[Any] = [value.aval for value in (*equation.invars, *equation.outvars)]
    return equation.primitive.name == _CONVOLUTION and not any(any(t.sharding.spec) for t in types)


def _convolve(equation: core.JaxprEqn, lhs: Array, rhs: Array) -> Array:
    return lax.platform_dependent(
        lhs,
        rhs,
        cpu=lambda lhs, rhs: _channels_last(lhs, rhs, equation.params),
        default=lambda lhs, rhs: equation.primitive.bind(lhs, rhs, **equation.params),
    )


def fast_convolutions(function: Callable) -> Callable:
    """Wraps a function of arrays so that its convolutions stay fast in a loop on CPU.

    krylax does this to its own products. Wrap your `jax.grad(loss)` in it when the whole
    training step runs inside `lax.scan`. The results are the same, and other back ends are
    left alone.

    Examples:
        >>> import jax, jax.numpy as jnp, krylax
        >>> def loss(kernel):
        ...     return jnp.convolve(jnp.arange(4.0), kernel, "valid").sum()
        >>> krylax.fast_convolutions(jax.grad(loss))(jnp.ones(2)).tolist()
        [6.0, 3.0]
    """

    def wrapped(*args: PyTree, **kwargs: PyTree) -> PyTree:
        program, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        program = jaxprs.rewrite(program, _is_whole_convolution, _convolve)
        return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(program)())

    return wrapped


def call_with_fast_gradient(loss: Callable[[], Array]) -> Array:
    """Calls a scalar function so that a later `jax.grad` of it gets fast convolutions too."""
    program = jax.make_jaxpr(loss)()

    def evaluate(*inputs: Array) -> Array:
        return core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr, inputs))()[0]

    if not jaxprs.uses(program.jaxpr, _CONVOLUTION):
        return evaluate(*program.consts)

    def differentiate(inputs: tuple, tangents: tuple) -> tuple[Array, Array]:
        moved = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        value, gradients = fast_convolutions(jax.value_and_grad(evaluate, moved))(*inputs)
        slope = tree.dot(list(gradients), [tangents[i] for i in moved])
        return value, jnp.asarray(slope, value.dtype)

    differentiable = jax.custom_jvp(evaluate)
    differentiable.defjvp(differentiate, symbolic_zeros=True)
    return differentiable(*program.consts)
