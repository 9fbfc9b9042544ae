"""Least-squares problems of Moré, Garbow and Hillstrom, with their published minima."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import exp


class Classic(NamedTuple):
    residuals: Callable[[Array], Array]
    start: Sequence[float]
    minima: Sequence[float] = (0.0,)  # Σ r² at the global minimum, and at known local ones


def rosenbrock(x: Array) -> Array:
    """Any even number of variables, in independent pairs."""
    return jnp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def _jennrich_sampson(x: Array) -> Array:
    i = np.arange(1.0, 11)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def _helical_valley(x: Array) -> Array:
    turn = jnp.arctan(x[1] / x[0]) / (2 * jnp.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def _box(x: Array) -> Array:
    t = 0.1 * np.arange(1, 11)
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def _powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return jnp.array([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _brown_dennis(x: Array) -> Array:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _watson(x: Array) -> Array:
    powers = (np.arange(1, 30)[:, None] / 29) ** np.arange(len(x))
    slope = powers[:, :-1] @ (np.arange(1.0, len(x)) * x[1:])
    return jnp.append(slope - (powers @ x) ** 2 - 1, jnp.array([x[0], x[1] - x[0] ** 2 - 1]))


def _brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def _rank_one(x: Array) -> Array:
    return np.arange(1.0, 11) * (np.arange(1.0, 6) @ x) - 1


PROBLEMS = {
    "Rosenbrock": Classic(rosenbrock, [-1.2, 1]),
    "Freudenstein-Roth": Classic(_freudenstein_roth, [0.5, -2], [0, 48.9842]),
    "Powell badly scaled": Classic(
        lambda x: jnp.array([1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001]), [0, 1]
    ),
    "Brown badly scaled": Classic(
        lambda x: jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1]
    ),
    "Beale": Classic(
        lambda x: jnp.array(
            [y - x[0] * (1 - x[1] ** i) for i, y in enumerate((1.5, 2.25, 2.625), 1)]
        ),
        [1, 1],
    ),
    "Jennrich-Sampson": Classic(_jennrich_sampson, [0.3, 0.4], [124.362]),
    "helical valley": Classic(_helical_valley, [-1, 0, 0]),
    "Box": Classic(_box, [0, 10, 20]),
    "Powell singular": Classic(_powell_singular, [3, -1, 0, 1]),
    "Wood": Classic(_wood, [-3, -1, -3, -1]),
    "Brown-Dennis": Classic(_brown_dennis, [25, 5, -5, -1], [85822.2]),
    "Watson": Classic(_watson, [0] * 9, [1.39976e-6]),
    "penalty I": Classic(
        lambda x: jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25), [1, 2, 3, 4], [2.24997e-5]
    ),
    "Brown almost linear": Classic(_brown_almost_linear, [0.5] * 10, [0, 1]),
    "rank one": Classic(_rank_one, [1] * 5, [90 / 42]),
}
