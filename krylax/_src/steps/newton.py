"""The trust region's model from a Hessian, or from JᵀJ."""

from typing import Any

from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Counts, counted
from krylax._src.core.tree import matmul
from krylax._src.least_squares.jacobian import Jacobian
from krylax._src.linalg import dense
from krylax._src.model.model import Model, value_and_gradient
from krylax._src.objectives import derivatives, products
from krylax._src.objectives.problem import Problem
from krylax._src.steps import method, quadratic
from krylax._src.steps.method import Estimate, Place
from krylax._src.steps.quadratic import Quadratic
from krylax._src.steps.trust_region import TrustRegion, estimate_from

_FADING = 0.5  # of Newton's scale, a step


def _with_hessian(problem: Problem, point: Array) -> tuple[Array, Array, Array]:
    return *problem.value_and_gradient(point), products.matrix(problem, point, "hessian")


def _with_gram(problem: Problem, point: Array) -> tuple[Array, Array, Array]:
    matrix = Jacobian(problem, point).gram()
    if problem.is_regularized:
        matrix += dense.symmetric_matrix(derivatives.hessian(problem.penalty, point), point)
    return *problem.value_and_gradient(point), matrix


class Newton(TrustRegion):
    """Each eigenvalue counts by its magnitude, so that saddles repel.

    Least squares that is regularized, or too large to hold its Jacobian, steps by JᵀJ.
    """

    def __init__(self, model: Model, is_exact: bool = False):
        super().__init__(model)
        self.cost, self._program = counted(0, 1, model.size), _with_gram
        if is_exact or not model.facts.is_least_squares:
            has_second = model.facts.hessian[0] == "hessian"
            self._program = _with_hessian if has_second else value_and_gradient  # type: ignore[assignment]
        model.cheap_value = lambda point: model.compute(self._program, point)[0]

    def _evaluate(self, point: Array) -> Place:
        model, place = self.model, Place(point, *self.model.compute(self._program, point))

        def by_differences() -> Array:
            product = model.differences(lambda x: model.compute(self._program, x)[1], point)
            return model.matrix_of(product)

        if place.matrix is None:
            return place._replace(matrix=by_differences())
        is_broken = method.is_finite(place) & ~tree.all_finite(place.matrix)
        return place._replace(matrix=lazy.when(is_broken, by_differences, place.matrix))

    def _scales(self, place: Place, old: Array | None) -> tuple[Array, Array]:
        scale = dense.balance(place.matrix)
        roots = xp.sqrt(xp.abs(xp.diagonal(place.matrix)))
        return roots, scale if old is None else xp.maximum(scale, _FADING * old)

    def _diagonalized(self, place: Place, scale: Array, free: Array | None) -> Quadratic:
        error = self.model.hessian_error if self._program is not _with_gram else self.eps
        return quadratic.of_hessian(place, scale, free, self.eps, error)

    def _first_radius(self, place: Place, local: Quadratic) -> Array:
        """Without curvature, only the point itself suggests a length."""
        radius = super()._first_radius(place, local)
        return xp.minimum(radius, 10 * tree.norm(local.scale * xp.maximum(xp.abs(place.point), 1)))

    def _pull(self, place: Place, local: Quadratic) -> Array:
        step = local._replace(steep=local.resolved).solve(local.slopes) / local.scale
        is_convex = xp.all(local.curvatures > 0)
        return place.gradient + matmul(place.matrix, step) * xp.where(is_convex, 1, 0)

    def _errors(self, place: Place, trial: Place, local: Quadratic, z: Array) -> tuple:
        move = trial.point - place.point
        missed = local.along(trial.gradient - place.gradient - matmul(place.matrix, move))
        return missed, 0 * missed, local.along(matmul(trial.matrix - place.matrix, move))

    def estimate(self, place: Place, state: Any, counts: Counts, holds_idle: Array) -> Estimate:
        model, error = self.model, self.model.hessian_error
        if self._program is not _with_gram:
            return estimate_from(state, state.local, error)
        place = place._replace(matrix=model.matrix_of(model.hessian(place.point)))
        roots, scale = self._scales(place, None)
        true = quadratic.of_hessian(place, scale, state.local.free, self.eps, error)
        found = estimate_from(state._replace(local=true, roots=roots), true, error)
        return found._replace(products=model.size)
