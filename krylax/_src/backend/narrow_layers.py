"""Keeps layers of a few units fast inside loops on CPU.

XLA vectorizes along an array's last axis, so activations of shape (examples, few) leave most of
each register empty. Here every elementwise operation on such an array is done on its transpose.
XLA cancels the transposes between them. It would fold the rest into the matrix products, and
then pick a kernel up to five times slower, so those are laid out here too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src.backend import jaxprs, kernels, switch
from krylax._src.backend.convolutions import fast_convolutions

# Sixteen float32 numbers fill the widest register, and few rows do not repay the transposes.
_MAX_WIDTH, _MIN_ROWS = 15, 128
# Leaving one out costs two transposes, and changes no result.
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "select_n"),
    *("exp", "expm1", "log", "log1p", "tanh", "logistic", "erf", "erfc", "sin", "cos"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "eq", "ne", "gt", "ge", "lt", "le"),
}


def _is_narrow(kind: Any) -> bool:
    shape: tuple[int, ...] = getattr(kind, "shape", ())
    narrow = len(shape) == 2 and shape[0] >= _MIN_ROWS and 1 < shape[1] <= _MAX_WIDTH
    return narrow and not any(kind.sharding.spec)


def _is_narrow_elementwise(equation: jaxprs.Equation) -> bool:
    return equation.primitive.name in _ELEMENTWISE and _is_narrow(equation.outvars[0].aval)


def _transposed(equation: jaxprs.Equation, *operands: Array) -> Array:
    return equation.primitive.bind(*map(jnp.transpose, operands), **equation.params).T


def _is_narrow_product(equation: jaxprs.Equation) -> bool:
    """Whether this makes a narrow array from another layer's, or sums one against a wide one."""
    if equation.primitive.name != "dot_general":
        return False
    kinds: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    left, right, result = kinds
    if any(kind.ndim != 2 or any(kind.sharding.spec) for kind in kinds):
        return False
    summed, batched = equation.params["dimension_numbers"]
    if batched[0]:
        return False
    if summed == ((0,), (0,)):
        return _is_narrow(left) != _is_narrow(right)
    return summed[0] == (1,) and _is_narrow(result)


def _row_major_product(equation: jaxprs.Equation, left: Array, right: Array) -> Array:
    """The same product, with every transpose made on a small array and kept out of the kernel."""
    pinned = jax.lax.optimization_barrier

    def times(a: Array, b: Array) -> Array:
        plain = {"dimension_numbers": (((1,), (0,)), ((), ())), "out_sharding": None}
        return equation.primitive.bind(a, b, **equation.params | plain)

    (left_axis,), (right_axis,) = equation.params["dimension_numbers"][0]
    right = right.T if right_axis else right
    if left_axis == 0 and _is_narrow(jax.typeof(left)):
        return pinned(times(pinned(left.T), right))
    if left_axis == 0:
        return pinned(times(pinned(right.T), left)).T
    if _is_narrow(jax.typeof(left)):
        return pinned(times(pinned(right.T), left.T)).T
    return pinned(times(left, right))


def fast_in_loops(function: Callable, like: Any) -> Callable:
    """The same function of one argument, with fast narrow layers and convolutions.

    Call this outside the loop that will call the result.
    """
    return fast_convolutions(switch.attempt(lambda: _rewritten(function, like), lambda: function))


def _rewritten(function: Callable, like: Any) -> Callable:
    program, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    if not any(map(_is_narrow_product, jaxprs.equations(program))):
        return function
    jaxprs.require_pure(program)
    tuned = jaxprs.rewrite(program, _is_narrow_elementwise, _transposed)
    tuned = jaxprs.rewrite(tuned, _is_narrow_product, _row_major_product)
    # The batch and the saved activations are transposed here, once.
    stored = {
        index: kernels.pinned(jnp.transpose(constant))
        for index, constant in enumerate(program.consts)
        if _is_narrow(jax.typeof(constant))
    }

    def on_cpu(argument: Any) -> Any:
        constants = [stored[i].T if i in stored else c for i, c in enumerate(program.consts)]
        results = jaxprs.evaluate(tuned, constants, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return lambda argument: kernels.tuned_for_cpu(on_cpu, function, argument)
