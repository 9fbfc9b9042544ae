"""Errors and correlations, from a model's curvature and scatter at its minimum."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import mode, xp
from krylax._src.core.tree import PyTree, matmul
from krylax._src.least_squares.jacobian import Jacobian, TermJacobian
from krylax._src.linalg import dense, spectrum
from krylax._src.model import residual_unit
from krylax._src.model.model import Model, value_and_gradient
from krylax._src.objectives import derivatives, products
from krylax._src.objectives.losses import ROBUST_LOSSES, Composite, LeastSquares
from krylax._src.objectives.problem import Problem
from krylax._src.objectives.term import Term
from krylax._src.steps import gauss_newton, newton
from krylax._src.steps.default import default_method


class Reweighted(TermJacobian):
    """As in scipy, each row counts by the curvature of a robust loss at its residual."""

    def unweighted_residuals(self, point: PyTree, piece: PyTree) -> Array:
        term, objective = self.term, self.term.objective
        if not isinstance(objective, LeastSquares) or objective.loss == "linear":
            return super().unweighted_residuals(point, piece)
        plain = dataclasses.replace(objective, loss="linear")
        here, moved = (
            dense.flatten(tree.widen(plain.run(term.space.params(x), piece, term.kwargs)[0]))
            for x in (self.point, point)
        )
        curvature = ROBUST_LOSSES[objective.loss].curvature(objective.relative_square(here))
        counts = curvature > 0
        return jnp.where(counts, jnp.sqrt(jnp.where(counts, curvature, 1)), 0) * moved


class _Scores(TermJacobian):
    """A row for each example: the gradient of its weighted loss."""

    def unweighted_residuals(self, point: PyTree, piece: PyTree) -> Array:
        return tree.cast(self.term.loss(point, piece), self.term.space.dtype)[None]

    def weighted(self, array: Array) -> Array:
        return self.term.weight * array


def _score_root(problem: Problem, point: Array) -> Array:
    """A term with no batch, such as a prior, has no sampling noise."""
    terms = [term for term in problem.terms if term.batch is not None]
    if not terms or not all(term.objective.separable for term in terms):
        raise ValueError(
            "`sandwich=True` needs the gradient of each example. Pass the data as `batch=`, to a "
            "`krylax.LeastSquares` or `krylax.Composite` with `separable=True`."
        )
    return dense.triangular_root(*(_Scores(term, point).root() for term in terms))


def _observations(term: Term, point: Array) -> Array:
    """A residual that is zero and stays zero, as padding or a mask makes it, is no observation."""
    point = jax.lax.stop_gradient(point)
    way = tree.random_like(jax.random.key(0), point)

    def count(piece: PyTree) -> Array:
        def residuals(x: PyTree) -> Array:
            return dense.flatten(tree.widen(term.outputs(x, piece)))

        change = term.modes.push(residuals, point)(way)
        return jnp.sum((residuals(point) != 0) | (change != 0))

    return jnp.where(term.weight > 0, term.reduce(count, weighted=True), 0)


def scatter(problem: Problem, point: Array) -> tuple[Array, Array]:
    """The sum of squared residuals, and the number of observations."""
    squares = 2 * tree.add_all(term.value(point) for term in problem.own_terms)
    return squares, tree.add_all(_observations(term, point) for term in problem.own_terms)


def _root(problem: Problem, point: Array) -> tuple[Array, Array]:
    """Of JᵀJ, and the regularizers' Hessian."""
    penalty = jnp.zeros((len(point),) * 2, point.dtype)
    if problem.is_regularized:
        penalty = dense.symmetric_matrix(derivatives.hessian(problem.penalty, point), point)
    return Jacobian(problem, point, Reweighted).root(), penalty


def _gauss_newton(problem: Problem, point: Array) -> Array:
    return products.matrix(problem, point, "gauss_newton")


def _normals(problem: Problem, point: Array) -> tuple[Array, Array]:
    return problem.constraints(point), jax.jacfwd(problem.constraints)(point)


def is_plain_squares(problem: Problem) -> bool:
    return all(getattr(term.objective, "loss", None) == "linear" for term in problem.terms)


def reduces_by_itself(problem: Problem) -> bool:
    """Whether a `Composite` returns one number for many outputs: their sum, or their mean."""
    outputs = [
        (t, jax.eval_shape(t.outputs, problem.space.point, t.batch))
        for t in problem.own_terms
        if isinstance(t.objective, Composite)
    ]
    return any(term.count == 1 < tree.size(shapes) for term, shapes in outputs)


