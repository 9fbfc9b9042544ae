"""A second look at an ending: is the loss unbounded, or level for ever from here on?

Derivatives cannot tell a minimum from a plateau, so this evaluates the loss far from the point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import mode, xp
from krylax._src.core.status import Status, first_status
from krylax._src.minimize.examination import SHORT
from krylax._src.model.model import Model
from krylax._src.steps.method import Place

_DISTANCES = (1 / 64, 1 / 8, 1, 1e2, 1e6)  # times a parameter's size
_MOST_INSENSITIVE = 32  # entries that are tried alone, since each costs several losses
_KEPT_EFFECT = 1e-3  # of the first
_FAR = 1e6  # times the start


class Flatness(NamedTuple):
    """Where the loss hardly curves, from the last examination. The fields are an `Estimate`'s."""

    roots: Array
    scale: Array
    weak: Array | None
    noise: Array


def no_flatness(point: Array, columns: int) -> Flatness:
    weak = xp.zeros((len(point), columns), point.dtype) if columns else None
    return Flatness(xp.zeros_like(point), xp.ones_like(point), weak, tree.scalar(0, point))


class Ending(NamedTuple):
    """Where a run ended, and what is needed to look at that ending once more."""

    point: Array
    value: Array
    status: Array
    first: Place
    flatness: Flatness

    @property
    def size(self) -> Array:
        return xp.maximum(xp.abs(self.point), xp.abs(self.point - self.first.point))


def runs_away(model: Model, place: Place) -> Array | bool:
    if mode.is_driven and place.value >= 0:
        return False
    largest = float(xp.finfo(model.layout.dtype).max)
    is_far = (place.value < -(largest**0.9)) | (tree.max_abs(place.point) > largest**0.45)
    return is_far & (place.value < 0)


def _is_unbounded(model: Model, ending: Ending, is_degenerate: Array) -> tuple[Array, Array]:
    """Whether the loss falls without limit on the ray from the start through the best point."""
    start, way = ending.first.point, ending.point - ending.first.point
    slope = tree.norm(ending.first.gradient) * xp.maximum(tree.norm(start), 1)
    level = -(xp.abs(ending.first.value) + slope) / model.facts.eps

    def further(ray: tuple) -> tuple:
        way, value, _, count = ray
        new = model.value(model.moved(start, 16 * way))
        return 16 * way, xp.fmin(new, value), new < value, count + 1

    failed = (ending.status == Status.STALLED) | (ending.status == Status.MAX_STEPS)
    failed |= (ending.status == Status.NONFINITE) | (ending.status == Status.SADDLE) | is_degenerate
    first = way, ending.value, failed, xp.int32(0)
    _, value, _, count = lazy.while_loop(lambda ray: ray[2] & (ray[1] >= level), further, first)
    return failed & (value < level), count


def _effects(ending: Ending) -> tuple[Array, Array]:
    """How far a move by its size would change the loss, for each entry: at the start, and now."""
    return xp.abs(ending.first.gradient) * ending.size, (ending.flatness.roots * ending.size) ** 2


def _insensitive(model: Model, ending: Ending) -> Array:
    """The entries that once had an effect, and whose curvature or gradient now vanishes."""
    moved = xp.abs(ending.point - ending.first.point)
    eps, size, (first, now) = model.facts.eps, ending.size, _effects(ending)
    had_effect = (moved > eps**0.5 * size) | (first > 10 * eps * xp.abs(ending.first.value))
    tiny, value = float(xp.finfo(model.layout.dtype).tiny), xp.abs(ending.value)
    slopes = xp.sqrt(value) * ending.flatness.roots
    underflows = (value > 0) & (slopes < tiny / eps)
    return had_effect & ((now * eps**0.5 <= xp.maximum(ending.flatness.noise, tiny)) | underflows)


