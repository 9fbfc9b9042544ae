"""Stepping an optimizer until the point is a minimum, or the run has failed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import tree
from krylax._src.curvature.problem import Problem
from krylax._src.solve import stationarity, survey
from krylax._src.solve.progress import ProgressBar
from krylax._src.solve.stationarity import Place
from krylax._src.solve.survey import Flatness, Tolerance
from krylax._src.status import Status, find_info, first_status
from krylax._src.tree import PyTree

_RUNNING = -1
_SETTLED = 3  # steps without a new lowest loss, after which the point is examined
_PATIENCE = 100  # such steps, after which the run has stalled
_PATIENCE_OF_OTHERS = 1000  # Adam and momentum wander for long.

Update = Callable[[Place, PyTree], tuple[PyTree, PyTree]]


class Ending(NamedTuple):
    """Where a run ended, and what is needed to look at that ending once more."""

    place: Place
    status: Array
    steps: Array
    history: Array | None
    first: Place
    first_fall: Array
    noise: Array
    flatness: Flatness


class _Run(NamedTuple):
    now: Place
    state: PyTree
    best_point: PyTree
    best_value: Array
    first_fall: Array
    steps: Array
    stale: Array  # steps since the lowest loss
    next_examination: Array
    due: Array
    status: Array
    history: Array | None


class _Examined(NamedTuple):
    run: _Run
    noise: Array
    flatness: Flatness


def _evaluate(problem: Problem, point: PyTree) -> Place:
    return Place(point, *problem.value_and_gradient(point))


@dataclasses.dataclass(frozen=True)
class _Loop:
    problem: Problem
    update: Update
    tolerance: Tolerance
    max_steps: int
    bar: ProgressBar | None

    def _is_negligible(self, step: PyTree, point: PyTree) -> Array:
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        excess = jax.tree.map(lambda d, x: jnp.maximum(abs(d) - rtol * abs(x), 0), step, point)
        return tree.max_abs(excess) <= atol + rtol**2 * tree.max_abs(self.tolerance.first_point)

    def _runs_away(self, place: Place) -> Array:
        largest = jnp.finfo(self.problem.space.dtype).max
        far = (place.value < -(largest**0.9)) | (tree.max_abs(place.point) > largest**0.45)
        return far & (place.value < jnp.minimum(self.tolerance.first_value, 0))

    def advance(self, run: _Run) -> _Run:
        step, state = self.update(run.now, run.state)
        new = _evaluate(self.problem, self.problem.space.moved(run.now.point, step))
        broken = ~tree.all_finite(new)
        for info in find_info(state):
            broken |= info.status == Status.NONFINITE
        better = (new.value < run.best_value) & jnp.isfinite(new.value)
        steps, stale = run.steps + 1, jnp.where(better, 0, run.stale + 1)
        settled = self._is_negligible(step, new.point) | (stale >= _SETTLED)
        fall = self.tolerance.first_value - new.value
        if self.bar:
            self.bar.show(steps, new.value)
        return run._replace(
            now=tree.select(broken, run.now, new),
            state=state,
            best_point=tree.select(better, new.point, run.best_point),
            best_value=jnp.where(better, new.value, run.best_value),
            first_fall=jnp.where(better & (run.first_fall == 0), fall, run.first_fall),
            steps=steps,
            stale=stale,
            due=settled & (steps >= run.next_examination),
            status=first_status(
                (self._runs_away(new) & better, Status.UNBOUNDED),
                (broken, Status.NONFINITE),
                (stale >= (_PATIENCE if find_info(state) else _PATIENCE_OF_OTHERS), Status.STALLED),
                (steps >= self.max_steps, Status.MAX_STEPS),
                otherwise=_RUNNING,
            ),
            history=None if run.history is None else run.history.at[steps].set(new.value),
        )

    def advance_and_examine(self, last: _Examined) -> _Examined:
        # Two loops, so that under `vmap` the costly examination waits until all runs want it.
        run = jax.lax.while_loop(
            lambda run: (run.status == _RUNNING) & ~run.due, self.advance, last.run
        )
        found = stationarity.examine(self.problem, run.now, self.tolerance, run.stale >= _SETTLED)
        stationary = found.stationary & jnp.isfinite(run.now.value)
        stationary &= (run.status != Status.UNBOUNDED) & (run.status != Status.INVALID_BOUNDS)
        stuck = (run.status != _RUNNING) | (run.stale >= 4 * _SETTLED)
        status = first_status(
            (stationary & ~found.curves_down, Status.OK),
            (stationary & stuck, Status.SADDLE),
            otherwise=run.status,
        )
        later = run.steps + jnp.maximum(run.steps // 8, 1)
        run = run._replace(status=status, due=jnp.array(False), next_examination=later)
        return _Examined(run, found.noise, found.flatness)


def iterate(
    problem: Problem,
    update: Update,
    state: PyTree,
    *,
    max_steps: int,
    rtol: Array,
    atol: Array,
    bar: ProgressBar | None,
    history: bool,
) -> Ending:
    space, first, zero = problem.space, _evaluate(problem, problem.space.point), jnp.int32(0)
    loop = _Loop(problem, update, Tolerance(rtol, atol, first.point, first.value), max_steps, bar)
    values = (
        jnp.full(max_steps + 1, jnp.nan, space.dtype).at[0].set(first.value) if history else None
    )
    run = _Run(
        first,
        state,
        best_point=first.point,
        best_value=first.value,
        first_fall=jnp.zeros_like(first.value),
        steps=zero,
        stale=zero,
        next_examination=zero,
        due=tree.max_abs(first.gradient) == 0,
        status=first_status(
            (space.box is not None and ~space.box.is_valid, Status.INVALID_BOUNDS),
            (~jnp.isfinite(first.value), Status.NONFINITE),
            otherwise=_RUNNING,
        ),
        history=values,
    )
    start = _Examined(run, jnp.zeros_like(first.value), survey.no_flatness(first.point))
    run, noise, flatness = jax.lax.while_loop(
        lambda last: last.run.status == _RUNNING, loop.advance_and_examine, start
    )
    best = run.now._replace(point=run.best_point, value=run.best_value)
    place = tree.select(run.status == Status.OK, run.now, best)
    return Ending(place, run.status, run.steps, run.history, first, run.first_fall, noise, flatness)