def _undone(problem: Problem) -> float:
    """A likelihood is a sum, so a mean is undone. The terms of a `Sum` count as weighted."""
    first, *others = problem.own_terms
    return 1.0 if others or first.objective.reduction == "sum" else 1 / first.count


@jax.custom_jvp
def _inverse_of_identity(matrix: Array) -> Array:
    """For a matrix whose value is the identity, but whose derivatives are not zero."""
    return jnp.eye(len(matrix), dtype=matrix.dtype)


@_inverse_of_identity.defjvp
def _inverse_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse_of_identity(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


class _Face(NamedTuple):
    """The directions in which the bounds and the constraints let the parameters move."""

    tangent: Array  # the projection onto them
    normal: Array  # rows that span the others
    size: Array


def _face(model: Model, point: Array, free: Array, scale: Array) -> _Face:
    tangent, normal = xp.diag(free.astype(point.dtype)), xp.diag(xp.where(free, 0.0, scale))
    if model.penalty is None:
        return _Face(tangent, normal, free.sum())
    values, rows = model.compute(_normals, point)
    counts = model.penalty.held(values)[0][:, None] & free[None, :]
    rows = xp.where(counts, rows / scale[None, :], 0.0)
    rows = tree.divide(rows, lazy.stop_gradient(spectrum.column_norms(rows.T))[:, None])
    across = matmul(xp.linalg.pinv(rows, model.facts.eps**0.5), rows)
    tangent -= across * scale[None, :] / scale[:, None]
    return _Face(tangent, normal + across * scale[None, :], free.sum() - xp.round(xp.trace(across)))


class Summary(NamedTuple):
    """The covariance in a form that neither underflows nor overflows, and what a report adds."""

    errors: Array
    correlations: Array
    noise: Array  # the root of what the inverse curvature is multiplied by
    squares: Array | None  # This and the degrees of freedom are for least squares.
    spare: Array | None
    error_of: Callable[[Array], Array]  # of bᵀx, for each row b

    def matrix(self, dtype: Any) -> Array:
        finite = xp.where(xp.isinf(self.errors), 0, self.errors)
        matrix = ((finite[:, None] * self.correlations) * finite[None, :]).astype(dtype)
        variances = (self.errors**2).astype(dtype)
        underflows = (variances < xp.finfo(dtype).tiny) & (self.errors > 0)
        variances = xp.where(underflows, xp.nan, variances)
        return xp.where(xp.eye(len(matrix), dtype=bool), variances[None, :], matrix)


@dataclasses.dataclass(frozen=True)
class Estimator:
    absolute_sigma: bool = False
    sandwich: bool = False
    curvature: str | None = None
    observations: Any = None  # if the caller knows which residuals are padding

    def _of_squares(self, model: Model, point: Array, free: Array) -> tuple:
        facts, is_held = model.facts, default_method(model) is gauss_newton.GaussNewton
        if is_held and model.penalty is None and model.fact(is_plain_squares):
            residuals, root = gauss_newton.linearized(model, point)
            counts = (residuals != 0) | xp.any(root != 0, axis=1)
            seen = matmul(residuals, residuals), xp.sum(counts)
        else:
            (root, penalty), seen = model.compute(_root, point), model.compute(scatter, point)
        whole = root
        if facts.is_regularized:
            whole = spectrum.root_with(root, dense.restricted(penalty, free))
        whole = lazy.stop_gradient(xp.where(free[None, :], whole, 0.0))
        face = _face(model, point, free, dense.usable_scale(spectrum.column_norms(whole)))
        if model.penalty is not None:
            whole = matmul(whole, face.tangent)
        whole = lazy.stop_gradient(dense.triangular_root(whole, face.normal))

        def form(basis: Array) -> Array:
            gram = dense.gram(matmul(xp.where(free[None, :], root, 0.0), basis))
            return gram + matmul(basis.T, matmul(penalty, basis)) if facts.is_regularized else gram

        return spectrum.of_root(whole, eps=facts.eps), form, face, seen

    def _of_matrix(self, model: Model, point: Array, free: Array) -> tuple:
        def gradient(x: Array) -> Array:
            return model.compute(value_and_gradient, x)[1]

        error: Any = model.facts.eps
        if self.curvature == "gauss_newton":
            matrix, slope = model.compute(_gauss_newton, point), 0 * point
        elif self.curvature == "finite_difference":
            matrix, slope = model.matrix_of(model.differences(gradient, point)), gradient(point)
            error **= 2 / 3
        else:
            _, _, slope, matrix, _ = newton.Newton(model, is_exact=True).evaluate(point)
            error = model.hessian_error
        matrix = dense.restricted(matrix, free)
        fixed = lazy.stop_gradient(matrix)
        roots = xp.sqrt(xp.abs(xp.diagonal(fixed)))
        face = _face(model, point, free, dense.balance(fixed))
        here, pull = (xp.where(free, lazy.stop_gradient(x), 0.0) for x in (point, slope))
        error = spectrum.error_near_minimum(error, roots, here, pull, model.facts.eps)
        if model.penalty is not None:
            along = matmul(face.tangent.T, matmul(fixed, face.tangent))
            fixed = lazy.stop_gradient(along + dense.gram(face.normal))
        seen = model.compute(scatter, point) if model.facts.is_least_squares else (None, None)
        found = spectrum.of_matrix(fixed, error)
        return found, lambda basis: matmul(basis.T, matmul(matrix, basis)), face, seen

    def noise(self, model: Model, squares: Any, spare: Any) -> Array:
        if self.sandwich:
            return tree.scalar(1, model.start)
        if model.facts.is_least_squares and not self.absolute_sigma:
            return xp.where(spare > 0, xp.sqrt(squares / xp.maximum(spare, 1)), xp.inf)
        return model.factor * tree.scalar(model.fact(_undone) ** 0.5, model.start)

    def estimate(self, model: Model, point: Array, free: Array) -> Summary:
        """For the trainable entries."""
        by_jacobian = model.facts.is_least_squares and self.curvature in (None, "gauss_newton")
        build = self._of_squares if by_jacobian else self._of_matrix
        found, form, face, (squares, seen) = build(model, point, free)
        # C⁻¹ = B (BᵀCB)⁻¹ Bᵀ for any B. This one makes the middle the identity.
        half = found.directions / found.curvatures[None, :] ** 0.5
        half = xp.where(found.resolved[None, :], half, 0.0)
        half = matmul(face.tangent, half / found.scale[:, None])
        middle = xp.eye(len(half)) if mode.is_host else _inverse_of_identity(form(half))
        if self.sandwich:
            scores = matmul(matmul(model.compute(_score_root, point), half), middle)
            middle = matmul(scores.T, scores)
        sizes = lazy.stop_gradient(spectrum.column_norms(half.T))
        is_fixed = sizes * found.scale <= (0 if model.penalty is None else model.facts.eps**0.5)
        units = xp.where(is_fixed[:, None], 0.0, tree.divide(half, sizes[:, None]))
        inner = matmul(units, matmul(middle, units.T))
        roots = xp.sqrt(xp.where(is_fixed, 1.0, xp.diagonal(inner)))
        seen = seen if self.observations is None else self.observations
        fitted = face.size - xp.sum(~found.resolved)
        spare = None if squares is None else (seen - fitted).astype(point.dtype)
        noise = self.noise(model, squares, spare)
        unknown = free & (found.is_undetermined(found.directions) | xp.isinf(noise))
        errors = xp.where(is_fixed, 0.0, sizes * xp.where(xp.isinf(noise), 0.0, noise) * roots)
        errors = xp.where(unknown, xp.inf, errors)
        correlations = tree.divide(inner, roots[:, None] * roots[None, :])
        is_minimum = ~xp.any(found.resolved & ~(found.curvatures > 0))
        is_minimum &= model.box is None or model.box.is_valid
        errors, correlations = (xp.where(is_minimum, x, xp.nan) for x in (errors, correlations))

        def error_of(rows: Array) -> Array:
            rows = xp.where(free[None, :], rows, 0.0)
            spread = matmul(rows, half)
            sizes = lazy.stop_gradient(spectrum.column_norms(spread.T))
            spread = tree.divide(spread, sizes[:, None])
            shares = xp.where(sizes == 0, 1.0, xp.sum(matmul(spread, middle) * spread, axis=1))
            errors = xp.where(sizes == 0, 0.0, sizes * noise * xp.sqrt(shares))
            is_lost = found.is_undetermined(matmul(rows / found.scale[None, :], found.directions))
            return xp.where(is_minimum, xp.where(is_lost, xp.inf, errors), xp.nan)

        squares = residual_unit.restored(model.factor, squares)
        return Summary(errors, correlations, noise, squares, spare, error_of)
