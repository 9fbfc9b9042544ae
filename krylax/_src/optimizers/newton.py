"""Dense Newton, safeguarded on indefinite and singular curvature."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import sharding, tree, validation
from krylax._src.control import acceptance
from krylax._src.control.acceptance import Proposal
from krylax._src.curvature.local_model import LocalModel
from krylax._src.curvature.parameters import Trainable
from krylax._src.curvature.replicas import AxisName
from krylax._src.linalg import dense
from krylax._src.optimizers.base import LearningRate, Optimizer, Outcome, optimizer
from krylax._src.tree import PyTree


def newton(
    *,
    max_matrix_size: int | None = None,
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
        learning_rate: A number or schedule that scales the step.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> saddle = lambda w: w[0] ** 2 + (w[1] ** 2 - 1) ** 2
        >>> abs(krylax.minimize(saddle, jnp.zeros(2), krylax.newton()).params).round(3).tolist()
        [0.0, 1.0]
    """
    validation.positive("max_matrix_size", max_matrix_size)

    def step(model: LocalModel, memory: PyTree, rate: Array) -> Outcome:
        gradient, unflatten = sharding.ravel(model.gradient)
        size, eps = gradient.size, tree.eps(gradient)
        dense.require_small(size, size, max_matrix_size, "`hessian_free()`")
        scale, values, vectors = dense.balanced_eigh(
            dense.symmetric_matrix(model.product, model.point)
        )
        slopes = -tree.matmul(gradient / scale, vectors)
        # The length, along each eigenvector, of a step as long as the fallback.
        limits = model.fallback_length / jax.vmap(tree.norm)(vectors.T / scale[None, :])
        top = jnp.max(jnp.abs(values))
        floor = 4 * eps * size**0.5 * top
        lengths = tree.divide(jnp.abs(slopes), jnp.maximum(jnp.abs(values), floor), jnp.inf)
        lengths = jnp.where(values > floor, lengths, jnp.minimum(lengths, limits))
        # In a null space, a slope at the level of rounding is no reason to move.
        lengths = jnp.where(
            (values <= floor) & (jnp.abs(slopes) <= 10 * eps * tree.norm(slopes)), 0, lengths
        )
        stuck = (values[0] < -(eps**0.5) * top) & (lengths[0] <= 0.01 * tree.norm(lengths))
        lengths = lengths.at[0].set(
            jnp.where(
                stuck, jnp.where(lengths[0] > 0, 0.01 * tree.norm(lengths), limits[0]), lengths[0]
            )
        )
        z = jnp.where(slopes < 0, -lengths, lengths)
        proposal = Proposal(
            unflatten(tree.matmul(vectors, z) / scale), tree.dot(slopes, z), tree.dot(values * z, z)
        )
        return Outcome(acceptance.judge(model, proposal, rate), products=size)

    return optimizer(
        step,
        learning_rate=learning_rate,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
    )
