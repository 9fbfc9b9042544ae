"""The default method for sparse least squares: Levenberg and Marquardt's, by a sparse factor."""

import functools
from typing import Any, NamedTuple

from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Counts, counted
from krylax._src.core.tree import matmul
from krylax._src.least_squares import sparse_jacobian
from krylax._src.least_squares.sparse_jacobian import FLOOR, SparseFactor
from krylax._src.linalg import cg, dense
from krylax._src.model.model import Model
from krylax._src.objectives.problem import Problem
from krylax._src.steps import krylov, method
from krylax._src.steps.method import Estimate, Goal, Place, Step, only

_FIRST_DAMPING = 1e-7  # Each unknown meets few others, so the smooth modes are very soft.
_ACCURACY, _MOST_ITERATIONS = 0.01, 50  # of a solve with the true products
# A parameter may have its best value at infinity, as a distant point of a bundle has. So a run also
# ends after this many barely damped steps that each move it by under this share of an error bar.
_IDLE_STEPS, _IDLE = 8, 0.02


class _State(NamedTuple):
    damping: Array
    idle: Array
    has_doubt: Array  # whether the pattern may lack entries


def _with_entries(problem: Problem, point: Array) -> tuple[Array, ...]:
    structure = sparse_jacobian.analysed(problem.pattern)
    products = sparse_jacobian.linearized(problem, point)
    assert structure is not None
    found = sparse_jacobian.entries(problem, point, structure, *products)
    return *problem.value_and_gradient(point), *found


def _gram_times(problem: Problem, point: Array, vector: Array) -> Array:
    forward, backward = sparse_jacobian.linearized(problem, point)
    return backward(forward(vector))


class SparseGaussNewton:
    """The gradient is exact, so a pattern that misses entries costs only steps."""

    is_fine, has_matrix, weak_columns = False, True, 0

    def __init__(self, model: Model):
        self.model = model
        structure = sparse_jacobian.analysed(model.pattern)
        assert structure is not None
        self._structure, self.cost = structure, counted(0, 1, structure.passes)
        model.cheap_value = lambda point: self.evaluate(point).value

    def evaluate(self, point: Array) -> Place:
        value, gradient, *entries = self.model.compute(_with_entries, point)
        return Place(point, value, gradient, tuple(entries))

    def init(self, point: Array) -> _State:
        return _State(tree.scalar(_FIRST_DAMPING, point), xp.int32(0), xp.array(False))

    def memory(self, state: _State) -> _State:
        return state

    def start(self, place: Place, memory: _State, has_leapt: Array, holds_idle: Array) -> _State:
        return memory

    def _solve(self, place: Place, scale: Array, state: _State, free: Any) -> tuple[Array, Array]:
        """The scaled step, and the products it took. In doubt, the factor only preconditions."""
        factor = SparseFactor(self._structure, *place.matrix)
        inverse = factor.inverse(scale, state.damping, free)
        slope = only(free, place.gradient) / scale

        def times(z: Array) -> Array:
            image = self.model.compute(_gram_times, place.point, z / scale) / scale
            return only(free, image + factor.shifts(scale, state.damping, free) * z)

        def iterated() -> tuple[Array, Array]:
            limits: dict[str, Any] = {"max_iterations": _MOST_ITERATIONS, "rtol": _ACCURACY}
            solved, _ = cg.solve(times, -slope, preconditioner=inverse, **limits)
            return solved.x, solved.iterations

        return lazy.when(state.has_doubt, iterated, (-inverse(slope), xp.int32(0)))

    def step(self, place: Place, state: _State, goal: Goal, fall: Array) -> Step:
        model, eps, damping = self.model, self.model.facts.eps, state.damping
        roots = SparseFactor(self._structure, *place.matrix).norms
        # With too few residuals, the parameters with the least effect would take the whole step.
        scale = roots if model.facts.count >= model.size else 0 * roots + xp.max(roots)
        scale = dense.usable_scale(scale)
        free = method.free_entries(model, place.point, place.gradient)
        slope = only(free, place.gradient) / scale
        z, products = self._solve(place, scale, state, free)
        if free is not None:  # The others may carry an entry outwards against its own slope.
            inner = only(method.free_entries(model, place.point, -z), free) > 0
            is_other = xp.any(inner != free)
            z = lazy.when(is_other, lambda: self._solve(place, scale, state, inner)[0], z)
        point = model.moved(place.point, z / scale)
        trial = method.landed(model, self.evaluate, point, place.point)

        move, actual = trial.point - place.point, place.value - trial.value
        predicted, noise = 0.5 * matmul(z, damping * z - slope), method.rounding(eps, place, roots)
        is_hidden = xp.maximum(predicted, xp.abs(actual)) <= method.slack(eps, place, roots)
        actual = xp.where(is_hidden, -0.5 * matmul(place.gradient + trial.gradient, move), actual)
        ratio = xp.where(method.is_finite(trial) & (predicted > 0), actual / predicted, -1.0)
        stiffness = tree.divide(-matmul(slope, z), matmul(z, z))
        # After a failure, λ must reach the curvature along the step before it shortens it.
        raised = xp.fmax(4 * damping, 0.5 * stiffness)
        nielsen = damping * xp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2.0)
        damping = xp.clip(xp.where(ratio > 0, nielsen, raised), max(FLOOR, 2 * eps), 1 / eps)
        gained, place = xp.where(ratio > 0, actual, 0.0), tree.select(ratio > 0, trial, place)
        is_met = goal.is_met(z / scale, predicted, place, fall + gained, False)
        is_progress = ~(predicted <= noise)
        variance = 2 * xp.minimum(place.value, fall) / model.facts.count
        # A fall beyond the prediction shows a model that understates the rest of the way.
        is_idle = (ratio > 0.25) & (ratio < 1.1) & (damping < _FIRST_DAMPING)
        is_idle &= 2 * predicted < _IDLE**2 * variance
        idle = xp.int32(xp.where(is_idle & (goal.rtol is None), state.idle + 1, 0))
        state = _State(damping, idle, (ratio < 0.25) | (products > 1))
        verdicts = is_progress, is_met, self.cost.plus(0, 0, products), ratio > 0.25
        return Step(place, state, gained, *verdicts, is_idle=idle >= _IDLE_STEPS)

    def estimate(self, place: Place, state: Any, counts: Counts, holds_idle: Array) -> Estimate:
        factor, shift = SparseFactor(self._structure, *place.matrix), self.model.hessian_error
        inverse_for = functools.partial(factor.inverse, damping=shift)
        return krylov.estimate(self.model, place, counts, holds_idle, inverse_for)
