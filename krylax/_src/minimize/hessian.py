"""The loss's Hessian at a minimum, as the scaled system that differentiates that minimum."""

import functools
from collections.abc import Callable

from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.least_squares.jacobian import Jacobian
from krylax._src.least_squares.sparse_jacobian import SparseJacobian, structure_of
from krylax._src.linalg import dense, scaled, spectrum
from krylax._src.linalg.spectrum import Spectrum
from krylax._src.minimize.examination import SHORT
from krylax._src.objectives import products
from krylax._src.objectives.problem import Problem

_DENSE_LIMIT = 256  # parameters
_MOST_PRECONDITIONED = 500  # iterations of CG, each with a sparse solve


def _matrix(problem: Problem, build: Callable[[str], Array]) -> tuple[Array, Array]:
    """The matrix and its relative error. Where it is not finite, the gradient's differences are."""
    kind, relative = problem.cheapest_hessian()
    matrix = build(kind)
    error, coarse = (tree.scalar(x, matrix) for x in (relative, tree.eps(matrix) ** (2 / 3)))
    if kind == "finite_difference":
        return matrix, error
    broken = ~tree.all_finite(matrix)
    return lazy.when(broken, lambda: (build("finite_difference"), coarse), (matrix, error))


def _of_matrix(problem: Problem, point: Array, gradient: Array, free: Array) -> Spectrum:
    matrix, error = _matrix(problem, lambda kind: products.matrix(problem, point, kind, free))
    roots = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    error = spectrum.error_near_minimum(error, roots, point, gradient, tree.eps(point))
    return spectrum.of_matrix(dense.restricted(matrix, free), error)


def _of_jacobian(problem: Problem, point: Array, gradient: Array, free: Array) -> Spectrum:
    """H = JᵀJ + S, where JᵀJ is never formed, and S is scaled before it could overflow.

    Just off the floor of a curved valley, if only by rounding, S makes the valley look stiff along
    its length. So S is taken after a short Gauss-Newton step onto that floor.
    """
    root, eps = xp.where(free[None, :], Jacobian(problem, point).root(), 0), tree.eps(point)
    scale = dense.usable_scale(norms := spectrum.column_norms(root))
    root = dense.triangular_root(root / scale[None, :], xp.diag((~free).astype(root.dtype)))
    slope, size = gradient / scale, tree.norm(norms * point)
    damping = tree.divide(tree.norm(slope), SHORT * size, xp.inf)
    z = -dense.from_root(root, "qr").factor(damping)(slope)
    z = xp.where(tree.all_finite(z), z, 0)

    def scaled_rest(kind: str) -> Array:
        whole = products.beyond_gauss_newton(problem, point, z / scale, kind)
        times, at_once = products.on_face(whole, free), problem.space.products_at_once
        return dense.symmetric_matrix(lambda v: times(v / scale) / scale, point, at_once)

    # S may be no more than the residuals' rounding, or what is left of the way to the floor.
    left = tree.norm(slope + tree.matmul(tree.matmul(root, z), root))
    doubt = tree.divide(eps * xp.sqrt(2 * xp.abs(problem.value(point))) + left, size)
    rest, error = _matrix(problem, scaled_rest)
    return spectrum.of_root_and_rest(root, rest, error, xp.minimum(doubt, eps), scale)


def _of_products(problem: Problem, point: Array, gradient: Array, free: Array) -> scaled.Iterative:
    """A sparse factor of JᵀJ speeds up CG, but the exact products alone decide the result."""
    (kind, error), most = problem.cheapest_hessian(), min(10 * len(point), 2**30)
    product = products.on_face(products.operator(problem, point, kind), free)
    scale, roots, _ = lazy.stop_gradient(scaled.equilibrated(product, point))
    near = spectrum.error_near_minimum(error, roots, point, gradient, tree.eps(point))
    if not (structure := structure_of(problem)):
        return scaled.Iterative(product, scale, near, most)
    inverse = functools.partial(SparseJacobian(problem, point, structure).inverse, scale, free=free)
    return scaled.Iterative(product, scale, near, min(most, _MOST_PRECONDITIONED), inverse)


def at(problem: Problem, point: Array, gradient: Array, free: Array) -> scaled.System:
    """For the `free` entries. Nothing differentiates through it."""
    point, gradient = lazy.stop_gradient((point, xp.where(free, gradient, 0)))
    if len(point) > _DENSE_LIMIT:
        return _of_products(problem, point, gradient, free)
    # A model that lacks a mode holds a solver, and each further copy of it is slow to compile.
    has_jacobian = (
        problem.is_least_squares
        and problem.cheapest_hessian()[0] == "hessian"
        and Jacobian(problem, point).rows_at_once * len(point) <= dense.MAX_MATRIX_SIZE
    )
    build = _of_jacobian if has_jacobian else _of_matrix
    return scaled.Dense(lazy.stop_gradient(build(problem, point, gradient, free)))
