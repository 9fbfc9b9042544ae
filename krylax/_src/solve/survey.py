"""What the quadratic model at a point says is left to do, in terms that are free of units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import lazy, sharding, tree
from krylax._src.curvature import products
from krylax._src.curvature.problem import Problem
from krylax._src.linalg import cg, dense
from krylax._src.preconditioners import diagonal
from krylax._src.status import Status
from krylax._src.tree import Operator, PyTree

DENSE_LIMIT = 256
SHORT = 0.02  # of a parameter's size
_CG_ITERATIONS = (500, 10_000)
_PROBE_ITERATIONS = 50


class Tolerance(NamedTuple):
    """The tolerances, and the start, which gives a scale to a solution that is zero."""

    rtol: Array
    atol: Array
    first_point: PyTree
    first_value: Array


class Flatness(NamedTuple):
    """Where the loss hardly curves."""

    diagonal: PyTree  # the Hessian's, or an estimate of it
    scale: Array | None  # D, which balances the Hessian; only up to `DENSE_LIMIT` parameters
    directions: Array | None  # the eigenvectors of D⁻¹HD⁻¹ that have next to no curvature, or zero


class Survey(NamedTuple):
    step: PyTree  # Newton's, in the directions that have curvature
    step_is_small: Array
    reach: Array  # the step's largest part, as a share of the size of what it moves
    own_reach: Array  # the same, where the start lends no size
    gain: Array  # the decrease that it promises
    flat_slope: Array  # the slope along the other directions, times the size of the parameters
    downturn: Array  # the decrease that negative curvature promises over a long step
    downhill: PyTree  # that step, of either sign
    stiffness: Array  # the root of Σ |Hᵢᵢ| xᵢ²: how much rounding the parameters matters
    flatness: Flatness


def no_flatness(point: PyTree) -> Flatness:
    if (size := tree.size(point)) > DENSE_LIMIT:
        return Flatness(tree.zeros_like(point), None, None)
    blank = jnp.zeros_like(dense.flatten(point))
    return Flatness(tree.zeros_like(point), blank, blank[None].repeat(size, axis=0))


def _restricted_hessian(problem: Problem, point: PyTree, free: PyTree, kind: str) -> Operator:
    product = products.operator(problem, point, kind)
    if free is None:
        return product
    return lambda vector: tree.masked(free, product(tree.masked(free, vector)))


def _dense_hessian(problem: Problem, point: PyTree, free: PyTree) -> tuple[Array, Array]:
    """The matrix and its relative error. Where it is not finite, the gradient's differences are."""

    def build(kind: str) -> Array:
        return dense.symmetric_matrix(_restricted_hessian(problem, point, free, kind), point)

    kind, relative = products.cheapest_hessian(problem)
    matrix, error = build(kind), tree.scalar(relative, point)
    if kind == "finite_difference":
        return matrix, error
    coarse = tree.scalar(tree.eps(point) ** (2 / 3), point)
    broken = ~jnp.isfinite(jnp.sum(0 * matrix))
    return lazy.when(broken, lambda: (build("finite_difference"), coarse), (matrix, error))


def _dense(
    problem: Problem, point: PyTree, gradient: PyTree, free: PyTree, tolerance: Tolerance
) -> Survey:
    (x, unflatten), start = sharding.ravel(point), dense.flatten(tolerance.first_point)
    matrix, error = _dense_hessian(problem, point, free)
    curvatures = jnp.abs(jnp.diagonal(matrix))
    if free is not None:
        matrix, x = (
            dense.restricted(matrix, dense.flatten(free)),
            jnp.where(dense.flatten(free), x, 0),
        )
    scale, values, vectors = dense.balanced_eigh(matrix)
    slopes = tree.matmul(dense.flatten(gradient) / scale, vectors)
    top = jnp.max(jnp.abs(values))
    curved = jnp.abs(values) > 4 * error * len(x) ** 0.5 * top
    lengths = jnp.where(curved, slopes / jnp.abs(values), 0)
    size = tree.norm(scale * x)
    floor = tolerance.rtol * jnp.maximum(size / scale, jnp.abs(start))
    allowed = tolerance.atol + tolerance.rtol * jnp.maximum(jnp.abs(x), floor)
    long_step = jnp.maximum(tree.norm(x), 1) / tree.norm(vectors[:, 0] / scale)
    flat = tree.norm(jnp.where(curved, 0, slopes))
    step = -tree.matmul(vectors, lengths) / scale
    # A parameter at zero borrows a size from the others.
    borrowed = jnp.minimum(size / scale, jnp.max(jnp.maximum(jnp.abs(x), jnp.abs(start))))
    own_sizes = jnp.maximum(jnp.abs(x), borrowed)
    weak = jnp.abs(values) <= jnp.sqrt(error) * top
    return Survey(
        step=unflatten(step),
        step_is_small=jnp.all(jnp.abs(step) <= allowed),
        reach=tree.max_abs(tree.divide(step, jnp.maximum(own_sizes, jnp.abs(start)))),
        own_reach=tree.max_abs(tree.divide(step, own_sizes, jnp.inf)),
        gain=0.5 * tree.dot(slopes, lengths) + 0 * top,
        flat_slope=flat * jnp.where(size > 0, size, jnp.max(scale)),
        downturn=jnp.where(values[0] < -(error**0.5) * top, -values[0] * long_step * long_step, 0),
        downhill=unflatten(long_step * vectors[:, 0] / scale),
        stiffness=tree.norm(jnp.sqrt(curvatures) * x),
        flatness=Flatness(unflatten(curvatures), scale, jnp.where(weak[None, :], vectors, 0)),
    )


