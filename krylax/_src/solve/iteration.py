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
from krylax._src.solve.stationarity import Place
from krylax._src.solve.survey import Flatness, Tolerance
from krylax._src.status import Status, find_info, first_status
from krylax._src.tree import PyTree

_RUNNING = -1
_SETTLED = 3  # steps without a new lowest loss, after which the point is examined
_PATIENCE = 100  # such steps, after which the run has stalled
_PATIENCE_OF_OTHERS = 1000  # Adam and momentum wander for long.
_RETREAT = 0.1  # of a step that ended on a bound where the slope is infinite
_LEAP_EVERY = 64  # steps
_LEAPS = [0.0, *(2.0 ** (power / 2) for power in range(-2, 21))]  # times the way that those took

Show = Callable[[Array, Array], None]  # takes the steps so far, and the loss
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


def _evaluate(problem: Problem, point: PyTree, origin: PyTree) -> Place:
    """If the gradient is not finite, entries on a bound go back a little, towards `origin`."""
    if (box := problem.space.box) is None:
        return Place(point, *problem.value_and_gradient(point))

    def retreated(x: Array, before: Array, low: Array, high: Array) -> Array:
        return jnp.where((x <= low) | (x >= high), x + _RETREAT * (before - x), x)

    def attempt(carry: tuple[Place, Array]) -> tuple[Place, Array]:
        at = tree.select(carry[1] == 0, point, jax.tree.map(retreated, point, origin, *box))
        place = Place(at, *problem.value_and_gradient(at))
        return place, carry[1] + jnp.where(tree.all_finite(place.gradient), 2, 1)

    blank = Place(point, tree.scalar(0, point), tree.zeros_like(point))
    return jax.lax.while_loop(lambda carry: carry[1] < 2, attempt, (blank, jnp.int32(0)))[0]


@dataclasses.dataclass(frozen=True)
class _Loop:
    problem: Problem
    update: Update
    tolerance: Tolerance
    max_steps: int
    show: Show | None
    leaves_saddles: bool
    pause_at: Array | None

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
        new = _evaluate(self.problem, point, run.now.point)
        broken = ~tree.all_finite(new)
        for info in find_info(state):
            broken |= info.status == Status.NONFINITE
        better = (new.value < run.best_value) & jnp.isfinite(new.value)
        steps, stale = run.steps + 1, jnp.where(better, 0, run.stale + 1)
        settled = self._is_negligible(step, new.point) | (stale >= _SETTLED)
        fall = self.tolerance.first_value - new.value
        if self.show:
            self.show(steps, new.value)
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
        length = self._lowest_multiple(run.now.point, downhill, stationarity.ESCAPES)
        point = problem.space.moved(run.now.point, tree.scale(length, downhill))
        new = _evaluate(problem, point, run.now.point)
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

    def goes_on(self, run: _Run) -> Array:
        return (run.status == _RUNNING) & (self.pause_at is None or run.steps < self.pause_at)

    def advance_and_examine(self, last: _Examined) -> _Examined:
        # Two loops, so that under `vmap` the costly examination waits until all runs want it.
        run = jax.lax.while_loop(lambda run: self.goes_on(run) & ~run.due, self.advance, last.run)
        if self.pause_at is None:
            return self._examined(run)
        is_paused = (run.status == _RUNNING) & ~run.due
        return jax.lax.cond(is_paused, lambda: last._replace(run=run), lambda: self._examined(run))

    def _examined(self, run: _Run) -> _Examined:
        settled = run.stale >= _SETTLED
        found = stationarity.examine(self.problem, run.now, self.tolerance, settled, run.cornered)
        stationary = found.stationary & jnp.isfinite(run.now.value)
        stationary &= (run.status != Status.UNBOUNDED) & (run.status != Status.INVALID_BOUNDS)
        stuck = (run.status != _RUNNING) | (run.stale >= 4 * _SETTLED) | run.cornered
        status = first_status(
            (stationary & ~found.curves_down, Status.OK),
            (stationary & stuck, Status.SADDLE),
            (stuck & found.exhausted & (run.status == _RUNNING) & ~run.cornered, Status.STALLED),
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


class Progress(NamedTuple):
    """All that is needed to go on with a run."""

    first: Place
    last: _Examined

    @property
    def steps(self) -> Array:
        return self.last.run.steps

    @property
    def is_running(self) -> Array:
        return self.last.run.status == _RUNNING

    @property
    def ending(self) -> Ending:
        run, noise, flatness = self.last
        best = run.now._replace(point=run.best_point, value=run.best_value)
        place = tree.select(run.status == Status.OK, run.now, best)
        return Ending(
            place, run.status, run.steps, run.history, self.first, run.first_fall, noise, flatness
        )


def begin(problem: Problem, state: PyTree, *, history_size: int | None, leaps: bool) -> Progress:
    space, zero = problem.space, jnp.int32(0)
    first = _evaluate(problem, space.point, space.box and space.box.inwards(space.point))
    values = history_size and jnp.full(history_size, jnp.nan, space.dtype).at[0].set(first.value)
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
        history=values,  # type: ignore[arg-type]
    )
    return Progress(
        first, _Examined(run, jnp.zeros_like(first.value), survey.no_flatness(first.point))
    )


def iterate(
    problem: Problem,
    update: Update,
    progress: Progress,
    *,
    pause_at: Array | None,
    max_steps: int,
    rtol: Array,
    atol: Array,
    show: Show | None,
    leaves_saddles: bool,
) -> Progress:
    """Goes on to the end, or until it has taken `pause_at` steps. A pause changes no result."""
    tolerance = Tolerance(rtol, atol, progress.first.point, progress.first.value)
    loop = _Loop(problem, update, tolerance, max_steps, show, leaves_saddles, pause_at)
    last = jax.lax.while_loop(
        lambda last: loop.goes_on(last.run), loop.advance_and_examine, progress.last
    )
    return progress._replace(last=last)
