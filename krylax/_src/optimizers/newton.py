"""Dense Newton, safeguarded on indefinite and singular curvature."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import sharding, tree, validation
from krylax._src.control import acceptance, faces
from krylax._src.control.acceptance import Proposal
from krylax._src.curvature.box import Bounds, Box
from krylax._src.curvature.local_model import LocalModel
from krylax._src.curvature.parameters import Trainable
from krylax._src.curvature.replicas import AxisName
from krylax._src.linalg import dense
from krylax._src.optimizers.base import LearningRate, Optimizer, Outcome, optimizer
from krylax._src.tree import PyTree


def _saddle_free(matrix: Array, gradient: Array, longest: Array) -> Proposal:
    """Newton's step with each eigenvalue replaced by its magnitude."""
    eps = tree.eps(gradient)
    scale, values, vectors = dense.balanced_eigh(matrix)
    slopes = -tree.matmul(gradient / scale, vectors)
    # The length, along each eigenvector, of a step as long as `longest`.
    limits = longest / jax.vmap(tree.norm)(vectors.T / scale[None, :])
    top = jnp.max(jnp.abs(values))
    floor = 4 * eps * gradient.size**0.5 * top
    lengths = tree.divide(jnp.abs(slopes), jnp.maximum(jnp.abs(values), floor), jnp.inf)
    lengths = jnp.where(values > floor, lengths, jnp.minimum(lengths, limits))
    # In a null space, a slope at the level of rounding is no reason to move.
    negligible = jnp.abs(slopes) <= 10 * eps * tree.norm(slopes)
    lengths = jnp.where((values <= floor) & negligible, 0, lengths)
    least = 0.01 * tree.norm(lengths)
    stuck = (values[0] < -(eps**0.5) * top) & (lengths[0] <= least)
    nudge = jnp.where(lengths[0] > 0, least, limits[0])
    lengths = lengths.at[0].set(jnp.where(stuck, nudge, lengths[0]))
    z = jnp.where(slopes < 0, -lengths, lengths)
    return Proposal(tree.matmul(vectors, z) / scale, tree.dot(slopes, z), tree.dot(values * z, z))


def _within(room: Box, matrix: Array, gradient: Array, longest: Array) -> Proposal:
    def on_face(free: Array, slope: Array, _: None) -> tuple[Array, None]:
        step = _saddle_free(dense.restricted(matrix, free), slope, longest).step
        # With no slope both ways lead down, and the one that the bounds leave more of is taken.
        ahead, behind = (tree.norm(room.project(way)) for way in (step, -step))
        return jnp.where((tree.dot(slope, step) == 0) & (behind > ahead), -step, step), None

    found = faces.descend(room, gradient, lambda v: tree.matmul(matrix, v), on_face)
    return found.proposal(gradient)


@dataclasses.dataclass(frozen=True)
class _Newton:
    max_matrix_size: Any

    def step(self, model: LocalModel, memory: PyTree, rate: Array) -> Outcome:
        (gradient, unflatten), box = sharding.ravel(model.gradient), model.problem.space.box
        dense.require_small(gradient.size, gradient.size, self.max_matrix_size, "`hessian_free()`")
        matrix = dense.symmetric_matrix(model.product, model.point)
        if box is None:
            proposal = _saddle_free(matrix, gradient, model.fallback_length)
        else:
            room = Box(*map(dense.flatten, box.around(model.point)))
            proposal = _within(room, matrix, gradient, model.fallback_length)
        proposal = proposal._replace(step=unflatten(proposal.step))
        return Outcome(acceptance.judge(model, proposal, rate), products=gradient.size)


def newton(
    *,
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

    return optimizer(
        _Newton(max_matrix_size).step,
        bounds=bounds,
        takes_bounds=True,
        dense=True,
        learning_rate=learning_rate,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
    )
