"""The default method for a large smooth loss: projected L-BFGS, on a diagonal that it learns."""

import math
from typing import Any, NamedTuple

from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Counts, counted
from krylax._src.core.tree import matmul
from krylax._src.linalg import curvature_pairs
from krylax._src.linalg.curvature_pairs import Pairs
from krylax._src.methods.control.quasi_newton import GROWTH, MEMORY, armijo
from krylax._src.model.model import Model, value_and_gradient
from krylax._src.steps import krylov, method
from krylax._src.steps.method import Estimate, Goal, Place, Step, only

_LEAST_TRIALS, _SHARE, _MOST_TRIALS = 4, 32, 100  # in a step, which grows with the run


class _State(NamedTuple):
    pairs: Pairs
    way: Array  # -Hg
    length: Array  # of the next trial, as a share of that
    trials: Array


class _Walk(NamedTuple):
    place: Place
    state: _State
    fall: Array


class QuasiNewton:
    is_fine, has_matrix, weak_columns = False, False, 0

    def __init__(self, model: Model):
        self.model, self.cost = model, counted(gradients=1)
        # Under a tenth of a run's evaluations need no gradient, which is not worth a program.
        model.cheap_value, model.cheap_calls = lambda point: self.evaluate(point).value, math.inf

    def evaluate(self, point: Array) -> Place:
        return Place(point, *self.model.compute(value_and_gradient, point))

    def _way(self, place: Place, pairs: Pairs) -> Array:
        free = method.free_entries(self.model, place.point, place.gradient)
        return -only(free, curvature_pairs.inverse_times(pairs, only(free, place.gradient)))

    def init(self, point: Array) -> tuple[Pairs, Array]:
        return curvature_pairs.empty(MEMORY, point), xp.int32(0)

    def memory(self, state: _State) -> tuple[Pairs, Array]:
        return state.pairs, state.trials

    def start(self, place: Place, memory: tuple[Pairs, Array], *_: Array) -> _State:
        """The first trial has a length of one, as L-BFGS-B's has."""
        pairs, first = memory[0], tree.divide(1.0, tree.norm(place.gradient), 1.0)
        pairs = pairs._replace(factor=xp.where(pairs.total > 0, pairs.factor, first))
        return _State(pairs, self._way(place, pairs), tree.scalar(1, place.point), memory[1])

    def _try(self, last: _Walk, slack: Array, is_graded: Array) -> _Walk:
        place, state = last.place, last.state._replace(trials=last.state.trials + 1)
        point = self.model.moved(place.point, state.length * state.way)
        trial = method.landed(self.model, self.evaluate, point, place.point)
        move, fall = trial.point - place.point, place.value - trial.value
        slope, later = -matmul(place.gradient, move), -matmul(trial.gradient, move)
        fall, needed, share = armijo(fall, slope, 0.5 * (slope + later), slack)

        def moved_on() -> _Walk:
            change = trial.gradient - place.gradient
            change = change if self.model.box is None else xp.where(move == 0, 0.0, change)
            pairs = curvature_pairs.added(state.pairs, move, change)
            pairs = curvature_pairs.reshaped(pairs, is_graded)
            length = xp.where(pairs.total > state.pairs.total, 1.0, GROWTH * state.length)
            new = _State(pairs, self._way(trial, pairs), length, state.trials)
            return _Walk(trial, new, last.fall + fall)

        shorter = _Walk(place, state._replace(length=share * state.length), last.fall)
        return lazy.when((fall > needed) & xp.isfinite(fall + later), moved_on, shorter)

    def step(self, place: Place, state: _State, goal: Goal, fall: Array) -> Step:
        eps, pairs = self.model.facts.eps, state.pairs
        roots = xp.where(pairs.total > 0, 1, 0) / xp.sqrt(pairs.factor * pairs.diagonal)
        slack, is_graded = method.slack(eps, place, roots), curvature_pairs.is_graded(pairs)
        count = xp.minimum(_LEAST_TRIALS + state.trials // _SHARE, _MOST_TRIALS)
        first = _Walk(place, state, 0 * fall)
        new, after, gained = lazy.fold(count, lambda _, x: self._try(x, slack, is_graded), first)
        is_shortening = (gained == 0) & (-after.length * matmul(state.way, place.gradient) > slack)
        jitter = tree.scalar(count, fall) * (eps * tree.norm(roots * place.point)) ** 2
        is_progress = gained > xp.maximum(jitter, 1e-16 * xp.minimum(fall, xp.abs(place.value)))
        is_met = goal.is_met(new.point - place.point, gained, new, fall + gained, False)
        verdicts = is_progress | is_shortening, is_met & ~is_shortening
        return Step(new, after, gained, *verdicts, counted(0, count))

    def estimate(self, place: Place, state: Any, counts: Counts, holds_idle: Array) -> Estimate:
        return krylov.estimate(self.model, place, counts, holds_idle)
