"""A second look at an ending: is the loss unbounded, or level for ever from here on?

Derivatives cannot tell a minimum from a plateau, so this evaluates the loss far from the point.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import lazy, sharding, tree
from krylax._src.curvature.problem import Problem
from krylax._src.linalg import dense, stack
from krylax._src.solve.hessian import SHORT
from krylax._src.solve.iteration import Ending
from krylax._src.status import Status, first_status
from krylax._src.tree import PyTree

_DISTANCES = (1 / 64, 1 / 8, 1, 1e2, 1e6)  # times a parameter's size
_MOST_SUSPECTS = 32
_KEPT_EFFECT = 1e-3  # of the first
_FAR = 1e6  # times the start


class _Ray(NamedTuple):
    offset: PyTree
    value: Array
    falling: Array


def _is_unbounded(problem: Problem, ending: Ending) -> Array:
    """Whether the loss falls without limit on the ray from the start through the best point."""
    start = ending.first.point
    abyss = -(jnp.abs(ending.first.value) + ending.first_fall) / tree.eps(start)

    def go_further(ray: _Ray) -> _Ray:
        offset = tree.scale(16, ray.offset)
        further = problem.value(problem.space.moved(start, offset))
        return _Ray(offset, jnp.fmin(further, ray.value), further < ray.value)

    failed = (ending.status != Status.OK) & (ending.status != Status.INVALID_BOUNDS)
    ray = _Ray(tree.subtract(ending.place.point, start), ending.place.value, failed)
    end = jax.lax.while_loop(lambda ray: ray.falling & (ray.value >= abyss), go_further, ray)
    return failed & (end.value < abyss)


def _effects(ending: Ending) -> tuple[Array, Array, Array]:
    """Each entry's size, and how far that much would change the loss: at the start, and now."""
    x, start = dense.flatten(ending.place.point), dense.flatten(ending.first.point)
    size = jnp.maximum(jnp.abs(x), jnp.abs(x - start))
    first = jnp.abs(dense.flatten(ending.first.gradient)) * size
    return size, first, (dense.flatten(ending.flatness.root_diagonal) * size) ** 2


def _suspects(ending: Ending) -> Array:
    """The entries that once had an effect, and whose curvature is now next to nothing."""
    moved = jnp.abs(dense.flatten(ending.place.point) - dense.flatten(ending.first.point))
    eps, (size, first, now) = tree.eps(moved), _effects(ending)
    had_effect = (moved > eps**0.5 * size) | (first > 10 * eps * jnp.abs(ending.first.value))
    return had_effect & (now * eps**0.5 <= ending.noise)


def _underflows(ending: Ending) -> Array:
    """Whether the loss had a slope, but never a size at which its changes could be seen."""
    first, limits = ending.first, jnp.finfo(ending.first.value.dtype)
    sizes = (first.value, ending.place.value, tree.multiply(first.gradient, first.point))
    return (tree.max_abs(sizes) < limits.tiny / limits.eps) & (tree.max_abs(first.gradient) > 0)


def is_doubtful(ending: Ending) -> Array:
    """Whether `reviewed` could change the status."""
    flat = tree.max_abs(ending.flatness.directions) > 0
    return (ending.status != Status.OK) | flat | jnp.any(_suspects(ending)) | _underflows(ending)


class _Valley(NamedTuple):
    """A way in which several parameters may run off together, by points along it."""

    near: Array  # onwards
    far: Array
    back: Array


def _flat_part(ending: Ending, vector: Array) -> Array:
    _, scale, directions = ending.flatness
    assert scale is not None and directions is not None
    return tree.matmul(directions, tree.matmul(scale * vector, directions)) / scale


def _flat_growth(ending: Ending) -> Array:
    """The log of the factor by which each entry has grown along the flat directions."""
    x, start = dense.flatten(ending.place.point), dense.flatten(ending.first.point)
    growth = jnp.log(jnp.abs(jnp.where(x * start != 0, x / start, 1)))
    return tree.divide(_flat_part(ending, x * growth), x)


def _has_run_off(ending: Ending) -> Array | bool:
    """Far enough out, a valley is level both ways, as if it had been redundant all along."""
    if ending.flatness.directions is None:
        return False
    is_far = tree.max_abs(ending.place.point) > _FAR * tree.max_abs(ending.first.point)
    return is_far & (jnp.max(_flat_growth(ending)) > math.log(_FAR))


def _valleys(ending: Ending, suspects: Array) -> _Valley:
    """The valleys to try, stacked.

    Parameters may grow in proportion, as a classifier's do on separable data, or follow a flat
    direction along a line or a power law.
    """
    x, start = dense.flatten(ending.place.point), dense.flatten(ending.first.point)
    half = jnp.where(suspects, 0.5 * x, 0)
    found = [_Valley(x + half, x + half, x - half)]
    _, scale, directions = ending.flatness
    if directions is not None and scale is not None:
        line = _flat_part(ending, x - start)
        share = jnp.minimum(tree.divide(0.5 * tree.norm(scale * x), tree.norm(scale * line)), 1)
        power = _flat_growth(ending)
        # Unless something has grown, the way leads to a minimum at zero.
        power = jnp.where(jnp.max(power) > 1, power, 0)
        onwards = x * jnp.exp(power / jnp.maximum(tree.max_abs(power), 1))
        found.append(_Valley(x + share * line, x + line, x - share * line))
        found.append(_Valley(onwards, onwards, x * jnp.exp(-power)))
    return jax.tree.map(lambda *points: jnp.stack(points), *found)


