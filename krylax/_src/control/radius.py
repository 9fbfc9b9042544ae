"""The rule for a trust region's radius."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from krylax._src.control.acceptance import Verdict


def _capped(radius: Array, max_radius: ArrayLike | None) -> Array:
    return (
        radius if max_radius is None else jnp.minimum(radius, jnp.asarray(max_radius, radius.dtype))
    )


def current(
    remembered: Array, initial_radius: ArrayLike | None, max_radius: ArrayLike | None
) -> Array:
    """This step's radius. It is infinite if nothing has set one yet."""
    first = jnp.asarray(jnp.inf if initial_radius is None else initial_radius, remembered.dtype)
    return _capped(jnp.where(remembered > 0, remembered, first), max_radius)


def next_radius(
    radius: Array, length: Array, at_edge: Array, verdict: Verdict, max_radius: ArrayLike | None
) -> Array:
    """Halves the radius after a poor prediction, and doubles it after a good one at its edge.

    A region so small that its step cannot be measured grows, whatever the ratio says. That is
    the radius's floor, and its way back from it.
    """
    shortened = length * jnp.clip(verdict.fraction, 1e-2, 0.5)
    grown = jnp.where(at_edge, 2 * radius, radius)
    judged = jnp.where(
        verdict.ratio < 0.25, shortened, jnp.where(verdict.ratio > 0.75, grown, radius)
    )
    updated = jnp.where(verdict.measurable, judged, jnp.where(at_edge, 10 * radius, radius))
    return _capped(jnp.minimum(updated, 1e-6 * jnp.finfo(radius.dtype).max), max_radius)
