"""From a call's arguments to its run: which method, and who drives the loop."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

from krylax._src.core import arrays, validation
from krylax._src.core.arrays import xp
from krylax._src.core.status import Status, is_success
from krylax._src.least_squares import sparse_jacobian
from krylax._src.minimize import implicit, lagrangian, loop, zeros
from krylax._src.minimize.loop import Found, Loop, Tolerances
from krylax._src.minimize.progress import ProgressBar
from krylax._src.minimize.result import Result
from krylax._src.model import residual_unit, reuse, sparsity
from krylax._src.model.model import Model
from krylax._src.steps import method
from krylax._src.steps.default import MOST_FOR_NEWTON, default_method
from krylax._src.steps.gauss_newton import GaussNewton
from krylax._src.steps.quasi_newton import QuasiNewton
from krylax._src.steps.stepped import Stepped

_PATIENCE_OF_OTHERS = 1000  # steps; Adam and momentum wander for long


def result_of(model: Model, found: Found, fit: Any = None) -> Result:
    multipliers = None
    if model.constraints and found.penalty:
        multipliers = model.constraints.unflatten(0 - found.penalty.multipliers)
    floats = found.value, found.history, multipliers, found.violation
    rounded = jax.tree.map(lambda x: x.astype(model.layout.dtype), floats)
    value, history, multipliers, violation = rounded
    numbers: Any = value, is_success(found.status), found.status, found.steps, history, found.counts
    numbers = model.placed((*numbers, multipliers, violation, found.sides))
    remembered: Any = None if all(model.layout.flags) else tuple(model.layout.flags), fit
    return Result(model.params(found.point), *numbers, *remembered)


def _in_users_units(model: Model, found: Found) -> Found:
    value, history = residual_unit.restored(model.factor, (found.value, found.history))
    sides = None if model.box is None else method.sides(model, found.point)
    return found._replace(value=value, history=history, sides=sides)


@dataclasses.dataclass(frozen=True)
class Solver:
    optimizer: optax.GradientTransformation | None = None
    max_steps: int = 5000
    keeps_history: bool = False
    takes_bounds: bool = False  # whether the optimizer is one of those that can
    callback: Callable[[Result], Any] | None = None
    deadline: float | None = None
    bar: ProgressBar | None = None
    zero: Any = None  # the tolerance of `root`

    def _watch(self, model: Model, found: Found) -> Status | None:
        if self.bar:
            self.bar.show(found.steps, residual_unit.restored(model.factor, found.value))
        if self.callback and found.steps:
            stopped = found._replace(status=xp.int32(Status.STOPPED))
            now = result_of(model, _in_users_units(model, stopped))
            try:
                with arrays.traced():
                    if self.callback(now):
                        return Status.STOPPED
            except StopIteration:  # scipy's way to stop a run
                return Status.STOPPED
        is_late = self.deadline is not None and time.monotonic() >= self.deadline
        return Status.OUT_OF_TIME if is_late else None

    def holds_tracer(self, model: Model) -> bool:
        """Whether the optimizer closes over a traced value, such as a rate under `vmap`."""
        if self.optimizer is None or reuse.snapshot(self.optimizer):
            return False
        first_step = functools.partial(Stepped.first_step, model, self.optimizer)
        return not all(map(validation.known, model.trace(first_step)[1]))

    def _loop(self, model: Model, tolerances: Tolerances, last_step: Any) -> Loop:
        is_watched = self.bar or self.callback or self.deadline is not None
        watch = functools.partial(self._watch, model) if is_watched else None
        given: dict[str, Any] = {"tolerances": tolerances, "max_steps": last_step, "watch": watch}
        make: Any = functools.partial(Loop, model, **given)
        is_plain, default = not model.facts.is_least_squares, default_method(model)
        if self.optimizer is None:
            is_free = model.box is None and model.penalty is None
            return make(default(model), extrapolates=is_plain and is_free)
        is_hard = model.box is not None or (is_plain and model.size > MOST_FOR_NEWTON)
        stepped, leaves = Stepped(model, self.optimizer, default), self.takes_bounds and is_hard
        return make(stepped, patience=_PATIENCE_OF_OTHERS, is_default=False, leaves_saddles=leaves)

    def run(self, model: Model, tolerances: Tolerances, start: Array, fall: Any = 0.0) -> Found:
        """On an open model, and in its units. `fall` is a change in the loss that matters."""

        def go_on(model: Model, old: Found, last_step: Any) -> Found:
            return self._loop(model, tolerances, last_step).run(old)

        blank = loop.before(start, fall, self.max_steps + 1 if self.keeps_history else None)
        make = default_method(model)
        if model.penalty is not None:
            return lagrangian.solve(model, go_on, blank, self.max_steps, make.is_fine)
        found = go_on(model, blank, self.max_steps)
        if self.zero is None:
            return found
        return zeros.judged(model, found, self.zero, make is GaussNewton)

    @staticmethod
    def fall_from(model: Model, point: Array) -> Callable[[Array], Array]:
        """The function `x -> f(point) - f(x)`, of the loss without any penalty."""
        if model.penalty is None:
            evaluate = default_method(model)(model).evaluate
            here = evaluate(point).value
            return lambda x: here - evaluate(x).value
        here = model.compute(lagrangian.loss_and_values, point, point)[0]
        return lambda x: here - model.compute(lagrangian.loss_and_values, x, x)[0]

    def driven(self, model: Model, bounds: Any, tolerances: Tolerances) -> Found:
        """Python drives the loop, and only the model is compiled."""
        if model.facts.is_least_squares and model.size > sparsity.FEWEST or model.facts.pattern:
            with model.opened(bounds):
                model.pattern = sparsity.look_for(model)
        with model.opened(bounds, is_matrix_free=default_method(model) is QuasiNewton):
            found = _in_users_units(model, self.run(model, tolerances, model.start))
            sparse_jacobian.release()
            if self.callback:
                model.require_unchanged(found.point, found.value)
        return found

    def traced(self, model: Model, bounds: Any, tolerances: Tolerances) -> Found:
        if self.callback or self.deadline is not None:
            raise TypeError(
                "`callback` and `max_seconds` need Python to drive the loop, so they do not work "
                "under `jit`, `vmap` or `grad`. Call `minimize` outside those, or use `max_steps`."
            )

        def solve(model: Model) -> Found:
            found = implicit.differentiable(model, lambda: self.run(model, tolerances, model.start))
            return _in_users_units(model, found)

        return model.in_one_program(bounds, solve)
