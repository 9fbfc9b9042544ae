"""A run: steps until the point is worth examining, and an examination that ends it or not."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from krylax._src.core import arrays, lazy, tree
from krylax._src.core.arrays import mode, xp
from krylax._src.core.status import Counts, Status, counted, first_status
from krylax._src.linalg import scaled
from krylax._src.minimize import examination, review
from krylax._src.model import residual_unit
from krylax._src.model.model import Model
from krylax._src.steps import method
from krylax._src.steps.method import Goal, Method, Place, Step

RUNNING = -1  # No `Status` is negative.
_STUCK, _EXHAUSTED = 3, 12  # steps without progress
_NUDGE = 1e-3  # of a start at which the gradient is not finite
_EXTRAPOLATE_EVERY = 64  # steps
_EXTRAPOLATIONS = [0.0, *(2.0 ** (power / 2) for power in range(-2, 21))]  # of the way those took


class Tolerances(NamedTuple):
    rtol: Any = None
    atol: Any = 0.0
    ftol: Any = None
    gtol: Any = None


class Found(NamedTuple):
    """The run so far."""

    point: Array
    value: Array
    status: Array
    steps: Array
    counts: Counts
    history: Array | None
    fall: Array  # since the start, even if the loss cannot show it
    penalty: Any = None  # This and the next are for constraints.
    violation: Array | None = None
    sides: Array | None = None  # as in `method.sides`


def before(point: Array, fall: Any, length: int | None) -> Found:
    """A run that has yet to start. `length` is that of its history."""
    history = xp.full(length, xp.nan, point.dtype) if length else None
    numbers = tree.scalar(xp.inf, point), xp.int32(RUNNING), xp.int32(0), counted()
    return Found(point, *numbers, history, tree.scalar(fall, point))


class _Run(NamedTuple):
    best: Found
    point: Array
    memory: Any  # the method's
    first: Place  # Its value is NaN until the start has been evaluated.
    flatness: review.Flatness
    landmark: Array  # where the last extrapolation ended
    stale: Array  # steps since the last progress
    is_due: Array  # for an examination
    has_leapt: Array  # whether the loop itself has moved the point
    holds_idle: Array  # whether the way down from a saddle has proved to leave the box
    next_examination: Array
    last_step: Array  # the Newton step, if the last examination took it on trust
    place: Place | None = None  # where the steps ended, if Python drives

    @property
    def is_running(self) -> Array:
        return self.best.status == RUNNING

    def with_best(self, **changes: Any) -> "_Run":
        return self._replace(best=self.best._replace(**changes))


@dataclasses.dataclass(frozen=True)
class Loop:
    """The loop evaluates the model in as few places as it can, since each takes time to compile.

    Attributes:
        patience: The steps without progress after which the run has stalled.
        is_default: Whether the method is ours, so that any Newton step may help it along.
        watch: Gets the run so far after each step, and may return a status that ends it.
    """

    model: Model
    method: Method
    tolerances: Tolerances
    max_steps: Any
    patience: int = 100
    is_default: bool = True
    leaves_saddles: bool = True
    extrapolates: bool = False
    watch: Callable[[Found], Any] | None = None

    def run(self, old: Found) -> Found:
        point, no, zero, blank = old.point, xp.array(False), xp.int32(0), xp.zeros_like(old.point)
        infinite, memory = tree.scalar(xp.inf, point), self.method.init(point)
        flatness = review.no_flatness(point, self.method.weak_columns)
        best = old._replace(value=infinite, status=xp.int32(RUNNING), penalty=None, violation=None)
        first = Place(point, xp.nan * infinite, blank)
        run = _Run(best, point, memory, first, flatness, point, zero, no, no, no, zero, blank)
        # Two loops, so that under `vmap` the costly examination waits until all runs want it.
        run = lazy.while_loop(lambda now: now.is_running | now.is_due, self._round, run)
        ending = *run.best[:3], run.first._replace(point=self.model.start), run.flatness
        status, values = review.reviewed(self.model, review.Ending(*ending))
        return run.best._replace(status=status, counts=run.best.counts.plus(values))

    @property
    def _goal(self) -> Goal:
        return Goal(*self.tolerances[:2], self.model.start, self.model.facts.eps)

    def _round(self, run: _Run) -> _Run:
        is_first, is_known = xp.isnan(run.first.value), run.place and run.place.point is run.point
        place: Any = run.place if is_known else self.method.evaluate(run.point)
        if mode.is_driven and is_first and self.model.bring_into_range(place.value):
            place = self.method.evaluate(run.point)
        state = self.method.start(place, run.memory, run.has_leapt, run.holds_idle)
        run = self._arrived(run, place, is_first)
        run = run if is_known else run.with_best(counts=run.best.counts.plus(*self.method.cost))
        run = lazy.when(run.is_due, lambda: self._examined(run, place, state), run)

        run, place, state = lazy.while_loop(
            lambda now: now[0].is_running & ~now[0].is_due & ~now[0].has_leapt,
            lambda now: self._step(*now),
            (run, place, state),
        )
        memory = self.method.memory(state)
        return run._replace(memory=memory, place=place if mode.is_driven else None)

    def _arrived(self, run: _Run, place: Place, is_first: Array) -> _Run:
        """A start may lie on a bound or a datum where a root has no slope. It is then nudged."""
        model, best, point, is_finite = self.model, run.best, place.point, method.is_finite(place)
        nudges = is_first & xp.isfinite(place.value) & ~is_finite

        def nudged() -> Array:
            way = _NUDGE * xp.where(point == 0, 1.0, xp.abs(point)) * scaled.probe(0, point)
            return model.moved(point, xp.where(model.moved(point, way) == point, -way, way))

        status = first_status(
            (best.status != RUNNING, best.status),
            (model.box is not None and ~model.box.is_valid, Status.INVALID_BOUNDS),
            (~is_finite & ~nudges, Status.NONFINITE),
            (self._meets_gtol(place), Status.GTOL),
            otherwise=RUNNING,
        )
        is_best = is_first | (place.value < best.value) & is_finite | (status == Status.GTOL)
        best = tree.select(is_best, best._replace(point=point, value=place.value), best)
        best = best._replace(status=status)
        if best.history is not None:
            best = best._replace(history=arrays.put(best.history, best.steps, place.value))
        is_due = run.is_due | is_first & (status == RUNNING) & xp.all(self._slope(place) == 0)
        first = tree.select(is_first, Place(*place[:3]), run.first)
        run = run._replace(best=best, point=lazy.when(nudges, nudged, point), first=first)
        run = run._replace(is_due=is_due & is_finite, has_leapt=nudges)
        return self._watched(run) if mode.is_driven and is_first else run

    def _watched(self, run: _Run) -> _Run:
        if self.watch is None or (status := self.watch(run.best)) is None:
            return run
        return run.with_best(status=xp.int32(status))._replace(is_due=xp.array(False))

    def _slope(self, place: Place) -> Array:
        free = method.free_entries(self.model, place.point, place.gradient)
        return method.only(free, place.gradient)

    def _meets_gtol(self, place: Place) -> Array | bool:
        if self.tolerances.gtol is None:
            return False
        largest = residual_unit.restored(self.model.factor, xp.max(xp.abs(self._slope(place))))
        return largest < self.tolerances.gtol

    def _meets_ftol(self, old: Place, step: Step) -> Array | bool:
        """As in scipy's `least_squares` for residuals, and otherwise as in its L-BFGS-B."""
        if self.tolerances.ftol is None:
            return False
        size = xp.maximum(xp.abs(old.value), 0 if self.model.facts.is_least_squares else 1)
        fall = old.value - step.place.value
        return (fall > 0) & (fall < self.tolerances.ftol * size) & step.is_fair

    def _extrapolated(self, run: _Run) -> _Run:
        """Ripples on a long slope keep every step short, so this looks far along the way so far."""
        lengths, way = xp.asarray(_EXTRAPOLATIONS, run.point.dtype), run.point - run.landmark
        length, _ = examination.lowest_along(self.model, run.point, way, lengths, len(lengths))
        # A loss that falls all the way may be unbounded there, and still have a minimum here.
        leaps = (length > 0) & (length < lengths[-1])
        point = xp.where(leaps, self.model.moved(run.point, length * way), run.point)
        run = run.with_best(counts=run.best.counts.plus(len(lengths)))
        return run._replace(point=point, landmark=point, has_leapt=leaps)

    def _step(self, run: _Run, place: Place, state: Any) -> tuple[_Run, Place, Any]:
        best = run.best
        step = self.method.step(place, state, self._goal, best.fall)
        new, steps, stale = step.place, best.steps + 1, xp.where(step.is_progress, 0, run.stale + 1)
        is_best = (new.value <= best.value) & xp.isfinite(new.value)
        status = first_status(
            (is_best & review.runs_away(self.model, new), Status.UNBOUNDED),
            (step.is_broken, Status.NONFINITE),
            (self._meets_gtol(new), Status.GTOL),
            (self._meets_ftol(place, step) | step.is_idle, Status.FTOL),
            (stale >= self.patience, Status.STALLED),
            (steps >= self.max_steps, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        history = None if best.history is None else arrays.put(best.history, steps, new.value)
        point, value = tree.select(is_best | (status == Status.GTOL), new[:2], best[:2])
        counts = best.counts.plus(*step.spent)
        best = Found(point, value, status, steps, counts, history, best.fall + step.fall)
        is_due = (step.is_settled | (stale >= _STUCK)) & (steps >= run.next_examination)
        is_due &= status == RUNNING
        is_due |= (status == Status.STALLED) | (status == Status.MAX_STEPS)
        run = run._replace(best=best, point=new.point, stale=stale, is_due=is_due)
        if self.extrapolates:
            is_time = (steps % _EXTRAPOLATE_EVERY == 0) & run.is_running & (stale == 0) & ~is_due
            run = lazy.when(is_time, lambda: self._extrapolated(run), run)
        return self._watched(run), new, step.state

    def _examined(self, run: _Run, place: Place, state: Any) -> _Run:
        best, is_running = run.best, run.is_running
        left = self.method.estimate(place, state, best.counts, run.holds_idle)
        # Where the loss has all but vanished, as x²y² does, only a fall shows a saddle.
        has_vanished = xp.abs(place.value) < self.model.facts.eps**2 * best.fall
        left = left._replace(is_saddle=left.is_saddle & ~has_vanished)
        is_met = self._goal.is_met(left.step, left.gain, place, best.fall, self.method.is_fine)
        found = examination.examine(
            self.model, self.method, place, left, is_met, run.stale >= _STUCK, run.last_step
        )
        may_step = is_running & (best.steps < self.max_steps)
        escapes = found.has_way_down & may_step & self.leaves_saddles
        # Negative curvature may lead only out of the box, as at the origin for xy with x, y ≥ 0.
        holds_idle = found.is_stationary & found.curves_down & ~found.has_way_down & ~run.holds_idle
        holds_idle &= self.model.box is not None
        is_exhausted = run.stale >= _EXHAUSTED
        is_trapped = found.is_stationary & (is_exhausted | ~is_running | self.leaves_saddles)
        is_futile = (left.gain <= found.noise) & ~(found.is_trusted & found.is_shorter)
        status = first_status(
            (found.is_stationary & ~found.curves_down, Status.OK),
            (is_running & ~may_step, Status.MAX_STEPS),
            (escapes | holds_idle, best.status),
            (is_trapped, Status.SADDLE),
            (is_running & is_exhausted & is_futile, Status.STALLED),
            otherwise=best.status,
        )
        trusts = (status == RUNNING) & found.is_trusted & ~escapes
        helps = found.is_trusted | found.is_lower & self.is_default
        leaps = escapes | (status == RUNNING) & ~holds_idle & helps
        point = xp.where(escapes, found.way_down, self.model.moved(place.point, left.step))
        # The last step is too short to need a trial, and doubles the digits.
        end = xp.where(is_met & (left.gain <= 1e-10 * xp.abs(place.value)), point, place.point)
        best = tree.select(status == Status.OK, best._replace(point=end, value=place.value), best)
        steps, counts = best.steps + xp.int32(leaps), best.counts.plus(*found.spent)
        return run._replace(
            best=best._replace(status=status, steps=steps, counts=counts),
            point=xp.where(leaps, point, place.point),
            flatness=review.Flatness(left.roots, left.scale, left.weak, found.noise),
            stale=xp.where(leaps & ~trusts, 0, run.stale + xp.int32(trusts & ~found.is_shorter)),
            is_due=holds_idle | trusts,
            has_leapt=leaps,
            holds_idle=holds_idle,
            next_examination=best.steps + xp.maximum(best.steps // 8, 1),
            last_step=xp.where(trusts, left.step, xp.zeros_like(point)),
        )
