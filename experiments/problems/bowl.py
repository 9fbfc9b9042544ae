"""The modified Hilbert bowl of Schraudolph and Graepel (equations 5 and 17), with w* = 0."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import krylax

DIMENSION = 5
_I, _J = np.indices((DIMENSION, DIMENSION)) + 1
JACOBIAN = np.where((_I % _J == 0) | (_J % _I == 0), 1 / (_I + _J - 1), 0)
LOSS = krylax.LeastSquares(
    lambda w, batch: batch["x"] @ (JACOBIAN.T @ w) + batch["noise"], reduction="mean"
)


def start(key: Array) -> Array:
    return jax.random.normal(key, (DIMENSION,))


def sample(key: Array, rows: int, sigma: float = 0.0) -> dict[str, Array]:
    draws = jax.random.normal(key, (rows, DIMENSION + 1))
    return {"x": draws[:, 1:], "noise": sigma * draws[:, 0]}


def excess(w: Array) -> Array:
    """The expected loss, less that of the optimum."""
    return 0.5 * jnp.sum((JACOBIAN.T @ w) ** 2)
