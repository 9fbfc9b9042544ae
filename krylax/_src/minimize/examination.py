"""Whether a point is a minimum: the Hessian's estimate, checked against the loss itself."""

from typing import NamedTuple

from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Counts, counted
from krylax._src.core.tree import matmul
from krylax._src.linalg import scaled
from krylax._src.model.model import Model
from krylax._src.steps import method
from krylax._src.steps.method import Estimate, Method, Place

MARGIN = 10  # between the rounding error that we estimate and the one that we allow
SHORT = 0.02  # of the parameters
_COARSEST = 2.0**-7  # the rounding of bfloat16, which TPUs apply to matrix products by default
_ESCAPES = [sign * 8.0**-power for power in range(8) for sign in (1, -1)]  # of a long step
_SHARES = (1 / 8, 1 / 64)  # of the Newton step
_SHRINKING = 0.75  # of the last Newton step; a longer one is rounding error
_WOBBLES, _LAST_DIGITS = 2, 2


def lowest_along(
    model: Model, point: Array, way: Array, lengths: Array, count: int | Array
) -> tuple[Array, Array]:
    """The best of the first `count` multiples of a step, and the loss there."""

    def value(number: Array) -> Array:
        return model.value(model.moved(point, lengths[number] * way))

    values = lazy.fill(xp.full_like(lengths, xp.inf), value, lambda done, _: done < count)[1]
    best = xp.argmin(xp.where(xp.isfinite(values), values, xp.inf))
    return lengths[best], values[best]


def _falls(model: Model, place: Place, left: Estimate, count: Array) -> tuple[Array, Array]:
    """Those of the loss over the first `count` shares of the Newton step."""
    shares = xp.asarray((1, *_SHARES), left.gain.dtype)

    def fall(number: Array) -> Array:
        return place.value - model.value(model.moved(place.point, shares[number] * left.step))

    return lazy.fill(xp.zeros_like(shares), fall, lambda done, _: done < count)[::-1]


def _is_rough(falls: Array, gain: Array) -> Array:
    """Whether the loss ignores its own derivatives over short steps, as rounding makes it do.

    A smooth loss falls as predicted. At a kink, or with a wrong derivative, it is off by the same
    factor at each length.
    """
    longer, shorter = (tree.divide(falls[i], s * (2 - s) * gain) for i, s in enumerate(_SHARES))
    follows = (xp.abs(longer - 1) < 0.5) | (xp.abs(shorter - 1) < 0.5)
    proportional = xp.abs(longer - shorter) < 0.25 * xp.abs(shorter)
    return ~follows & ~proportional & xp.isfinite(longer + shorter)


def _is_level(model: Model, solver: Method, place: Place, left: Estimate) -> tuple[Array, Array]:
    """Whether the slope along the unresolved directions changes as much with the last digits."""
    way, eps = left.drift / left.scale, model.facts.eps
    slope = matmul(way, place.gradient)
    pull = tree.norm(method.only(xp.isfinite(left.roots), place.gradient) / left.scale)
    known = MARGIN * eps * (xp.sqrt(xp.abs(place.value)) + pull)
    # The minimum of x⁴ lies four times as far off as its tangent's zero.
    reach = tree.norm(left.scale * method.reach(model, place.point))
    is_vanishing = 4 * xp.abs(place.value) <= eps ** (1 / 3) * reach * xp.abs(slope)

    def change(seed: Array) -> Array:
        wobble = _LAST_DIGITS * eps * scaled.probe(seed, place.point) * place.point
        there = solver.evaluate(model.moved(place.point, wobble))
        return xp.abs(matmul(way, there.gradient) - slope)

    def goes_on(_: Array, changes: Array) -> Array:
        return (xp.abs(slope) > xp.maximum(MARGIN * xp.max(changes), known)) & ~is_vanishing

    count, changes = lazy.fill(xp.zeros(_WOBBLES, slope.dtype), change, goes_on)
    return ~goes_on(count, changes), count


