"""The uncertainty of fitted parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src import sharding, tree, validation
from krylax._src.curvature import derivatives, keywords, parameters, precision, products
from krylax._src.curvature.box import Bounds
from krylax._src.curvature.parameters import ParameterSpace, Trainable
from krylax._src.curvature.problem import Problem, problems
from krylax._src.least_squares.jacobian import Jacobian, TermJacobian
from krylax._src.least_squares.tall import regularized_root
from krylax._src.linalg import dense
from krylax._src.solve import compiled
from krylax._src.tree import PyTree, matmul

_INSTEAD = "`krylax.diagnostics` for the spectrum, or `krylax.linalg.cg` on `krylax.curvature`"


class _Spectrum(NamedTuple):
    """A curvature matrix as D V diag(roots²) Vᵀ D."""

    scale: Array
    roots: Array  # NaN where the curvature is negative
    vectors: Array
    null: Array  # the directions that have none
    blur: Array  # how far rounding may have turned those


def _of_root(root: Array) -> _Spectrum:
    """From the SVD of R with unit columns, so that neither squaring nor units cost digits."""
    scale = dense.usable_scale(jax.vmap(tree.norm)(root.T))
    balanced, finite = root / scale[None, :], tree.all_finite(root)
    _, singular, right = jnp.linalg.svd(jnp.where(finite, balanced, 0))
    floor = 10 * tree.eps(root) * len(root) ** 0.5 * singular[0]
    null = (singular <= floor) & finite
    blur = floor / jnp.min(jnp.where(null, jnp.inf, singular))
    return _Spectrum(scale, jnp.where(finite, singular, jnp.nan), right.T, null, blur)


def _of_matrix(matrix: Array, error: float) -> _Spectrum:
    scale, values, vectors = dense.balanced_eigh(matrix)
    floor = 10 * error * len(matrix) ** 0.5 * jnp.max(jnp.abs(values))
    null = jnp.abs(values) <= floor
    blur = floor / jnp.min(jnp.where(null, jnp.inf, jnp.abs(values)))
    return _Spectrum(scale, jnp.sqrt(values), vectors, null, blur)


def _spectrum(problem: Problem, free: Array) -> _Spectrum:
    point = problem.space.point
    if not problem.is_least_squares:
        exact = all(term.modes.second for term in problem.terms)
        error = tree.eps(point) ** (1 if exact else 2 / 3)
        matrix = dense.symmetric_matrix(products.operator(problem, point, "hessian"), point)
        return _of_matrix(dense.restricted(matrix, free), error)
    root = Jacobian(problem, point).root()
    if problem.is_regularized:
        penalty = dense.symmetric_matrix(derivatives.hessian(problem.penalty, point), point)
        root = regularized_root(root, penalty)
    if problem.space.box is not None:
        held = jnp.diag(jnp.where(free, 0, 1).astype(root.dtype))
        root = dense.triangular_root(jnp.where(free[None, :], root, 0), held)
    return _of_root(root)


class _Scores(TermJacobian):
    """A row for each example: the gradient of its weighted loss."""

    def unweighted_residuals(self, point: PyTree, piece: PyTree) -> Array:
        return tree.cast(self.term.loss(point, piece), self.term.space.dtype)[None]

    def weighted(self, array: Array) -> Array:
        return self.term.weight * array


def _score_root(problem: Problem) -> Array:
    """A term with no batch, such as a prior, has no sampling noise."""
    terms = [term for term in problem.terms if term.batch is not None]
    if not terms or not all(term.objective.separable for term in terms):
        raise ValueError(
            "`sandwich=True` needs the gradient of each example. Pass the data as `batch=`, to a "
            "`krylax.LeastSquares` or `krylax.Composite` with `separable=True`."
        )
    return dense.triangular_root(*(_Scores(term, problem.space.point).root() for term in terms))


@dataclasses.dataclass(frozen=True)
class _Estimator:
    absolute_sigma: bool
    sandwich: bool

    def _variance(self, problem: Problem, fitted: Array) -> Array:
        """What the inverse curvature is multiplied by."""
        first, point = problem.terms[0], problem.space.point
        if problem.is_least_squares and not self.absolute_sigma:
            squares = 2 * tree.add_all(term.value(point) for term in problem.terms)
            spare = problem.count - fitted.astype(squares.dtype)
            return jnp.where(spare > 0, squares / spare, jnp.inf)
        # A likelihood is a sum, so a mean is undone. The terms of a `Sum` count as weighted.
        return tree.scalar(first.weight / first.factor if len(problem.terms) == 1 else 1, point)

    def matrix(self, problem: Problem) -> Array:
        """For the trainable entries."""
        point, box = problem.space.point, problem.space.box
        x = dense.flatten(point)
        free = jnp.ones(len(x), bool)
        if box is not None:
            free = (x > dense.flatten(box.lower)) & (x < dense.flatten(box.upper))
        scale, roots, vectors, null, blur = _spectrum(problem, free)
        half = (
            jnp.where(null[None, :] | ~free[:, None], 0, vectors / roots[None, :]) / scale[:, None]
        )
        if self.sandwich:
            scores = jnp.where(free[None, :], _score_root(problem), 0)
            half, variance = matmul(half, matmul(scores, half).T), tree.scalar(1, x)
        else:
            variance = self._variance(problem, jnp.sum(free) - jnp.sum(null))
        in_null_space = jnp.linalg.norm(jnp.where(null[None, :], vectors, 0), axis=1)
        unknown = free & ((in_null_space > jnp.minimum(blur, 1e-2)) | jnp.isinf(variance))
        known = free & ~unknown
        half = half * jnp.sqrt(variance)
        matrix = jnp.where(known[:, None] & known[None, :], matmul(half, half.T), 0)
        matrix += jnp.diag(jnp.where(unknown, jnp.inf, 0).astype(x.dtype))
        return matrix if box is None else jnp.where(box.is_valid, matrix, jnp.nan)


def _is_counted(leaf: Any) -> bool:
    is_key = tree.is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return tree.is_numeric(leaf) and not is_key


def _among_all(matrix: Array, params: PyTree, trainable: Trainable) -> Array:
    """Adds rows and columns of zeros for the frozen entries."""
    pairs = zip(jax.tree.leaves(params), parameters.flags(params, trainable), strict=True)
    moves = np.concatenate([np.full(jnp.size(x), flag) for x, flag in pairs if _is_counted(x)])
    if moves.all():
        return matrix
    dense.require_small(len(moves), len(moves), None, "`standard_errors`")
    return jnp.zeros((len(moves),) * 2, matrix.dtype).at[np.ix_(moves, moves)].set(matrix)


def _estimate(
    finish: Callable[[Array, ParameterSpace], Any],
    objective: Callable,
    params: PyTree,
    trainable: Trainable,
    *,
    absolute_sigma: bool = False,
    sandwich: bool = False,
    bounds: Bounds = None,
    max_matrix_size: int | None = None,
    **kwargs: Any,
) -> Any:
    validation.flags(absolute_sigma=absolute_sigma, sandwich=sandwich)
    if bounds is not None and keywords.takes(objective, "bounds", by_name=True):
        bounds, kwargs = None, {**kwargs, "bounds": bounds}
    estimator = _Estimator(absolute_sigma, sandwich)
    size = tree.size(jax.eval_shape(lambda: ParameterSpace(params, trainable, bounds).point))
    dense.require_small(size, size, max_matrix_size, _INSTEAD)

    def estimate(inputs: tuple) -> Any:
        params, kwargs, bounds = inputs
        space = ParameterSpace(params, trainable, bounds)
        problem = problems(keywords.resolve(objective, kwargs, strict=True), space)[0]
        if problem.is_least_squares:
            rows = Jacobian(problem, space.point).rows_at_once
            dense.require_small(
                rows, size, max_matrix_size, f"{_INSTEAD}, declare `separable=True`"
            )
        return finish(estimator.matrix(problem), space)

    with precision.full():
        loss = compiled.loss_key(objective, params, trainable, kwargs)
        key = loss and (loss, estimator, finish, max_matrix_size)
        return compiled.call(key, estimate, (params, kwargs, compiled.as_arrays(bounds)))


def _whole(matrix: Array, space: ParameterSpace) -> Array:
    return matrix


def _errors(matrix: Array, space: ParameterSpace) -> PyTree:
    return sharding.ravel(space.point)[1](jnp.sqrt(jnp.diagonal(matrix)))


def covariance(
    objective: Callable,
    params: PyTree,
    *,
    absolute_sigma: bool = False,
    sandwich: bool = False,
    bounds: Bounds = None,
    trainable: Trainable = None,
    max_matrix_size: int | None = None,
    **kwargs: Any,
) -> Array:
    """The covariance of fitted parameters, in the order of `jax.flatten_util.ravel_pytree`.

    For `LeastSquares` it is s² (JᵀJ)⁻¹, from a factorization of J, where s² is the residuals'
    variance. Any other loss is taken for a negative log-likelihood, and it is the inverse Hessian.
    A `Composite` may take the mean, but a plain function must return the sum. It works under `jit`
    and `vmap`.

    An entry that the data do not determine has an infinite variance, and covariances of zero. One
    that is frozen or on a bound is treated as known: its row is zero, and the others are
    conditional on it. Where the Hessian has negative curvature, the result is NaN.

    Args:
        objective: The loss that was minimized.
        params: Its minimum.
        absolute_sigma: The residuals are already divided by their known noise, so s² is 1. It
            means the same as in scipy's `curve_fit`.
        sandwich: Takes the noise from the scatter of the examples' gradients g, as C⁻¹ (Σ ggᵀ)
            C⁻¹ for the curvature C. That holds for unequal noise, a wrong likelihood or a robust
            loss. It needs a `separable` objective.
        bounds: Those of the fit.
        trainable: That of the fit.
        max_matrix_size: The most entries in a matrix; 2²⁶ by default.
        **kwargs: `batch` and anything else that the objective takes.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> mean = krylax.LeastSquares(lambda m, y: m - y)
        >>> krylax.covariance(mean, 2.0, batch=jnp.array([0.0, 4.0])).round(3).tolist()
        [[4.0]]
    """
    params, trainable = parameters.as_start(params, trainable)
    kwargs |= {"absolute_sigma": absolute_sigma, "sandwich": sandwich, "bounds": bounds}
    matrix = _estimate(
        _whole, objective, params, trainable, max_matrix_size=max_matrix_size, **kwargs
    )
    return _among_all(matrix, params, trainable)


def standard_errors(
    objective: Callable, params: PyTree, *, trainable: Trainable = None, **kwargs: Any
) -> PyTree:
    """The roots of the diagonal of `covariance`, in the shape of the parameters.

    It takes the same arguments. Frozen entries get zero.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> mean = krylax.LeastSquares(lambda p, y: p["mean"] - y)
        >>> errors = krylax.standard_errors(mean, {"mean": 2.0}, batch=jnp.array([0.0, 4.0]))
        >>> round(float(errors["mean"]), 3)
        2.0
    """
    params, trainable = parameters.as_start(params, trainable)
    errors = _estimate(_errors, objective, params, trainable, **kwargs)
    return ParameterSpace(params, trainable).fill(
        errors, lambda leaf: jnp.zeros(jnp.shape(leaf)) if _is_counted(leaf) else None
    )
