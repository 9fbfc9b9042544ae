"""Rules for the damping λ that is added to the curvature."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from krylax._src import tree
from krylax._src.control.acceptance import Verdict


def bounded(damping: Array, floor: ArrayLike = 0.0) -> Array:
    """Keeps λ positive and leaves room to compute with it."""
    limits = jnp.finfo(damping.dtype)
    return jnp.clip(jnp.maximum(damping, floor), 1e2 * limits.tiny, 1e-6 * limits.max)


def current(remembered: Array, first: ArrayLike, floor: ArrayLike) -> Array:
    """This step's λ. Zero is remembered until the first step has set one."""
    return bounded(jnp.where(remembered > 0, remembered, tree.scalar(first, remembered)), floor)


def after_mismatch(damping: Array, verdict: Verdict, stiffness: Array, exact: Array) -> Array:
    """Raises λ after a poor prediction, by more if the loss is `exact`, not sampled.

    After a backtrack it also gains a share of `stiffness`, the damped curvature: doubling alone
    would take many steps to matter when λ is far below that (Fletcher).
    """
    poor = jnp.clip(1.5 - 2 * verdict.ratio, 0, 1)
    raised = damping * jnp.exp(poor * jnp.where(exact, 2, 0.5).astype(poor.dtype))
    shortfall = jnp.minimum(1 / verdict.fraction - 1, 10)
    raised = jnp.maximum(
        raised, 0.1 * shortfall * jnp.abs(stiffness) - 2 * jnp.minimum(stiffness, 0)
    )
    return jnp.where(verdict.measurable, raised, damping / 2)


def marquardt(damping: Array, verdict: Verdict) -> Array:
    """Martens's form of the ratio test.

    A step too small to measure counts as a good one. That bounds λ, and brings it back down.
    """
    good = (verdict.ratio > 0.75) | ~verdict.measurable
    return damping * jnp.where(good, 2 / 3, jnp.where(verdict.ratio < 0.25, 1.5, 1.0))


def nielsen(damping: Array, verdict: Verdict) -> Array:
    """Nielsen's smooth ratio test, with the same rule for steps too small to measure."""
    # Right after a rejection, a full drop would only bring the next one.
    least = tree.scalar(jnp.where(verdict.fraction < 1, 0.6, 1 / 3), damping)
    factor = jnp.clip(1 - (2 * verdict.last_ratio - 1) ** 3, least, 2)
    return damping * jnp.where(verdict.measurable, factor, 0.1)