def _way_down(model: Model, place: Place, left: Estimate) -> tuple[Array, Array, Array]:
    """The lowest point along negative curvature, its value, and the values spent.

    Without any, it looks well beyond the Newton step: past an inflection, like that of x³, the loss
    falls although no curvature says so.
    """
    has_downhill, travel = xp.any(left.downhill != 0), place.point - model.start
    size = xp.maximum(tree.norm(method.reach(model, place.point)), 1)
    downhill = left.downhill * tree.divide(size, tree.norm(left.downhill))
    onwards = tree.divide(SHORT, xp.max(xp.abs(tree.divide(left.step, travel))))
    way = xp.where(has_downhill, downhill, onwards * left.step)
    count = xp.int32(xp.where(has_downhill, len(_ESCAPES), xp.int32(xp.any(way != 0))))
    length, value = lowest_along(model, place.point, way, xp.asarray(_ESCAPES, way.dtype), count)
    return model.moved(place.point, length * way), value, count


class Diagnosis(NamedTuple):
    is_stationary: Array
    curves_down: Array
    has_way_down: Array  # whether the loss is lower at the next field's point
    way_down: Array
    is_lower: Array  # whether it is after the Newton step
    is_trusted: Array  # whether that step is short, and too slight to measure
    is_shorter: Array  # than the last that was taken on trust
    noise: Array  # the least change in the loss that is not rounding error
    spent: Counts


def examine(
    model: Model,
    solver: Method,
    place: Place,
    left: Estimate,
    is_met: Array,
    is_stuck: Array,
    last_step: Array,
) -> Diagnosis:
    """A point is stationary if its Newton step `is_met` by the goal, or is nothing but rounding.

    That shows in the step itself, which no longer shrinks, and never in the loss alone: the
    gradient still shows a gain that the loss has rounded away.
    """
    roots = xp.where(xp.isfinite(left.roots), left.roots, 0.0)
    noise = MARGIN * method.rounding(model.facts.eps, place, roots)
    length, size = tree.norm(left.scale * left.step), tree.norm(left.scale * place.point)
    reach = method.reach(model, place.point)
    zero = model.facts.eps ** (2 / 3) * tree.norm(left.scale * reach) / left.scale
    is_short = length <= SHORT * tree.norm(left.scale * reach)
    is_done = is_met | left.is_exact | left.is_final & (left.gain <= noise)
    may_be_rough = (is_stuck | left.is_final) & (left.gain > noise) & (length <= _COARSEST * size)
    falls, values = _falls(model, place, left, xp.where(is_done, 0, xp.where(may_be_rough, 3, 1)))
    is_rough = may_be_rough & ~is_done & _is_rough(falls[1:], left.gain)
    noise = xp.where(is_rough, MARGIN * left.gain, noise)
    is_slight = is_stuck & is_short & (left.gain <= noise)
    # A step that is not shorter than the last may still lead on, along a valley without an end.
    last, before = tree.normalize(left.scale * last_step)
    is_shorter = ~(length >= _SHRINKING * before) | (before == 0)
    is_astray = ~is_shorter & (matmul(last, left.scale * left.step) <= 0.5 * length)
    is_astray &= xp.all(xp.abs(left.step) <= SHORT * reach + zero)
    is_astray |= xp.all(model.moved(place.point, left.step) == place.point)
    is_small = is_done | left.is_final & (left.gain <= noise) | is_slight & is_astray
    is_level, gradients = _is_level(model, solver, place, left)
    is_stationary = is_small & is_level & xp.isfinite(left.gain) | left.is_exact
    looks = (is_stationary | left.is_saddle) & ~(left.is_exact | left.is_convex)
    stay = *place[:2], xp.int32(0)
    way_down, value, more = lazy.when(looks, lambda: _way_down(model, place, left), stay)
    has_way_down = place.value - value > 2 * left.gain + noise
    return Diagnosis(
        is_stationary,
        has_way_down | looks & left.is_saddle,
        has_way_down,
        way_down,
        ~is_small & (falls[0] > noise / MARGIN),
        ~is_small & is_slight & (falls[0] >= -noise),
        is_shorter,
        noise,
        counted(values + more, gradients, left.products),
    )