def _matrix_free(
    problem: Problem, point: PyTree, gradient: PyTree, free: PyTree, tolerance: Tolerance
) -> Survey:
    kind, error = products.cheapest_hessian(problem)
    product = _restricted_hessian(problem, point, free, kind)
    # Each leaf is scaled by its typical curvature, so that a stiff one cannot hide the others.
    typical = dense.usable_scale(diagonal.by_leaf(product, point))
    solved, _ = cg.solve(
        product,
        tree.scale(-1, gradient),
        max_iterations=min(max(2 * tree.size(point), _CG_ITERATIONS[0]), _CG_ITERATIONS[1]),
        rtol=error**0.5,
        preconditioner=lambda vector: tree.leafwise(jnp.min(typical) / typical, vector),
    )
    size, moves = tree.norm(point), tree.leaf_sizes(solved.x)
    now, first = tree.leaf_sizes(point), tree.leaf_sizes(tolerance.first_point)
    largest = tree.max_abs((now, first))
    allowed = tolerance.atol + tolerance.rtol * jnp.maximum(now, tolerance.rtol * largest)
    own_sizes = jnp.maximum(now, SHORT * largest)
    flat = jnp.abs(tree.dot(gradient, tree.normalize(solved.direction)[0]))
    flat = jnp.where(solved.status == Status.NEGATIVE_CURVATURE, flat, 0)
    downhill, negative, _ = cg.find_negative_curvature(product, point, _PROBE_ITERATIONS, free)
    signs = tree.random_like(jax.random.key(0), point, jax.random.rademacher)
    probe = tree.normalize(tree.multiply(signs, point))[0]
    image = product(probe)
    curvatures = jax.tree.map(lambda y, v: jnp.abs(tree.divide(y, v, jnp.inf)), image, probe)
    return Survey(
        step=solved.x,
        step_is_small=jnp.all(moves <= allowed),
        reach=tree.max_abs(tree.divide(moves, jnp.maximum(own_sizes, first))),
        own_reach=tree.max_abs(tree.divide(moves, own_sizes, jnp.inf)),
        gain=jnp.where(solved.status == Status.NONFINITE, jnp.nan, solved.decrease),
        flat_slope=flat * jnp.where(size > 0, size, 1),
        downturn=-negative * jnp.maximum(size, 1) ** 2,
        downhill=tree.scale(jnp.maximum(size, 1), downhill),
        stiffness=size * jnp.sqrt(jnp.abs(tree.dot(probe, image))),
        flatness=Flatness(curvatures, None, None),
    )


def survey(
    problem: Problem, point: PyTree, gradient: PyTree, tolerance: Tolerance, cornered: Array
) -> Survey:
    """Leaves out the entries that the gradient presses against a bound.

    If `cornered`, it also leaves out those that rest on a bound with no gradient at all.
    """
    free = None
    if (box := problem.space.box) is not None:
        free = box.free(point, gradient, cornered)
        gradient = tree.masked(free, gradient)
    method = _dense if tree.size(point) <= DENSE_LIMIT else _matrix_free
    found = method(problem, point, gradient, free, tolerance)
    if free is None:
        return found
    stiff = jax.tree.map(lambda f, d: jnp.where(f, d, jnp.inf), free, found.flatness.diagonal)
    return found._replace(flatness=found.flatness._replace(diagonal=stiff))
