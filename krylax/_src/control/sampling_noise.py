"""Damping that keeps a step from overfitting its batch.

The last step lowered its own batch's loss by some amount, and lowers the new batch's by less. The
difference is noise that the step fitted. Some is the price of speed, and is allowed in proportion
to how far the loss has lately fallen. As progress ends the allowance shrinks, which anneals the
steps without a schedule.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from krylax._src import tree
from krylax._src.tree import PyTree

_RECENT, _PAST = 10.0, 3.0  # a mean reaches back over about 1/that of the run
_SHARE_OF_FALL = 3.0  # The allowance is this times the fall from the past to the recent mean,
_SHARE_OF_LOSS = 0.2  # and at most this share of the loss.
_CREDIT = 2.0  # With no allowance, half of a step's gain must carry over to the next batch.
_LONGEST = 1e4  # steps; beyond it the averages stop slowing down, and so can follow a change


class Trend(NamedTuple):
    """Two running means of the loss, over about the last tenth and the last third of the run."""

    steps: Array
    recent: Array
    past: Array


def no_trend(like: PyTree) -> Trend:
    return Trend(*(tree.scalar(0, like) for _ in Trend._fields))


def follow(trend: Trend, value: Array) -> Trend:
    # One wild batch must not linger in the means.
    reach = jnp.maximum(jnp.abs(trend.recent), jnp.abs(trend.past))
    capped = jnp.where(reach > 0, jnp.minimum(value, 10 * reach), value)

    def blended(mean: Array, speed: float) -> Array:
        return mean + (capped - mean) * (speed / (trend.steps + speed))

    steps = jnp.minimum(trend.steps + 1, _LONGEST)
    return Trend(steps, blended(trend.recent, _RECENT), blended(trend.past, _PAST))


def overfitting(own_gain: Array, new_gain: Array, trend: Trend) -> Array:
    """From -1, if the last step could have been much bolder, to 1, if it was far too bold."""
    fall = jnp.maximum(trend.past - trend.recent, 0)
    allowance = jnp.minimum(_SHARE_OF_FALL * fall, _SHARE_OF_LOSS * jnp.abs(trend.recent))
    excess = 1 - tree.divide(_CREDIT * new_gain + allowance, own_gain, 1.0)
    return jnp.clip(jnp.nan_to_num(excess, nan=1.0), -1, 1)