def _underflows(model: Model, ending: Ending) -> Array:
    """Whether the loss had a slope, but never a size at which its changes could be seen."""
    first, limits = ending.first, xp.finfo(model.layout.dtype)
    size = xp.maximum(xp.abs(first.value), xp.max(xp.abs(first.gradient * first.point)))
    is_tiny = xp.maximum(size, xp.abs(ending.value)) < float(limits.tiny / limits.eps)
    return is_tiny & xp.any(first.gradient != 0)


def _is_doubtful(model: Model, ending: Ending) -> Array:
    """Whether the loss may be level for ever."""
    flat = ending.flatness.weak is not None and xp.any(ending.flatness.weak != 0)
    return (ending.status != Status.OK) | flat | xp.any(_insensitive(model, ending))


class _Valley(NamedTuple):
    """A way in which several parameters may run off together, by points along it."""

    near: Array  # onwards
    far: Array
    back: Array


def _flat_part(ending: Ending, vector: Array) -> Array:
    _, scale, directions, _ = ending.flatness
    assert directions is not None
    return tree.matmul(directions, tree.matmul(scale * vector, directions)) / scale


def _flat_growth(ending: Ending) -> Array:
    """The log of the factor by which each entry has grown along the flat directions."""
    x, start = ending.point, ending.first.point
    growth = xp.log(xp.abs(xp.where(x * start != 0, x / start, 1)))
    return tree.divide(_flat_part(ending, x * growth), x)


def _has_run_off(ending: Ending) -> Array | bool:
    """Far enough out, a valley is level both ways, as if it had been redundant all along."""
    if ending.flatness.weak is None:
        return False
    is_far = tree.max_abs(ending.point) > _FAR * tree.max_abs(ending.first.point)
    return is_far & (xp.max(_flat_growth(ending)) > math.log(_FAR))


def _valleys(ending: Ending, insensitive: Array) -> _Valley:
    """The valleys to try, stacked.

    Parameters may grow in proportion, as a classifier's do on separable data, or follow a flat
    direction along a line or a power law.
    """
    x, start = ending.point, ending.first.point
    half = xp.where(insensitive, 0.5 * x, 0)
    found = [_Valley(x + half, x + half, x - half)]
    _, scale, directions, _ = ending.flatness
    if directions is not None:
        line = _flat_part(ending, x - start)
        share = xp.minimum(tree.divide(0.5 * tree.norm(scale * x), tree.norm(scale * line)), 1)
        power = _flat_growth(ending)
        # Unless something has grown, the way leads to a minimum at zero.
        power = xp.where(xp.max(power) > 1, power, 0)
        onwards = x * xp.exp(power / xp.maximum(tree.max_abs(power), 1))
        found.append(_Valley(x + share * line, x + line, x - share * line))
        found.append(_Valley(onwards, onwards, x * xp.exp(-power)))
    return jax.tree.map(lambda *points: xp.stack(points), *found)


def _strides(ending: Ending) -> Array:
    """For each entry, ever longer moves the way that it came."""
    x, start = ending.point, ending.first.point
    way = xp.sign(xp.where(x != start, x - start, -ending.first.gradient))
    # An entry that only happens to be near zero has no size, but its curvature gives it one.
    measurable = 100 * tree.divide(ending.flatness.noise**0.5, ending.flatness.roots)
    return way[None] * xp.stack([*(share * ending.size for share in _DISTANCES), measurable])


def _released(model: Model, ending: Ending) -> tuple[Array, Array]:
    """The point with its entries on a bound moved a little off it, and which entries those are.

    An amplitude held at zero takes the effect from the parameters that it multiplies. That is a
    true minimum, and shows in their effect coming back.
    """
    x, box = ending.point, model.box
    if box is None:
        return x, xp.zeros_like(x, bool)
    (low, high), size = box, ending.size
    inwards = xp.where(x <= low, 1, 0) - xp.where(x >= high, 1, 0)
    nudge = SHORT * xp.where(size > 0, size, 1) * inwards.astype(x.dtype)
    return x + nudge, (x <= low) | (x >= high)


