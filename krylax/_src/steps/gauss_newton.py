"""The trust region's model from a Jacobian that is held whole."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import mode, xp
from krylax._src.core.status import Counts, counted
from krylax._src.core.tree import matmul
from krylax._src.least_squares.jacobian import Jacobian
from krylax._src.linalg import dense, scaled, spectrum
from krylax._src.model.model import Model
from krylax._src.objectives.problem import Problem
from krylax._src.steps import krylov, quadratic
from krylax._src.steps.method import LAST_DIGITS, Estimate, Place, only
from krylax._src.steps.quadratic import Quadratic
from krylax._src.steps.trust_region import TrustRegion, estimate_from

_POWERS = 5
_KEEP, _ALIKE = 0.1, 0.8  # of the length of J's columns in a bold step, and their least cosine


def _linearized(problem: Problem, point: Array) -> tuple[Array, Array]:
    jacobian = Jacobian(problem, point)
    return jacobian.residuals(point), jacobian.whole().T


def linearized(model: Model, point: Array) -> tuple[Array, Array]:
    """r and J. The program gives Jᵀ, as forward mode makes it, and so compiles a third sooner."""
    residuals, columns = model.compute(_linearized, point)
    return residuals, columns.T


def _weighted_hessian(problem: Problem, point: Array, weights: Array, units: Array) -> Array:
    """Σ wᵢ ∇²rᵢ, with its columns in these units."""

    def weighted(x: Array) -> Array:
        return matmul(weights, Jacobian(problem, x).residuals(x))

    product = problem.terms[0].modes.hessian(weighted, point)
    at_once = problem.space.products_at_once
    return dense.images(lambda v: product(jnp.where(units == 0, 0, v * units)), point, at_once).T


class GaussNewton(TrustRegion):
    """Moré's form of Levenberg and Marquardt's method."""

    def __init__(self, model: Model):
        super().__init__(model)
        self.cost = counted(0, 1, min(model.size, model.facts.count))
        model.cheap_value = lambda point: self.evaluate(point).value
        self.weak_columns = quadratic.columns(model.facts.count, model.size)

    def _evaluate(self, point: Array) -> Place:
        residuals, matrix = linearized(self.model, point)
        value = 0.5 * matmul(residuals, residuals)
        return Place(point, value, matmul(residuals, matrix), matrix, residuals)

    def _scales(self, place: Place, old: Array | None) -> tuple[Array, Array]:
        """A parameter that loses its effect keeps its old scale, or it would run off."""
        roots = spectrum.column_norms(place.matrix)
        if old is None:
            return roots, dense.usable_scale(roots)
        return roots, xp.where(roots > 0, xp.clip(old, roots, roots / self.eps**0.5), old)

    def _diagonalized(self, place: Place, scale: Array, free: Array | None) -> Quadratic:
        return quadratic.of_jacobian(place, scale, free, self.eps)

    def _keeps_effects(self, place: Place, trial: Place, old: Array, new: Array) -> Array:
        """J's columns, whose lengths these are, must not vanish unless a bound is the cause.

        Nor may they turn if the residuals' change was mispredicted too. The step has then leapt
        over something, such as a pole, and lowered the loss by luck.
        """
        box, expected = self.model.box, matmul(place.matrix, trial.point - place.point)
        is_stopped = box is not None and xp.any((trial.point <= box[0]) | (trial.point >= box[1]))
        missed = tree.norm(trial.residuals - place.residuals - expected)
        is_alike = xp.abs((place.matrix * trial.matrix).sum(0)) >= _ALIKE * old * new
        is_steady = (missed < 0.5 * tree.norm(expected)) | xp.all(is_alike)
        return is_steady & (xp.all(new >= _KEEP * old) | is_stopped)

    def _pull(self, place: Place, local: Quadratic) -> Array:
        return matmul(local.leftover, place.matrix)

    def _fall(self, place: Place, trial: Place) -> Array:
        return 0.5 * matmul(place.residuals - trial.residuals, place.residuals + trial.residuals)

    def _errors(self, place: Place, trial: Place, local: Quadratic, z: Array) -> tuple:
        move, change = trial.point - place.point, trial.matrix - place.matrix
        missed = trial.residuals - place.residuals - matmul(place.matrix, move)
        expected = place.residuals + matmul(place.matrix, z / local.scale)
        ignored = local.along(matmul(expected, change))
        explained = matmul(matmul(change, move), local.images) + ignored
        return matmul(missed, local.images), ignored, explained

    def _rest(self, place: Place, local: Quadratic) -> Array:
        """The residuals' own curvature, along the basis.

        It is weighted by the residuals on the valley's floor. Just off it, a valley looks stiff.
        """
        model, point, lengths = self.model, place.point, local.slopes / local.stiffness
        is_near = xp.abs(lengths) <= self.eps**0.5 * tree.norm(local.scale * place.point)
        floor = place.residuals - matmul(local.images, xp.where(is_near, lengths, 0.0))
        weights, size = tree.normalize(floor)
        unit = xp.min(local.scale)  # so that nothing overflows
        units = only(local.free, unit / local.scale)

        def by_differences() -> Array:
            product = model.differences(lambda x: matmul(weights, self.evaluate(x).matrix), point)
            return dense.images(lambda v: product(v * units), point, 1).T

        if model.facts.hessian[0] == "hessian":
            matrix = model.compute(_weighted_hessian, point, weights, units)
            matrix = lazy.when(~tree.all_finite(matrix), by_differences, matrix)
        else:
            matrix = by_differences()
        matrix = only(local.free, size / unit / local.scale)[:, None] * matrix
        matrix = 0.5 * (matrix + matrix.T)
        return matmul(local.basis.T, matmul(matrix, local.basis))

    def _shows_linearity(self, place: Place, local: Quadratic) -> int:
        """The Jacobians that it took to see that the residuals' own curvature is small, or zero.

        That curvature then need not be compiled. This is the power method on its quotient by JᵀJ,
        from differences of J over a tenth of an error bar. A strong direction has a part of 0.01/√n
        or more in the first vector 99 times in 100, and that part would not shrink.
        """
        if local.resolved.sum() < (len(local.scale) if local.free is None else local.free.sum()):
            return 0
        unit = local.resolved / xp.sqrt(local.stiffness)
        span = 0.1 * tree.norm(local.leftover) / len(local.leftover) ** 0.5
        way = tree.normalize(scaled.probe(0, unit) * local.resolved)[0]
        for count in range(1, _POWERS + 1):
            stride = span / tree.norm(way)
            point = self.model.moved(place.point, local.basis @ (stride * unit * way) / local.scale)
            taken = (point - place.point) * local.scale @ local.basis * local.stiffness * unit
            if not tree.norm(taken - stride * way) < 0.3 * span:
                break  # Rounding or a bound is in the way.
            change = place.residuals @ (self.evaluate(point).matrix - place.matrix)
            way = unit * local.along(change) / stride
            if tree.norm(way) < 0.01 / len(way) ** 0.5:
                return count
        return 0

    def estimate(self, place: Place, state: Any, counts: Counts, holds_idle: Array) -> Estimate:
        local, size = state.local, len(place.point)
        digits = LAST_DIGITS * self.eps * matmul(xp.abs(place.matrix), xp.abs(place.point))
        is_exact = xp.all(xp.abs(place.residuals) <= digits)
        count = self._shows_linearity(place, local) if mode.is_host and not is_exact else 0
        if count or mode.is_host and is_exact or local.basis.shape != (size, size):
            known = {"is_exact": is_exact, "is_convex": xp.array(count > 0)}
            found = estimate_from(state, local, self.eps)
            found = found._replace(products=xp.int32(count * self.cost.products), **known)
            lowest = functools.partial(krylov.with_lowest, self.model, place, found, counts)
            return lazy.when(~is_exact & ~found.is_convex, lowest, found)
        rest = lazy.when(~is_exact, lambda: self._rest(place, local), 0 * local.basis)
        error = xp.where(is_exact, self.eps, self.model.hessian_error)
        found = estimate_from(state, quadratic.with_rest(local, rest, self.eps, error), self.eps)
        return found._replace(is_exact=is_exact, products=xp.where(is_exact, 0, size))
