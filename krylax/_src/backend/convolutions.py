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

from krylax._src.backend import jaxprs, switch

_CONVOLUTION = "conv_general_dilated"


def _channels_last(equation: jaxprs.Equation, lhs: Array, rhs: Array) -> Array:
    params = equation.params
    lhs_spec, rhs_spec, out_spec = params["dimension_numbers"]
    last = lhs.ndim - 1
    activations = (0, last, *range(1, last))
    kernel = (last, last - 1, *range(last - 1))
    layout = lax.ConvDimensionNumbers(activations, kernel, activations)
    result = equation.primitive.bind(
        lhs.transpose(lhs_spec[0], *lhs_spec[2:], lhs_spec[1]),
        rhs.transpose(*rhs_spec[2:], rhs_spec[1], rhs_spec[0]),
        **{**params, "dimension_numbers": layout, "out_sharding": None},
    )
    return result.transpose(np.argsort((out_spec[0], *out_spec[2:], out_spec[1])))


def _is_whole_convolution(equation: jaxprs.Equation) -> bool:
    types: list[Any] = [value.aval for value in (*equation.invars, *equation.outvars)]
    return equation.primitive.name == _CONVOLUTION and not any(any(t.sharding.spec) for t in types)


def _convolve(equation: jaxprs.Equation, lhs: Array, rhs: Array) -> Array:
    return lax.platform_dependent(
        lhs,
        rhs,
        cpu=lambda lhs, rhs: _channels_last(equation, lhs, rhs),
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

    def wrapped(*args: Any, **kwargs: Any) -> Any:
        def plain() -> Any:
            return function(*args, **kwargs)

        def rewritten() -> Any:
            program, shapes = jax.make_jaxpr(plain, return_shape=True)()
            if _convolves(program):
                jaxprs.require_pure(program)
                program = jaxprs.rewrite(program, _is_whole_convolution, _convolve)
            results = jaxprs.evaluate(program, program.consts)
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return switch.attempt(rewritten, plain)

    return wrapped


def _convolves(program: jaxprs.Program) -> bool:
    return any(map(_is_whole_convolution, jaxprs.equations(program)))


def call_with_fast_gradient(loss: Callable[[], Array]) -> Array:
    """Calls a scalar function so that a later `jax.grad` of it gets fast convolutions too."""
    return switch.attempt(lambda: _with_fast_gradient(jax.make_jaxpr(loss)()), loss)


def _with_fast_gradient(program: jaxprs.Program) -> Array:
    def evaluate(*inputs: Array) -> Array:
        return jaxprs.evaluate(program, inputs)[0]

    if not _convolves(program):
        return evaluate(*program.consts)
    jaxprs.require_pure(program)
    # The rule below runs later, out of reach of the fallback, and needs reverse mode.
    if any(equation.primitive.name == "while" for equation in jaxprs.equations(program)):
        raise NotImplementedError("The program may have only a forward mode.")

    def differentiate(inputs: tuple, tangents: tuple) -> tuple[Array, Array]:
        moved = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        value, gradients = fast_convolutions(jax.value_and_grad(evaluate, moved))(*inputs)
        pairs = zip(gradients, (tangents[i] for i in moved), strict=True)
        return value, jnp.asarray(sum(jnp.sum(g * t, dtype=value.dtype) for g, t in pairs))

    differentiable = jax.custom_jvp(evaluate)
    differentiable.defjvp(differentiate, symbolic_zeros=True)
    return differentiable(*program.consts)
