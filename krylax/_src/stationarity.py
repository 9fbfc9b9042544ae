"""Whether a point is a minimum, judged by the true Hessian and free of units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import sharding, tree
from krylax._src.curvature.problem import Problem
from krylax._src.linalg import cg, dense
from krylax._src.status import Status
from krylax._src.tree import Operator, PyTree

DENSE_LIMIT = 256
_CG_ITERATIONS = 500
_PROBE_ITERATIONS = 50
_SHORT = 0.02  # of a parameter's size
_MARGIN = 10  # between the rounding error that we estimate and the one that we allow


class Tolerance(NamedTuple):
    """The tolerances, and the start, which gives a scale to a solution that is zero."""

    rtol: Array
    atol: Array
    first_point: PyTree
    first_value: Array


class _Survey(NamedTuple):
    """What the quadratic model says is left to do."""

    step: PyTree  # Newton's, in the directions that have curvature
    step_is_small: Array
    reach: Array  # the step's largest part, as a share of the size of what it moves
    gain: Array  # the decrease that it promises
    flat_slope: Array  # the slope along the other directions, times the size of the parameters
    downturn: Array  # the decrease that negative curvature promises over a long step
    stiffness: Array  # the root of Σ |Hᵢᵢ| xᵢ²: how much rounding the parameters matters


def _hessian(problem: Problem, point: PyTree) -> tuple[Operator, float]:
    """Its product, and that product's relative error."""
    eps = tree.eps(point)
    try:
        jax.eval_shape(lambda: problem.curvature(point, "hessian")(point))
    except (TypeError, ValueError, NotImplementedError):  # It can be differentiated only once.
        return problem.curvature(point, "finite_difference"), eps ** (2 / 3)
    return problem.curvature(point, "hessian"), eps


def _dense(
    product: Operator, error: float, point: PyTree, gradient: PyTree, tolerance: Tolerance
) -> _Survey:
    (x, unflatten), start = sharding.ravel(point), dense.flatten(tolerance.first_point)
    matrix = dense.symmetric_matrix(product, point)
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
    borrowed = jnp.minimum(size / scale, tree.max_abs((x, start)))
    sizes = jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(start)), borrowed)
    return _Survey(
        step=unflatten(step),
        step_is_small=jnp.all(jnp.abs(step) <= allowed),
        reach=tree.max_abs(tree.divide(step, sizes)),
        gain=0.5 * tree.dot(slopes, lengths) + 0 * top,
        flat_slope=flat * jnp.where(size > 0, size, jnp.max(scale)),
        downturn=jnp.where(values[0] < -(error**0.5) * top, -values[0] * long_step * long_step, 0),
        stiffness=tree.norm(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))) * x),
    )


def _matrix_free(
    product: Operator, error: float, point: PyTree, gradient: PyTree, tolerance: Tolerance
) -> _Survey:
    signs = tree.random_like(jax.random.key(0), point, jax.random.rademacher)

    def by_leaf(vector: PyTree) -> Array:
        return jnp.stack([tree.norm(x) / max(x.size, 1) ** 0.5 for x in jax.tree.leaves(vector)])

    # Each leaf is scaled by its typical curvature, so that a stiff one cannot hide the others.
    typical = dense.usable_scale(by_leaf(product(signs)))
    weights = jax.tree.unflatten(jax.tree.structure(point), list(jnp.min(typical) / typical))
    solved, _ = cg.solve(
        product,
        tree.scale(-1, gradient),
        max_iterations=_CG_ITERATIONS,
        rtol=error**0.5,
        preconditioner=lambda vector: tree.multiply(weights, vector),
    )
    size, now, first = tree.norm(point), by_leaf(point), by_leaf(tolerance.first_point)
    largest = tree.max_abs((now, first))
    allowed = tolerance.atol + tolerance.rtol * jnp.maximum(now, tolerance.rtol * largest)
    sizes = jnp.maximum(jnp.maximum(now, first), _SHORT * largest)
    flat = jnp.abs(tree.dot(gradient, tree.normalize(solved.direction)[0]))
    flat = jnp.where(solved.status == Status.NEGATIVE_CURVATURE, flat, 0)
    _, negative, _ = cg.find_negative_curvature(product, point, _PROBE_ITERATIONS)
    probe = tree.normalize(tree.multiply(signs, point))[0]
    return _Survey(
        step=solved.x,
        step_is_small=jnp.all(by_leaf(solved.x) <= allowed),
        reach=tree.max_abs(tree.divide(by_leaf(solved.x), sizes)),
        gain=jnp.where(solved.status == Status.NONFINITE, jnp.nan, solved.decrease),
        flat_slope=flat * jnp.where(size > 0, size, 1),
        downturn=-negative * jnp.maximum(size, 1) ** 2,
        stiffness=size * jnp.sqrt(jnp.abs(tree.dot(probe, product(probe)))),
    )


def examine(
    problem: Problem, point: PyTree, value: Array, gradient: PyTree, tolerance: Tolerance
) -> tuple[Array, Array]:
    """Whether the point is stationary, and whether the loss curves downwards there.

    It is stationary if a Newton step would change no parameter by more than the tolerance, or
    would be short and lower the loss by no more than rounding error.
    """
    product, error = _hessian(problem, point)
    survey = _dense if tree.size(point) <= DENSE_LIMIT else _matrix_free
    left = survey(product, error, point, gradient, tolerance)
    eps, magnitude = problem.space.eps, jnp.abs(value)
    # Rounding of the loss, of the model's outputs, and of the parameters.
    jitter = eps * left.stiffness
    noise = _MARGIN * (eps * magnitude + jnp.sqrt(2 * magnitude) * jitter + jitter**2)
    # A loss that has all but vanished sits in a degenerate minimum, like that of x⁴.
    negligible = eps * jnp.abs(tolerance.first_value)
    vanished = magnitude <= negligible
    level = (left.flat_slope <= noise) | (
        vanished & (left.flat_slope <= _MARGIN**2 * jitter * left.stiffness)
    )
    lost_in_noise = (left.gain <= noise) & (left.reach <= jnp.maximum(_SHORT, tolerance.rtol))
    stationary = level & (left.step_is_small | lost_in_noise) & jnp.isfinite(left.gain)
    # Past an inflection, like that of x³, the loss falls although no curvature says so.
    beyond = tree.add_scaled(point, tree.divide(_SHORT, left.reach), left.step)
    falls_on = value - problem.value(beyond) > 2 * left.gain + noise
    return stationary, falls_on | (left.downturn > jnp.where(vanished, negligible, 0))
