"""The rate r of each layer: a floor, and feedback that may lift it to a ceiling."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src.core import tree
from krylax._src.whitened.direction import Direction
from krylax._src.whitened.matrices import Stacks

FLOOR, _CEILING = 0.055, 0.08  # of a layer's unit, in a step
WARM_UP, HORIZON, HASTE = 50, 50, 8  # steps, and what one counts for while nothing else decays
_WIDTH = 64  # that FLOOR is for
_LEAK = 0.03  # of a rate, in a step; without it, noise alone would hold rates above the floor
_DEEP = 0.25  # a `learning_rate` below which a decay counts as a brake
_SAMPLED, _LEAST_SAMPLED = 4, 8  # One line in four of the last step is kept, but at least eight.


class Feedback(NamedTuple):
    rates: Array
    peaks: Array  # of `learning_rate`
    last_direction: list[Array]  # as `_sampled`
    own_slopes: Array  # of the gradient that it came from


def _sampled(stack: Array) -> Array:
    """Whole lines along the longer side, so that every row of an embedding is seen."""
    count = max(min(stack.shape[1:]) // _SAMPLED, _LEAST_SAMPLED)
    return stack[:, :count] if stack.shape[1] < stack.shape[2] else stack[:, :, :count]


def start(stacks: Stacks, dtype: jnp.dtype) -> Feedback:
    shapes = [(n, k.rows, k.columns) for n, k in zip(stacks.depths, stacks.kinds, strict=True)]
    blank = stacks.spread(_sampled(jnp.zeros(shape, dtype)) for shape in shapes)
    return Feedback(stacks.zeros(dtype), stacks.zeros(dtype), blank, stacks.zeros(dtype))


def slopes(stacks: Stacks, gradient: list[Array], sample: list[Array]) -> Array:
    """Each layer's ⟨G, U⟩, estimated from a sample of U."""
    counts = np.repeat([min(x.shape[1:]) for x in sample], stacks.depths)
    whole = np.maximum(np.minimum(stacks.rows, stacks.columns) / counts, 1) * stacks.entries
    means = stacks.means(tree.multiply(list(map(_sampled, gradient)), sample))
    return means * tree.scalar(whole, means)


def floor(stacks: Stacks, t: Array) -> Array:
    """η. A line search would stop far short of it, and lose in the long run.

    The slow start spares a pretrained model, and the fall lets a run without a schedule converge.
    """
    width = float(np.exp(np.average(np.log(stacks.entries), weights=stacks.entries) / 2))
    peak = FLOOR * (_WIDTH / max(width, 16)) ** 0.5
    return peak * jnp.minimum(t / WARM_UP, 1) * (1 + t / HORIZON) ** -0.5


def followed(
    stacks: Stacks, old: Feedback, way: Direction, slope: Array, schedule: Array, *limits: Array
) -> Feedback:
    """r ← clip(r (ρ + ℓ - 0.03), η, 0.08 ℓ κ reach^ρ), for the limits η, κ and reach.

    A step cut to a share ℓ agrees by ρ = 1 - ℓ where the whole one would not at all, so the rule
    cannot undo `learning_rate`. ℓ is its peak so far, unless it has fallen deep.
    """
    least, concentration, reach = limits
    agreements = jnp.clip(tree.divide(slope, jnp.abs(old.own_slopes)), -1, 1)
    peaks = jnp.maximum(old.peaks, schedule)
    share = jnp.minimum(jnp.minimum(peaks, 1), (schedule / _DEEP) ** 2)
    is_measured = agreements != 0  # It is not in a layer that has rested.
    rates = old.rates * jnp.where(is_measured, agreements + share - _LEAK, 1)
    # A layer that is far too small for its task has steady gradients, and must grow fast.
    most = _CEILING * share * concentration * reach ** jnp.maximum(agreements, 0)
    rates, sample = jnp.maximum(jnp.minimum(rates, most), least), list(map(_sampled, way.whitened))
    return Feedback(rates, peaks, sample, slopes(stacks, way.gradient, sample))
