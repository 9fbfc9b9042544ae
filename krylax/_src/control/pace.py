"""How far `whitened_descent` goes: a budget for ½ δᵀCδ, in the loss's own units.

The budget is built from differences of the loss alone, so neither its units nor a constant in it
matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from krylax._src import tree
from krylax._src.tree import PyTree

_SHARE = 0.03  # of the loss's fall so far
_MOST = 5.0  # times the loss's change from one step to the next
_LARGEST_RATE = 0.06  # of a layer's unit, in a step
_CRAMPED = 10  # times that limit
_SMALL_MODEL, _LEEWAY = 4096, 1.25  # parameters, and times that limit
_WARM_UP, _ANNEALING = 5, 30  # steps
_WILD = 10.0  # A change counts for at most this many usual ones.
_SETTLING = 8  # steps in which the estimates are replaced, not averaged


class Pace(NamedTuple):
    first: Array  # the first loss, or a higher one that has lasted
    last: Array
    recent: Array  # the mean loss over about 10 steps
    past: Array  # and over about 50
    jitter: Array  # the mean change of the loss from one step to the next
    bend: Array  # uᵀCu for the direction u
    greedy: Array  # what a line search along u would gain on its batch
    slope: Array  # gᵀu, and
    own_bend: Array  # uᵀCu on its own batch; both zero unless this step measured them
    forecast: Array  # the change in the loss that those predicted for the last step
    noise: Array  # the mean error of such forecasts over `jitter`: small on a fixed batch
    caution: Array  # the log of what a rising loss has divided the rate by


def start(like: PyTree) -> Pace:
    return Pace(*(tree.scalar(0, like) for _ in Pace._fields))


def is_settling(steps: Array) -> Array:
    return steps < _SETTLING


def follow(pace: Pace, value: Array, steps: Array) -> Pace:
    """Takes in a batch's loss, after `steps` earlier ones."""
    usual = pace.jitter + pace.greedy
    limit = jnp.where(usual > 0, _WILD * usual, jnp.inf)
    value = jnp.minimum(value, pace.last + limit)
    change = jnp.abs(value - pace.last)
    jitter = pace.jitter + 0.1 * (jnp.minimum(change, limit) - pace.jitter)
    recent, past = (
        mean + speed * (value - mean) for mean, speed in ((pace.recent, 0.1), (pace.past, 0.02))
    )
    error = jnp.minimum(tree.divide(jnp.abs(value - pace.last - pace.forecast), jitter), _WILD)
    noise = jnp.where(pace.noise > 0, pace.noise + 0.2 * (error - pace.noise), error)
    noise = jnp.where(pace.forecast != 0, noise, pace.noise)
    rising = (recent - past > jitter) | (value - pace.last > 4 * noise * jitter)
    caution = jnp.clip(pace.caution + jnp.where(rising, 0.1, -0.02).astype(value.dtype), 0, 5)
    following = pace._replace(
        first=jnp.maximum(pace.first, past),
        last=value,
        recent=recent,
        past=past,
        jitter=jitter,
        noise=noise,
        caution=caution,
    )
    # The lower of the first two losses is the reference, in case one is wild.
    first = jnp.where(steps == 0, value, jnp.minimum(pace.first, value))
    anew = pace._replace(first=first, last=first, recent=first, past=first)
    return tree.select(steps < 2, anew, following)


def measured(pace: Pace, bend: Array, slope: Array, steps: Array) -> Pace:
    """Takes in uᵀCu and gᵀu. A geometric mean, of bounded changes, outvotes a wild batch."""

    def blended(old: Array, new: Array) -> Array:
        smooth = old * jnp.clip(tree.divide(new, old), 1 / 30, 30) ** 0.3
        return jnp.where(is_settling(steps) | (old == 0), new, smooth)

    pace, bend = pace._replace(slope=slope, own_bend=bend), jnp.abs(bend)
    # Without curvature, a line search would go as far as it may.
    length = jnp.minimum(tree.divide(jnp.abs(slope), bend, jnp.inf), 1)
    greedy = blended(pace.greedy, 0.5 * length * jnp.abs(slope))
    return pace._replace(bend=blended(pace.bend, bend), greedy=greedy)


def _affordable(pace: Pace) -> Array:
    """The η at which ½ η² uᵀCu meets the budget."""
    fall = jnp.maximum(pace.first - pace.recent, pace.greedy)
    budget = jnp.minimum(_SHARE * fall, _MOST * pace.jitter + _SHARE * pace.greedy)
    return jnp.sqrt(tree.divide(2 * budget, pace.bend, jnp.where(budget > 0, jnp.inf, 0)))


def is_cramped(pace: Pace) -> Array:
    """Whether the limit is far below what the curvature allows: the weights are much too small."""
    return (pace.bend > 0) & (_affordable(pace) > _CRAMPED * _LARGEST_RATE)


def is_small(point: PyTree) -> bool:
    """A small model's weights must move far, and its factors cost next to nothing."""
    return tree.size(point) <= _SMALL_MODEL


def rate(pace: Pace, steps: Array, point: PyTree) -> Array:
    # Cramped weights grow by the limit at every step, and more would saturate the units.
    limit = _LARGEST_RATE * jnp.where(is_small(point) & ~is_cramped(pace), _LEEWAY, 1)
    warm_up = jnp.minimum((steps.astype(pace.bend.dtype) + 1) / _WARM_UP, 1)
    return jnp.minimum(_affordable(pace), limit) * warm_up * jnp.exp(-pace.caution)


def likely_rate(pace: Pace, steps: Array, point: PyTree) -> Array:
    """The η to expect before a measurement. It is never zero."""
    known = rate(pace, steps, point)
    return jnp.where(known > 0, known, _LARGEST_RATE / _WARM_UP)


def annealing(pace: Pace, steps: Array) -> Array:
    """For a run of unknown length: 1/√t, as far as the batches are noisy."""
    return (1 + jnp.minimum(pace.noise, 1) * steps.astype(pace.noise.dtype) / _ANNEALING) ** -0.5


def after_step(pace: Pace, rate: Array) -> Pace:
    forecast, zero = rate * (0.5 * rate * pace.own_bend - pace.slope), jnp.zeros_like(rate)
    return pace._replace(forecast=forecast, slope=zero, own_bend=zero)