def _rises(model: Model, points: Array, suffice: Callable) -> tuple[Array, Array]:
    """Over the loss at the first point, or NaN once earlier ones `suffice`; and their count."""

    def value(number: Array) -> Array:
        return model.value(model.moved(points[number], 0 * points[number]))

    blank = xp.full(len(points), xp.nan, points.dtype)
    count, values = lazy.fill(blank, value, lambda _, values: ~suffice(values[1:] - values[0]))
    return values[1:] - values[0], count


class _Asked(NamedTuple):
    number: Array
    lost: Array
    values: Array


def _is_degenerate(model: Model, ending: Ending) -> tuple[Array, Array]:
    x, box = ending.point, model.box
    base, on_bound = _released(model, ending)
    insensitive, is_nudged = _insensitive(model, ending) & ~on_bound, xp.any(base != x)
    strides = _strides(ending)
    if box is not None:
        # A bound cuts these strides short, so the curvature must show that an effect was lost.
        first, now = _effects(ending)
        is_cut_short = box.project(x + strides[-1]) != x + strides[-1]
        insensitive &= ~is_cut_short | (now <= _KEPT_EFFECT * first)
    valleys = _valleys(ending, insensitive)
    count = len(valleys.back)
    chosen = xp.argsort(~insensitive, stable=True)[:_MOST_INSENSITIVE]

    def has_changed(rises: Array) -> Array:
        return xp.any(xp.where(is_nudged, xp.abs(rises), rises) > ending.flatness.noise)

    def ask(last: _Asked) -> _Asked:
        """About the valleys first, and then about each insensitive entry alone."""
        is_valley, entry = last.number < count, chosen[xp.maximum(last.number - count, 0)]
        valley = _Valley(*(points[xp.minimum(last.number, count - 1)] for points in valleys))
        alone = xp.where((xp.arange(len(x)) == entry)[None], strides, 0)
        along = xp.stack([valley.near, *[valley.far] * (len(strides) - 1)])
        # The last stride is the likeliest to show a change.
        outwards = xp.where(is_valley, along, base[None] + alone)[::-1]
        points = xp.vstack([xp.where(is_valley, x, base), outwards, valley.back])
        found, values = _rises(model, points, has_changed)
        stays_level = ~has_changed(found[:-1]) & xp.isfinite(found[-2])
        # A valley that is level both ways was redundant all along.
        ahead, behind = (tree.norm(ending.flatness.scale * (end - x)) for end in valley[1:])
        one_sided = (found[-1] > 10 * ending.flatness.noise) & ~is_nudged & (10 * ahead >= behind)
        return _Asked(last.number + 1, stays_level & (one_sided | ~is_valley), last.values + values)

    questions = count + xp.minimum(xp.sum(insensitive, dtype=xp.int32), len(chosen))
    asked = lazy.while_loop(
        lambda asked: ~asked.lost & (asked.number < questions),
        ask,
        _Asked(xp.int32(0), xp.array(False), xp.int32(0)),
    )
    return asked.lost | _has_run_off(ending), asked.values


def reviewed(model: Model, ending: Ending) -> tuple[Array, Array]:
    """The ending's status or a more specific one, and the number of values that this took."""
    at_rest = (ending.status == Status.OK) | (ending.status == Status.STALLED)
    degenerate, values = lazy.when(
        at_rest & _is_doubtful(model, ending),
        lambda: _is_degenerate(model, ending),
        (xp.array(False), xp.int32(0)),
    )
    unbounded, more = _is_unbounded(model, ending, degenerate)
    is_imprecise = (at_rest | (ending.status == Status.MAX_STEPS)) & _underflows(model, ending)
    status = first_status(
        (is_imprecise, Status.IMPRECISE),
        (unbounded, Status.UNBOUNDED),
        (degenerate, Status.DEGENERATE),
        otherwise=ending.status,
    )
    return status, values + more
