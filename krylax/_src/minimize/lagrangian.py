"""Constraints by an augmented Lagrangian, as in Birgin and Martínez's ALGENCAN.

Each round minimizes the loss plus a `Penalty` within the bounds, and then renews its multipliers. A
minimum of that sum which meets the constraints is a minimum of the constrained problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Status, first_status
from krylax._src.linalg import scaled
from krylax._src.minimize.loop import RUNNING, Found
from krylax._src.model.model import Model
from krylax._src.objectives.constraints import Penalty
from krylax._src.objectives.problem import Problem

_FIRST, _RAISE, _ENOUGH = 10.0, 10.0, 0.1  # the weight, its growth, and the fall that spares it
_STEPS_A_ROUND = 300
_FUTILE = 8  # raises in a row that leave the violation as it was
_PROBES = 4  # for the length of each constraint's gradient
_ACCURACY = {True: 1e-10, False: 1e-7}  # of a constraint's terms, with a matrix and without


def loss_and_values(problem: Problem, point: Array, way: Array) -> tuple[Array, Array, Array]:
    """The loss without the penalty, the constraints' values, and their slopes along the way."""
    values, slopes = jax.jvp(problem.constraints, (point,), (way,))
    return Problem(problem.own_terms).value(point), values, slopes


def _lengths(model: Model, point: Array, sizes: Array) -> Array:
    """About how much each constraint changes if the parameters change by these sizes."""

    def slopes(seed: Array) -> Array:
        return model.compute(loss_and_values, point, sizes * scaled.probe(seed, point))[2]

    return xp.sqrt(xp.mean(lazy.map(slopes, xp.arange(_PROBES)) ** 2, axis=0))


class _Round(NamedTuple):
    found: Found
    penalty: Penalty
    error: Array  # the largest miss of a constraint, in its own scale
    futile: Array


def _first_weights(model: Model, penalty: Penalty, start: Array) -> tuple[Array, Array]:
    """They make the penalty a few times the loss. Also each constraint's scale."""
    value, values, _ = model.compute(loss_and_values, start, 0 * start)
    lengths = _lengths(model, start, xp.ones_like(start))
    scales = xp.where(xp.isfinite(lengths) & (lengths > 0), lengths, 1.0)
    misses = 0.5 * tree.norm(penalty.violation(values) / scales) ** 2
    weight = _FIRST * xp.where(value == 0, 1.0, xp.abs(value)) / xp.maximum(misses, 1)
    return xp.where(xp.isfinite(weight), weight, _FIRST) / scales**2, scales


def _misses(
    model: Model, point: Array, penalty: Penalty, values: Array, accuracy: float, scales: Array
) -> tuple[Array, Array]:
    """Whether each constraint that is held lies on its side, and the largest scaled gap."""
    is_held, excess = penalty.held(values)
    gaps = xp.where(is_held, xp.abs(excess), 0.0)
    sizes = xp.maximum(xp.abs(point), 1e-3 * xp.minimum(xp.abs(point - model.start), 1))
    allowed = accuracy * (_lengths(model, point, sizes) + xp.abs(values))
    return xp.all(gaps <= allowed), xp.max(xp.where(gaps <= allowed, 0.0, gaps / scales))


def solve(model: Model, run: Callable, blank: Found, max_steps: int, is_fine: bool) -> Found:
    """`run(model, so far, last step)` goes on from a `Found`, which here also holds the penalty."""
    first = Penalty(*(xp.asarray(x, blank.point.dtype) for x in model.penalty or ()))
    weights, scales = _first_weights(model, first, blank.point)
    accuracy = max(_ACCURACY[is_fine], 8 * model.facts.eps)

    def again(last: _Round) -> _Round:
        old, penalty = last.found, last.penalty
        last_step = xp.minimum(old.steps + _STEPS_A_ROUND, max_steps)
        found = run(model.with_penalty(penalty), old, last_step)
        # Too weak a penalty lets the loss fall without limit, far from the constraints.
        value, values, _ = model.compute(loss_and_values, found.point, 0 * found.point)
        is_met, error = _misses(model, found.point, penalty, values, accuracy, scales)
        is_lost = (found.status == Status.UNBOUNDED) & ~is_met | ~xp.isfinite(error)
        is_slow = is_lost | (error > _ENOUGH * last.error)
        futile = xp.where(is_lost | (error > 0.9 * last.error) & ~is_met, last.futile + 1, 0)
        is_cut = (found.status == Status.MAX_STEPS) & (found.steps < max_steps)
        ends = (Status.STOPPED, Status.OUT_OF_TIME, Status.INVALID_BOUNDS, Status.MAX_STEPS)
        status = first_status(
            (is_cut, RUNNING),
            (is_met | xp.any(found.status == xp.asarray(ends)), found.status),
            ((futile >= _FUTILE) & is_lost, found.status),
            (futile >= _FUTILE, Status.INFEASIBLE),
            otherwise=RUNNING,
        )
        multipliers = xp.sqrt(penalty.weights) * penalty.residuals(values)
        goes_on = status == RUNNING
        renewed = penalty._replace(
            multipliers=xp.where(is_lost | is_cut, penalty.multipliers, multipliers),
            weights=penalty.weights * xp.where(is_slow & goes_on & ~is_met, _RAISE, 1.0),
        )
        point = tree.select(is_lost & goes_on, old.point, found.point)
        violation = xp.max(penalty.violation(values))
        found = found._replace(
            point=point, value=value, status=status, penalty=renewed, violation=violation
        )
        return _Round(found, renewed, xp.where(is_lost, last.error, error), futile)

    penalty, infinite = first._replace(weights=weights), tree.scalar(xp.inf, blank.point)
    blank = blank._replace(penalty=penalty, violation=infinite)
    start = _Round(blank, penalty, infinite, xp.int32(0))
    return lazy.while_loop(lambda last: last.found.status == RUNNING, again, start).found
