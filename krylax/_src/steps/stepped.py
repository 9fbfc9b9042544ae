"""Any optax transformation as a method: one compiled update a step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Counts, Status, counted, find_info
from krylax._src.core.tree import PyTree
from krylax._src.methods.frame import Bounded
from krylax._src.model import residual_unit, reuse
from krylax._src.model.model import Model
from krylax._src.objectives.box import Box
from krylax._src.objectives.losses import LeastSquares
from krylax._src.objectives.parameters import ParameterSpace
from krylax._src.objectives.problem import Problem
from krylax._src.objectives.sums import Sum
from krylax._src.steps import method
from krylax._src.steps.method import Estimate, Goal, Method, Place, Step

_FAIR_RATIO = 0.25  # of actual to predicted fall, below which scipy too ignores `ftol`


class _State(NamedTuple):
    own: PyTree
    lowest: Array


def _with_pattern(objective: Any, rows: list) -> Any:
    """Each term takes the next of these patterns."""
    if isinstance(objective, Sum):
        terms = {name: _with_pattern(term, rows) for name, term in objective.terms.items()}
        return Sum(terms, objective.weights)
    assert isinstance(objective, LeastSquares)
    return dataclasses.replace(objective, sparsity=rows.pop(0))


class Stepped:
    """The optimizer sees only the trainable leaves, and a loss of those.

    The default method, as `examiner`, says what is left to do where the optimizer has stopped.
    """

    def __init__(self, model: Model, optimizer: Any, examiner: Callable[[Model], Method]):
        self.model, self._optimizer, self._examiner = model, optimizer, examiner(model)
        self.is_fine, self.cost = self._examiner.is_fine, counted(gradients=1)
        self.weak_columns, self.has_matrix = self._examiner.weak_columns, False
        seen = None if model.is_traced else reuse.snapshot(optimizer)
        self._name = (seen.digest, *seen.pinned) if seen else object(), model.box is None

    def evaluate(self, point: Array) -> Place:
        return Place(*self._examiner.evaluate(point)[:3])

    def _space(self, problem: Problem, point: Array) -> ParameterSpace:
        return ParameterSpace(problem.space.params(point), self.model.layout.mask)

    def _unflattened(self, space: ParameterSpace, vector: Array) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(space.point), self.model.layout.leaves(vector))

    def _init(self, problem: Problem, point: Array) -> PyTree:
        space = self._space(problem, point)
        state = self._optimizer.init(space.trained(space.point))
        return jax.tree.map(lambda x: x.astype(x.dtype) if getattr(x, "weak_type", 0) else x, state)

    def _given(self, problem: Problem, space: ParameterSpace, box: Any, state: PyTree) -> dict:
        layout = self.model.layout
        if not find_info(state):
            return {"value_fn": lambda x: problem.value(layout.flatten(jax.tree.leaves(x)))}
        loss = residual_unit.scaled(self.model.loss, problem.factor)
        if problem.pattern is not None:
            rows = np.split(np.arange(problem.count), np.cumsum(self.model.facts.counts)[:-1])
            loss = _with_pattern(loss, [problem.pattern.matrix[own] for own in rows])
        loss = loss.reparametrized(space.close_over_frozen)
        if box is not None:
            loss = Bounded(loss, Box(*(self._unflattened(space, side) for side in box)))
        return problem.kwargs | {"value_fn": loss}

    def _update(self, problem: Problem, point: Array, known: tuple, box: Any, state: Any) -> tuple:
        layout, space = self.model.layout, self._space(problem, point)
        grads = self._unflattened(space, known[1])
        given = self._given(problem, space, box, state) | {"value": known[0], "grad": grads}
        update = optax.with_extra_args_support(self._optimizer).update
        step, new = update(grads, state, space.trained(space.point), **given)
        step, infos = layout.flatten(jax.tree.leaves(step)), find_info(new)
        point = point + step if box is None else box.moved(point, step)
        searches = optax.tree.get_all_with_path(new, "num_linesearch_steps")
        spent = counted(0, 1 + sum(n for _, n in searches), sum(info.products for info in infos))
        is_fair = xp.all(xp.array([(x.ratio > _FAIR_RATIO) | (x.ratio == 0) for x in infos]))
        is_broken = xp.any(xp.array([info.status == Status.NONFINITE for info in infos]))
        place = point, *problem.value_and_gradient(point)
        return place, (spent, is_fair, is_broken), tree.cast_like(new, state)

    @classmethod
    def first_step(cls, model: Model, optimizer: Any, problem: Problem) -> Any:
        """For tracing alone."""
        self, point = cls.__new__(cls), problem.space.point
        self.model, self._optimizer = model, optimizer
        return self._update(problem, point, (point[0], point), None, self._init(problem, point))

    def init(self, point: Array) -> _State:
        own = self.model.call(self._init, self.model.write(point), name=("init", self._name))
        return _State(own, tree.scalar(xp.inf, point))

    def memory(self, state: _State) -> _State:
        return state

    def start(self, place: Place, memory: _State, *_: Array) -> _State:
        return memory._replace(lowest=xp.minimum(memory.lowest, place.value))

    def step(self, place: Place, state: _State, goal: Goal, fall: Array) -> Step:
        model = self.model
        given = jax.tree.map(model.write, (place.point, place[1:3], model.box))
        found, notes, own = model.call(self._update, *given, state.own, name=self._name)
        new = Place(*map(model.read, found))
        spent, is_fair, is_broken = jax.tree.map(xp.asarray, notes)
        if model.box is not None:
            again = functools.partial(method.landed, model, self.evaluate, new.point, place.point)
            new = lazy.when(~method.is_finite(new), again, new)
        is_lower, is_broken = new.value < state.lowest, is_broken | ~method.is_finite(new)
        gained = xp.where(is_lower & ~is_broken, state.lowest - new.value, 0.0)
        is_met = goal.is_met(new.point - place.point, gained, new, fall + gained, self.is_fine)
        state = _State(own, xp.where(gained > 0, new.value, state.lowest))
        new = tree.select(is_broken & ~(new.value < place.value), place, new)
        return Step(new, state, gained, gained > 0, is_met, spent, is_fair, is_broken)

    def estimate(self, place: Place, state: Any, counts: Counts, holds_idle: Array) -> Estimate:
        examiner = self._examiner
        place = examiner.evaluate(place.point) if examiner.has_matrix else place
        state = examiner.start(place, examiner.init(place.point), xp.array(True), holds_idle)
        found = examiner.estimate(place, state, counts, holds_idle)
        return found._replace(products=found.products + examiner.cost.products)
