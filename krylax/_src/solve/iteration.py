"""Stepping an optimizer until the point is a minimum, or the run has failed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import lazy, tree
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
_ESCAPES = [sign * 8.0**-power for power in range(8) for sign in (1, -1)]  # of a long step
_LEAP_EVERY = 64  # steps
_LEAPS = [0.0, *(2.0 ** (power / 2) for power in range(-2, 21))]  # times the way that those took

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
    landmark: PyTree  # where the last leap ended; None in a run that takes none
    steps: Array
    stale: Array  # steps since the lowest loss
    next_examination: Array
    due: Array
    cornered: Array  # whether the way down from a saddle has proved to leave the box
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
    leaves_saddles: bool

    def _is_negligible(self, step: PyTree, point: PyTree) -> Array:
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        excess = jax.tree.map(lambda d, x: jnp.maximum(abs(d) - rtol * abs(x), 0), step, point)
        return tree.max_abs(excess) <= atol + rtol**2 * tree.max_abs(self.tolerance.first_point)

    def _runs_away(self, place: Place) -> Array:
        largest = jnp.finfo(self.problem.space.dtype).max
        far = (place.value < -(largest**0.9)) | (tree.max_abs(place.point) > largest**0.45)
        return far & (place.value < jnp.minimum(self.tolerance.first_value, 0))

    def _lowest_multiple(self, point: PyTree, way: PyTree, multiples: list[float]) -> Array:
        problem, lengths = self.problem, jnp.asarray(multiples, self.problem.space.dtype)
        values = jax.lax.map(
            lambda length: problem.value(problem.space.moved(point, tree.scale(length, way))),
            lengths,
        )
        return lengths[jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))]

    def _leapt(self, run: _Run, point: PyTree) -> tuple[PyTree, PyTree]:
        """Now and then, looks far ahead on the way that the run has been going.

        Ripples on a long slope keep every step short. Also returns the next landmark.
        """

        def leap() -> tuple[PyTree, PyTree]:
            way = tree.subtract(point, run.landmark)
            length = self._lowest_multiple(point, way, _LEAPS)
            # A loss that falls all the way may be unbounded there, and still have a minimum here.
            landing = tree.add_scaled(point, jnp.where(length < _LEAPS[-1], length, 0), way)
            return landing, landing

        if run.landmark is None:
            return point, None
        due = ((run.steps + 1) % _LEAP_EVERY == 0) & (run.stale == 0)
        return lazy.when(due, leap, (point, run.landmark))

    def advance(self, run: _Run) -> _Run:
        step, state = self.update(run.now, run.state)
        point, landmark = self._leapt(run, self.problem.space.moved(run.now.point, step))
        new = _evaluate(self.problem, point)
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
            landmark=landmark,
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

    def _off_saddle(self, run: _Run, downhill: PyTree) -> _Run:
        """Goes on from the lowest of some points along `downhill`, if it is lower.

        If none is, bounds may be in the way, and the point gets one more examination.
        """
        problem, running = self.problem, jnp.int32(_RUNNING)
        length = self._lowest_multiple(run.now.point, downhill, _ESCAPES)
        new = _evaluate(problem, problem.space.moved(run.now.point, tree.scale(length, downhill)))
        left = run._replace(
            now=new,
            best_point=new.point,
            best_value=new.value,
            stale=jnp.int32(0),
            cornered=jnp.array(False),
            status=running,
        )
        if problem.space.box is not None:
            status = jnp.where(run.cornered, run.status, running)
            run = run._replace(status=status, due=jnp.array(True), cornered=jnp.array(True))
        return tree.select((new.value < run.best_value) & tree.all_finite(new), left, run)

    def advance_and_examine(self, last: _Examined) -> _Examined:
        # Two loops, so that under `vmap` the costly examination waits until all runs want it.
        run = jax.lax.while_loop(
            lambda run: (run.status == _RUNNING) & ~run.due, self.advance, last.run
        )
        settled = run.stale >= _SETTLED
        found = stationarity.examine(self.problem, run.now, self.tolerance, settled, run.cornered)
        stationary = found.stationary & jnp.isfinite(run.now.value)
        stationary &= (run.status != Status.UNBOUNDED) & (run.status != Status.INVALID_BOUNDS)
        stuck = (run.status != _RUNNING) | (run.stale >= 4 * _SETTLED) | run.cornered
        status = first_status(
            (stationary & ~found.curves_down, Status.OK),
            (stationary & stuck, Status.SADDLE),
            otherwise=run.status,
        )
        later = run.steps + jnp.maximum(run.steps // 8, 1)
        cornered = run.cornered & stationary
        run = run._replace(
            status=status, due=jnp.array(False), cornered=cornered, next_examination=later
        )
        if self.leaves_saddles:
            may_go_on = (status == Status.SADDLE) & (run.steps < self.max_steps)
            run = lazy.update(may_go_on, lambda run: self._off_saddle(run, found.downhill), run)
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
    leaves_saddles: bool,
    leaps: bool,
) -> Ending:
    space, first, zero = problem.space, _evaluate(problem, problem.space.point), jnp.int32(0)
    tolerance = Tolerance(rtol, atol, first.point, first.value)
    loop = _Loop(problem, update, tolerance, max_steps, bar, leaves_saddles)
    values = (
        jnp.full(max_steps + 1, jnp.nan, space.dtype).at[0].set(first.value) if history else None
    )
    run = _Run(
        first,
        state,
        best_point=first.point,
        best_value=first.value,
        first_fall=jnp.zeros_like(first.value),
        landmark=first.point if leaps else None,
        steps=zero,
        stale=zero,
        next_examination=zero,
        due=tree.max_abs(first.gradient) == 0,
        cornered=jnp.array(False),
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
