"""Dense Newton, safeguarded on indefinite and singular curvature."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from krylax._src.core import arrays, sharding, tree, validation
from krylax._src.core.arrays import xp
from krylax._src.core.replicas import AxisName
from krylax._src.core.tree import PyTree
from krylax._src.linalg import dense, spectrum
from krylax._src.methods.control import acceptance, faces
from krylax._src.methods.control import radius as radius_rules
from krylax._src.methods.control.acceptance import Proposal
from krylax._src.methods.frame import LearningRate, Optimizer, Outcome, optimizer
from krylax._src.objectives.box import Bounds, Box
from krylax._src.objectives.local_model import LocalModel
from krylax._src.objectives.parameters import Trainable

_FIRST_REACH = 10  # times the point's length
_FADING = 0.5  # of the scale, a step


def _saddle_free(matrix: Array, gradient: Array, longest: Array, coarsest: float) -> Proposal:
    """Newton's step with each eigenvalue replaced by its magnitude."""
    eps = tree.eps(gradient)
    found = spectrum.of_matrix(matrix, eps)
    values, slopes = found.curvatures, -found.components(gradient)
    top = xp.max(xp.abs(values))
    # The length, along each eigenvector, of a step as long as `longest`.
    limits = longest / spectrum.column_norms(found.directions / found.scale[:, None])
    # 16-bit activations put the square of their rounding error into a flat direction.
    floor = xp.maximum(spectrum.resolution(eps, gradient.size), coarsest**2) * top
    lengths = tree.divide(xp.abs(slopes), xp.maximum(xp.abs(values), floor), xp.inf)
    lengths = xp.where(values > floor, lengths, xp.minimum(lengths, limits))
    # In a null space, a slope at the level of rounding is no reason to move.
    negligible = xp.abs(slopes) <= 10 * eps * tree.norm(slopes)
    lengths = xp.where((values <= floor) & negligible, 0, lengths)
    least = 0.01 * tree.norm(lengths)
    stuck = (values[0] < -(eps**0.5) * top) & (lengths[0] <= least)
    nudge = xp.where(lengths[0] > 0, least, limits[0])
    lengths = arrays.put(lengths, 0, xp.where(stuck, nudge, lengths[0]))
    z = xp.where(slopes < 0, -lengths, lengths)
    return Proposal(found.combined(z), tree.dot(slopes, z), tree.dot(values * z, z))


def _in_region(matrix: Array, gradient: Array, radius: Array) -> Proposal:
    """The lowest point within a radius, with each eigenvalue replaced by its magnitude."""
    eps = tree.eps(gradient)
    values, vectors = dense.eigh(matrix)
    slopes, top = -tree.matmul(gradient, vectors), xp.max(xp.abs(values))
    floor = 4 * eps * top
    drifts = (xp.abs(values) <= floor) & (xp.abs(slopes) <= 10 * eps * tree.norm(slopes))
    useful, curvatures = xp.where(drifts, 0, slopes), xp.maximum(xp.abs(values), floor)
    z = tree.divide(useful, curvatures + spectrum.shift_for(useful, curvatures, radius))
    stuck = (values[0] < -(eps**0.5) * top) & (xp.abs(z[0]) <= 0.01 * radius)
    z = arrays.put(z, 0, xp.where(stuck, xp.where(slopes[0] < 0, -0.01, 0.01) * radius, z[0]))
    return Proposal(tree.matmul(vectors, z), tree.dot(slopes, z), tree.dot(values * z, z))


def _bounded(
    model: LocalModel,
    solve: Callable[[Array, Array], Proposal],
    matrix: Array,
    gradient: Array,
    scale: ArrayLike = 1.0,
) -> Proposal:
    """`solve(matrix, gradient)`, face by face if there are bounds. The step is times `scale`."""
    if (box := model.problem.space.box) is None:
        return solve(matrix, gradient)
    room = Box(*(scale * dense.flatten(side) for side in box.around(model.point)))

    def on_face(free: Array, slope: Array, _: None) -> tuple[Array, None]:
        step = solve(dense.restricted(matrix, free), slope).step
        # With no slope both ways lead down, and the one that the bounds leave more of is taken.
        ahead, behind = (tree.norm(room.project(way)) for way in (step, -step))
        return xp.where((tree.dot(slope, step) == 0) & (behind > ahead), -step, step), None

    found = faces.descend(room, gradient, lambda v: tree.matmul(matrix, v), on_face)
    return found.proposal(gradient)


