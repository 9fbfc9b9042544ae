"""Whether a point is a minimum, judged by the true Hessian and free of units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import tree
from krylax._src.curvature.problem import Problem
from krylax._src.solve.survey import SHORT, Flatness, Survey, Tolerance, survey
from krylax._src.tree import PyTree

_MARGIN = 10  # between the rounding error that we estimate and the one that we allow
_COARSEST = 2.0**-7  # the rounding of bfloat16, which TPUs apply to matrix products by default
_SHARES = (1 / 8, 1 / 64)  # of the Newton step


class Place(NamedTuple):
    point: PyTree
    value: Array
    gradient: PyTree


class Diagnosis(NamedTuple):
    stationary: Array
    curves_down: Array
    downhill: PyTree  # a long step of either sign, along which it does
    noise: Array  # the least change in the loss that is not rounding error
    flatness: Flatness


def _is_rough(falls: Array, gain: Array) -> Array:
    """Whether the loss ignores its own derivatives over short steps, as rounding makes it do.

    A smooth loss falls as predicted. At a kink, or with a wrong derivative, it is off by the same
    factor at each length.
    """
    predicted = jnp.asarray([share * (2 - share) for share in _SHARES], gain.dtype) * gain
    longer, shorter = tree.divide(falls, predicted)
    follows = (jnp.abs(longer - 1) < 0.5) | (jnp.abs(shorter - 1) < 0.5)
    proportional = jnp.abs(longer - shorter) < 0.25 * jnp.abs(shorter)
    return ~follows & ~proportional & jnp.isfinite(longer + shorter)


def _falls(problem: Problem, place: Place, left: Survey) -> Array:
    """What the loss falls by well beyond the Newton step, and over two parts of it."""
    beyond = tree.divide(SHORT, left.reach)
    lengths = jnp.stack([beyond, *(jnp.full_like(beyond, share) for share in _SHARES)])

    def fall(length: Array) -> Array:
        trial = problem.space.moved(place.point, tree.scale(length, left.step))
        return place.value - problem.value(trial)

    return jax.lax.map(fall, lengths)


def examine(
    problem: Problem, place: Place, tolerance: Tolerance, stuck: Array, cornered: Array
) -> Diagnosis:
    """Whether the point is stationary, and whether the loss curves downwards there.

    It is stationary if a Newton step would change no parameter by more than the tolerance, or
    would be short and lower the loss by no more than rounding error. That error is estimated from
    the dtypes. If the optimizer is `stuck`, it is also looked for in the loss itself.
    `cornered` is as in `survey`.
    """
    left = survey(problem, place.point, place.gradient, tolerance, cornered)
    falls = _falls(problem, place, left)
    eps, magnitude = problem.space.eps, jnp.abs(place.value)
    # Rounding of the loss, of the model's outputs, and of the parameters.
    jitter = eps * left.stiffness
    noise = _MARGIN * (eps * magnitude + jnp.sqrt(2 * magnitude) * jitter + jitter**2)
    # A loss that has all but vanished sits in a degenerate minimum, like that of x⁴.
    negligible = eps * jnp.abs(tolerance.first_value)
    vanished = magnitude <= negligible
    near = jnp.where(vanished, left.reach, left.own_reach) <= _COARSEST
    rough = stuck & near & _is_rough(falls[1:], left.gain)
    noise = jnp.where(rough, jnp.maximum(noise, _MARGIN * left.gain), noise)
    level = (left.flat_slope <= noise) | (
        vanished & (left.flat_slope <= _MARGIN**2 * jitter * left.stiffness)
    )
    lost_in_noise = (left.gain <= noise) & (left.reach <= jnp.maximum(SHORT, tolerance.rtol))
    stationary = level & (left.step_is_small | lost_in_noise) & jnp.isfinite(left.gain)
    # Past an inflection, like that of x³, the loss falls although no curvature says so.
    falls_on = falls[0] > 2 * left.gain + noise
    curves_down = falls_on | (left.downturn > jnp.where(vanished, negligible, 0))
    onwards = tree.scale(tree.divide(1.0, left.reach), left.step)
    downhill = tree.select(falls_on, onwards, left.downhill)
    return Diagnosis(stationary, curves_down, downhill, noise, left.flatness)
