"""Linearizations that are computed once and applied many times."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import tree
from krylax._src.tree import Operator, PyTree


class Linearization(NamedTuple):
    outputs: PyTree
    forward: Operator  # v -> Jv
    backward: Operator  # u -> Jᵀu


def _transpose(linear: Operator, like: PyTree) -> Operator:
    transposed = jax.linear_transpose(linear, like)
    return lambda vector: transposed(vector)[0]


def has_forward_mode(function: Callable, point: PyTree) -> bool:
    jax.eval_shape(function, point)
    try:
        jax.eval_shape(
            jax.vmap(lambda v: jax.jvp(function, (point,), (v,))[1]),
            jax.tree.map(lambda x: x[None], point),
        )
    except TypeError:
        return False
    return True


def saved_for_backward_pass(function: Callable, point: PyTree) -> list[jax.ShapeDtypeStruct]:
    return jax.eval_shape(lambda x: jax.tree.leaves(jax.vjp(function, x)[1]), point)


def linearize(function: Callable, point: PyTree) -> Linearization:
    if has_forward_mode(function, point):
        outputs, forward = jax.linearize(function, point)
        return Linearization(outputs, forward, _transpose(forward, point))
    # Jᵀu is linear in u, so pulling back through it gives Jv with reverse mode alone.
    outputs, pullback = jax.vjp(function, point)
    _, pushforward = jax.vjp(pullback, tree.zeros_like(outputs))
    return Linearization(outputs, lambda v: pushforward((v,))[0], lambda u: pullback(u)[0])


def hessian(function: Callable[[PyTree], Array], point: PyTree) -> Operator:
    if has_forward_mode(jax.grad(function), point):
        return jax.linearize(jax.grad(function), point)[1]
    _, pullback = jax.vjp(jax.grad(function), point)
    return lambda vector: pullback(vector)[0]


def finite_difference(gradient: Operator, point: PyTree, eps: float) -> Operator:
    """Central differences of the gradient, over the span that balances bias against rounding."""

    def product(vector: PyTree) -> PyTree:
        direction, length = tree.normalize(vector)
        # The size of the parameters that this direction moves; a point at zero has none.
        extent = tree.dot(jax.tree.map(jnp.abs, direction), jax.tree.map(jnp.abs, point))
        span = eps ** (1 / 3) * (extent + _SMALLEST_EXTENT)
        ahead = gradient(tree.add_scaled(point, span, direction))
        behind = gradient(tree.add_scaled(point, -span, direction))
        return tree.scale(length, tree.scale(0.5 / span, tree.subtract(ahead, behind)))

    return product


_SMALLEST_EXTENT = 0.1