def _strides(ending: Ending) -> Array:
    """For each entry, ever longer moves the way that it came."""
    x, start = dense.flatten(ending.place.point), dense.flatten(ending.first.point)
    way = jnp.sign(jnp.where(x != start, x - start, -dense.flatten(ending.first.gradient)))
    size = jnp.maximum(jnp.abs(x), jnp.abs(x - start))
    # An entry that only happens to be near zero has no size, but its curvature gives it one.
    telling = 100 * tree.divide(ending.noise**0.5, dense.flatten(ending.flatness.root_diagonal))
    return way[None] * jnp.stack([*(share * size for share in _DISTANCES), telling])


def _released(problem: Problem, ending: Ending) -> tuple[Array, Array]:
    """The point with its entries on a bound moved a little off it, and which entries those are.

    An amplitude held at zero takes the effect from the parameters that it multiplies. That is a
    true minimum, and shows in their effect coming back.
    """
    x, box = dense.flatten(ending.place.point), problem.space.box
    if box is None:
        return x, jnp.zeros_like(x, bool)
    low, high = map(dense.flatten, box)
    size = jnp.maximum(jnp.abs(x), jnp.abs(x - dense.flatten(ending.first.point)))
    inwards = jnp.where(x <= low, 1, 0) - jnp.where(x >= high, 1, 0)
    nudge = SHORT * jnp.where(size > 0, size, 1) * inwards.astype(x.dtype)
    return x + nudge, (x <= low) | (x >= high)


class _Asked(NamedTuple):
    number: Array
    lost: Array


def _is_degenerate(problem: Problem, ending: Ending) -> Array:
    (x, unflatten), box = sharding.ravel(ending.place.point), problem.space.box
    base, on_bound = _released(problem, ending)
    suspects, is_nudged = _suspects(ending) & ~on_bound, jnp.any(base != x)
    strides = _strides(ending)
    if box is not None:
        # A bound cuts these strides short, so the curvature must show that an effect was lost.
        _, first, now = _effects(ending)
        is_cut_short = dense.flatten(box.project(unflatten(x + strides[-1]))) != x + strides[-1]
        suspects &= ~is_cut_short | (now <= _KEPT_EFFECT * first)
    valleys = _valleys(ending, suspects)
    count = len(valleys.back)
    chosen = jax.lax.top_k(suspects.astype(x.dtype), min(len(x), _MOST_SUSPECTS))[1]

    def rises(points: Array) -> Array:
        """Over the loss at the first point."""
        vectors = jax.vmap(unflatten)(points)
        values = jax.lax.map(lambda v: problem.value(v if box is None else box.project(v)), vectors)
        return values[1:] - values[0]

    def is_lost(number: Array) -> Array:
        """Asks about the valleys first, and then about each suspect alone."""
        is_valley, valley = number < count, stack.get(valleys, jnp.minimum(number, count - 1))
        alone = jnp.where((jnp.arange(len(x)) == chosen[number - count])[None], strides, 0)
        along = jnp.stack([valley.near, *[valley.far] * (len(strides) - 1)])
        outwards = jnp.where(is_valley, along, base[None] + alone)
        found = rises(jnp.vstack([jnp.where(is_valley, x, base), valley.back, outwards]))
        changes = jnp.where(is_nudged, jnp.abs(found[1:]), found[1:])
        stays_level = ~jnp.any(changes > ending.noise) & jnp.isfinite(changes[0])
        # A valley that is level both ways was redundant all along.
        one_sided = (found[0] > 10 * ending.noise) & ~is_nudged
        return stays_level & (one_sided | ~is_valley)

    questions = count + jnp.minimum(jnp.sum(suspects, dtype=jnp.int32), len(chosen))
    _, lost = jax.lax.while_loop(
        lambda asked: ~asked.lost & (asked.number < questions),
        lambda asked: _Asked(asked.number + 1, is_lost(asked.number)),
        _Asked(jnp.int32(0), jnp.array(False)),
    )
    return lost | _has_run_off(ending)


def reviewed(problem: Problem, ending: Ending) -> Array:
    """The ending's status, or a more telling one."""
    at_rest = (ending.status == Status.OK) | (ending.status == Status.STALLED)
    degenerate = lazy.when(
        at_rest & is_doubtful(ending), lambda: _is_degenerate(problem, ending), jnp.array(False)
    )
    return first_status(
        (at_rest & _underflows(ending), Status.IMPRECISE),
        (_is_unbounded(problem, ending), Status.UNBOUNDED),
        (degenerate, Status.DEGENERATE),
        otherwise=ending.status,
    )
