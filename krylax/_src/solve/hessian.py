"""The loss's Hessian at a point, as the scaled system that judges and differentiates a minimum."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import lazy, sharding, tree
from krylax._src.curvature import products
from krylax._src.curvature.problem import Problem
from krylax._src.least_squares.jacobian import Jacobian
from krylax._src.linalg import dense, scaled, spectrum
from krylax._src.tree import Operator, PyTree

DENSE_LIMIT = 256  # parameters
SHORT = 0.02  # of a parameter's size


def _on_face(product: Operator, free: PyTree) -> Operator:
    if free is None:
        return product
    return lambda vector: tree.masked(free, product(tree.masked(free, vector)))


def _matrix(
    problem: Problem, point: PyTree, operator: Callable[[str], Operator]
) -> tuple[Array, Array]:
    """The matrix and its relative error. Where it is not finite, the gradient's differences are."""

    def build(kind: str) -> Array:
        return dense.symmetric_matrix(operator(kind), point, problem.space.products_at_once)

    kind, relative = products.cheapest_hessian(problem)
    matrix, error = build(kind), tree.scalar(relative, point)
    if kind == "finite_difference":
        return matrix, error
    coarse = tree.scalar(tree.eps(point) ** (2 / 3), point)
    broken = ~tree.all_finite(matrix)
    return lazy.when(broken, lambda: (build("finite_difference"), coarse), (matrix, error))


def _of_matrix(problem: Problem, point: PyTree, free: PyTree) -> tuple[spectrum.Spectrum, Array]:
    matrix, error = _matrix(
        problem, point, lambda kind: _on_face(products.operator(problem, point, kind), free)
    )
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    if free is not None:
        matrix = dense.restricted(matrix, dense.flatten(free))
    return spectrum.of_matrix(matrix, error), roots


def _onto_valley_floor(root: Array, gradient: Array, size: Array) -> Array:
    """A Gauss-Newton step, damped so that it is short.

    Just off the floor of a curved valley, if only by rounding, S makes the valley look stiff along
    its length. Any point there would pass for a minimum.
    """
    damping = tree.divide(tree.norm(gradient), SHORT * size, jnp.inf)
    solve = dense.from_root(root, "qr").factor(damping)
    step = -solve(gradient)
    step += solve(damping * step)  # This removes most of what the damping held back.
    return jnp.where(tree.all_finite(step), step, 0)


def _of_jacobian(problem: Problem, point: PyTree, free: PyTree) -> tuple[spectrum.Spectrum, Array]:
    """H = JᵀJ + S, where JᵀJ is never formed, and S is scaled before it could overflow."""
    flat, unflatten = sharding.ravel(point)
    is_free = jnp.ones(len(flat), bool) if free is None else dense.flatten(free)
    root = Jacobian(problem, point).root()
    root = root if free is None else jnp.where(is_free[None, :], root, 0)
    norms = spectrum.column_norms(root)
    scale = dense.usable_scale(norms)
    root = root / scale[None, :]
    if free is not None:
        root = dense.triangular_root(root, jnp.diag((~is_free).astype(root.dtype)))
    (value, gradient), size = problem.value_and_gradient(point), tree.norm(norms * flat)
    gradient = jnp.where(is_free, dense.flatten(gradient) / scale, 0)
    scaled_step = _onto_valley_floor(root, gradient, size)
    step = unflatten(scaled_step / scale)

    def scaled_rest(kind: str) -> Operator:
        product = _on_face(products.beyond_gauss_newton(problem, point, step, kind), free)
        divided = functools.partial(tree.multiply, unflatten(1 / scale))
        return lambda vector: divided(product(divided(vector)))

    rest, error = _matrix(problem, point, scaled_rest)
    roots = jnp.hypot(norms, scale * jnp.sqrt(jnp.abs(jnp.diagonal(rest))))
    # S may be no more than the residuals' rounding, or what is left of the way to the floor.
    left = tree.norm(gradient + tree.matmul(tree.matmul(root, scaled_step), root))
    eps = tree.eps(point)
    doubt = jnp.minimum(tree.divide(eps * jnp.sqrt(2 * jnp.abs(value)) + left, size), eps)
    return spectrum.of_root_and_rest(root, rest, error, doubt, scale), roots


def at(problem: Problem, point: PyTree, free: PyTree, max_iterations: int) -> scaled.System:
    """For the `free` entries, or all if that is None. Nothing differentiates through it."""
    size, point = tree.size(point), jax.lax.stop_gradient(point)
    if size > DENSE_LIMIT:
        kind, error = products.cheapest_hessian(problem)
        product = _on_face(products.operator(problem, point, kind), free)
        return scaled.iterative(product, point, error, max_iterations)
    # A model that lacks a mode holds a solver, and each further copy of it is slow to compile.
    has_jacobian = (
        problem.is_least_squares
        and products.cheapest_hessian(problem)[0] == "hessian"
        and Jacobian(problem, point).rows_at_once * size <= dense.MAX_MATRIX_SIZE
    )
    found, roots = jax.lax.stop_gradient(
        (_of_jacobian if has_jacobian else _of_matrix)(problem, point, free)
    )
    unflatten = sharding.ravel(point)[1]
    return scaled.Dense(found, unflatten(roots), unflatten)