def _first_radius(matrix: Array, gradient: Array, point: Array) -> Array:
    """The length of the Cauchy step, unless next to no curvature makes that far too long."""
    unit, slope = tree.normalize(gradient)
    cauchy = tree.divide(slope, xp.abs(tree.dot(unit, tree.matmul(matrix, unit))))
    size = tree.norm(point)
    return xp.where(cauchy > 0, xp.minimum(cauchy, _FIRST_REACH * size), size)


class TrustRegionMemory(NamedTuple):
    next_radius: Array  # zero until the first step sets it
    scale: PyTree  # D, in whose norm ‖Dδ‖ the radius is measured


@dataclasses.dataclass(frozen=True)
class _Newton:
    max_matrix_size: Any
    trust_region: bool

    def init(self, point: PyTree) -> PyTree:
        blank = TrustRegionMemory(tree.scalar(0, point), tree.zeros_like(point))
        return blank if self.trust_region else ()

    def step(self, model: LocalModel, memory: Any, rate: Array) -> Outcome:
        gradient, unflatten = sharding.ravel(model.gradient)
        dense.require_small(gradient.size, gradient.size, self.max_matrix_size, "`hessian_free()`")
        matrix = model.matrix()
        if self.trust_region:
            return _step_in_region(model, matrix, memory, rate)
        solve = functools.partial(
            _saddle_free, longest=model.fallback_length, coarsest=model.problem.space.eps
        )
        proposal = _bounded(model, solve, matrix, gradient)
        proposal = proposal._replace(step=unflatten(proposal.step))
        return Outcome(acceptance.backtrack(model, proposal, rate), products=gradient.size)


def _step_in_region(
    model: LocalModel, matrix: Array, memory: TrustRegionMemory, rate: Array
) -> Outcome:
    gradient, unflatten = sharding.ravel(model.gradient)
    scale = xp.maximum(dense.balance(matrix), _FADING * dense.flatten(memory.scale))
    matrix, gradient = dense.rescaled(matrix, scale), gradient / scale
    sizes = scale * xp.maximum(xp.abs(dense.flatten(model.point)), 1)
    radius = memory.next_radius
    radius = xp.where(radius > 0, radius, _first_radius(matrix, gradient, sizes))
    solve = functools.partial(_in_region, radius=radius)
    proposal = _bounded(model, solve, matrix, gradient, scale)
    length = tree.norm(proposal.step)
    verdict = acceptance.backtrack(
        model, proposal._replace(step=unflatten(proposal.step / scale)), rate
    )
    following = radius_rules.next_radius(radius, length, length > 0.9 * radius, verdict, None)
    memory = TrustRegionMemory(following, unflatten(scale))
    return Outcome(verdict, memory, gradient.size, radius=radius)


def newton(
    *,
    trust_region: bool = False,
    max_matrix_size: int | None = None,
    bounds: Bounds = None,
    learning_rate: LearningRate = 1.0,
    value_fn: Callable | None = None,
    curvature: str | None = None,
    trainable: Trainable = None,
    axis_name: AxisName = None,
) -> Optimizer:
    """Solves Cδ = -g with the dense curvature matrix, and backtracks until the loss falls.

    Where C is positive definite this is the plain Newton step. Otherwise each eigenvalue is
    replaced by its magnitude, and the most negative direction is followed even where the
    gradient has no part in it, so that saddles repel. A step costs one product a parameter and
    an eigendecomposition.

    Args:
        trust_region: Keeps each step within a radius that adapts, in the norm of C's diagonal. It
            takes a few more steps on a quadratic, and is more reliable from a poor start.
        max_matrix_size: The most entries in the matrix; 2²⁶ by default.
        bounds: `(lower, upper)`, as in `krylax.minimize`. Every step stays within them.
        learning_rate: A number or schedule that scales the step.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> saddle = lambda w: w[0] ** 2 + (w[1] ** 2 - 1) ** 2
        >>> abs(krylax.minimize(saddle, jnp.zeros(2), krylax.newton()).params).round(3).tolist()
        [0.0, 1.0]
    """
    validation.positive("max_matrix_size", max_matrix_size)
    validation.flags(trust_region=trust_region)

    method = _Newton(max_matrix_size, trust_region)
    return optimizer(
        method.step,
        method.init,
        bounds=bounds,
        takes_bounds=True,
        prepared=("decrease",),
        dense=True,
        learning_rate=learning_rate,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
    )
