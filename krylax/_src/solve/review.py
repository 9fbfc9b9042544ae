"""A second look at an ending: is the loss unbounded, or level for ever from here on?

Derivatives cannot tell a minimum from a plateau, so this evaluates the loss far from the point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import lazy, sharding, tree
from krylax._src.curvature.problem import Problem
from krylax._src.linalg import dense
from krylax._src.solve.iteration import Ending
from krylax._src.solve.survey import SHORT
from krylax._src.status import Status, first_status
from krylax._src.tree import PyTree

# Times a parameter's size. The long ones serve a parameter that only happens to be near zero.
_DISTANCES = (1 / 64, 1 / 8, 1, 1e2, 1e4, 1e8, 1e12)
_MOST_SUSPECTS = 32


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


def _suspects(ending: Ending) -> Array:
    """The entries that once had an effect, and whose curvature is now next to nothing."""
    x, start = dense.flatten(ending.place.point), dense.flatten(ending.first.point)
    eps, size = tree.eps(x), jnp.maximum(jnp.abs(x), jnp.abs(x - start))
    first_effect = jnp.abs(dense.flatten(ending.first.gradient)) * size
    had_effect = (jnp.abs(x - start) > eps**0.5 * size) | (
        first_effect > 10 * eps * jnp.abs(ending.first.value)
    )
    effect = (dense.flatten(ending.flatness.diagonal) * size) * size
    return had_effect & (effect * eps**0.5 <= ending.noise)


def is_doubtful(ending: Ending) -> Array:
    """Whether `reviewed` could change the status."""
    flat = tree.max_abs(ending.flatness.directions) > 0
    return (ending.status != Status.OK) | flat | jnp.any(_suspects(ending))


def _valleys(ending: Ending, suspects: Array) -> tuple[Array, Array]:
    """For each way in which several parameters may run off together, a point onwards and one back.

    They may grow in proportion, as the weights of a classifier do on separable data, or follow a
    flat direction along a line or a power law.
    """
    x, start = dense.flatten(ending.place.point), dense.flatten(ending.first.point)
    half = jnp.where(suspects, 0.5 * x, 0)
    pairs = [(x + half, x - half)]
    _, scale, directions = ending.flatness
    if directions is not None and scale is not None:

        def flat_part(vector: Array) -> Array:
            return tree.matmul(directions, tree.matmul(scale * vector, directions)) / scale

        line = flat_part(x - start)
        line *= jnp.minimum(tree.divide(0.5 * tree.norm(scale * x), tree.norm(scale * line)), 1)
        growth = jnp.log(jnp.abs(jnp.where(x * start != 0, x / start, 1)))
        power = tree.divide(flat_part(x * growth), x)
        onwards = x * jnp.exp(power / jnp.maximum(tree.max_abs(power), 1))
        pairs += [(x + line, x - line), (onwards, x * jnp.exp(-power))]
    return jnp.stack([ahead for ahead, _ in pairs]), jnp.stack([back for _, back in pairs])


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


def _is_degenerate(problem: Problem, ending: Ending) -> Array:
    (x, unflatten), start = sharding.ravel(ending.place.point), dense.flatten(ending.first.point)
    (base, on_bound), box = _released(problem, ending), problem.space.box
    suspects, is_nudged = _suspects(ending) & ~on_bound, jnp.any(base != x)
    way = jnp.sign(jnp.where(x != start, x - start, -dense.flatten(ending.first.gradient)))
    stride = way * jnp.maximum(jnp.abs(x), jnp.abs(x - start))
    onwards, back = _valleys(ending, suspects)
    chosen = jnp.nonzero(suspects, size=min(len(x), _MOST_SUSPECTS), fill_value=0)[0]
    distances = jnp.asarray(_DISTANCES, x.dtype)[:, None]

    def rises(points: Array) -> Array:
        """Over the loss at the first point."""
        vectors = jax.vmap(unflatten)(points)
        values = jax.lax.map(lambda v: problem.value(v if box is None else box.project(v)), vectors)
        return values[1:] - values[0]

    def is_lost(number: Array) -> Array:
        """Asks about the valleys first, and then about each suspect alone."""
        is_valley, valley = number < len(onwards), jnp.minimum(number, len(onwards) - 1)
        alone = jnp.where(jnp.arange(len(x)) == chosen[number - len(onwards)], stride, 0)
        outwards = jnp.where(is_valley, onwards[valley][None], base[None] + distances * alone[None])
        found = rises(jnp.vstack([jnp.where(is_valley, x, base), back[valley], outwards]))
        changes = jnp.where(is_nudged, jnp.abs(found[1:]), found[1:])
        stays_level = ~jnp.any(changes > ending.noise) & jnp.isfinite(changes[0])
        # A valley that is level both ways was redundant all along.
        one_sided = (found[0] > 10 * ending.noise) & ~is_nudged
        return stays_level & (one_sided | ~is_valley)

    questions = len(onwards) + jnp.minimum(jnp.sum(suspects, dtype=jnp.int32), len(chosen))
    return jax.lax.while_loop(
        lambda asked: ~asked[1] & (asked[0] < questions),
        lambda asked: (asked[0] + 1, is_lost(asked[0])),
        (jnp.int32(0), jnp.array(False)),
    )[1]


def reviewed(problem: Problem, ending: Ending) -> Array:
    """The ending's status, or a more telling one."""
    at_rest = (ending.status == Status.OK) | (ending.status == Status.STALLED)
    degenerate = lazy.when(
        at_rest & is_doubtful(ending), lambda: _is_degenerate(problem, ending), jnp.array(False)
    )
    return first_status(
        (_is_unbounded(problem, ending), Status.UNBOUNDED),
        (degenerate, Status.DEGENERATE),
        otherwise=ending.status,
    )
