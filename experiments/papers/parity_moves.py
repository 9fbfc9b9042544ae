"""A way out of parity's local minima: move a hidden unit to the patterns that are still wrong.

This is our own remedy, not the paper's. It keeps the paper's network and loss.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from experiments.problems.parity import DECIDED, Parity

_STEEPNESS = 1.5
_HEIGHTS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
_RIDGE = 1e-5


def _without(unit: Array, features: Array, weights: Array) -> Array:
    """Output weights with which the other units stand in for this one, by least squares."""
    gram = features.T @ features / len(features) + _RIDGE * jnp.eye(len(weights))
    column = jnp.linalg.solve(gram, jnp.eye(len(weights))[unit])
    return weights - weights[unit] * column / column[unit]


def _towards(key: Array, x: Array, wrong: Array) -> Array:
    """The corner of the cube in the middle of one cluster of wrong patterns."""
    corner = x[jax.random.categorical(key, jnp.where(wrong, 0, -jnp.inf))]
    for _ in range(3):
        nearness = wrong * jnp.maximum(x @ corner, 0) ** 2
        corner = jnp.where(nearness @ x >= 0, 1, -1).astype(x.dtype)
    return corner


def move_a_unit(problem: Parity, params: Any, data: dict[str, Array], key: Array) -> Any:
    """Turns a random unit into the step, around one corner, that mends the most."""
    hidden, output = params["params"].values()
    x, y, (first, second) = data["x"], data["y"], jax.random.split(key)
    drive = problem.drive(params, data)
    corner = _towards(first, x, jnp.abs(jnp.tanh(drive) - y) > 1 - DECIDED)
    cuts, heights = jnp.arange(1, len(corner), 2, dtype=x.dtype), jnp.array(_HEIGHTS, x.dtype)
    choices = jnp.stack(jnp.meshgrid(cuts, jnp.append(heights, -heights)), -1).reshape(-1, 2)
    overlap = x @ corner

    def loss(choice: Array) -> Array:
        step = choice[1] * (1 + jnp.tanh(_STEEPNESS * (overlap - choice[0])))
        return jnp.sum((jnp.tanh(drive + step) - y) ** 2)

    cut, height = choices[jnp.argmin(jax.lax.map(loss, choices))]
    unit = jax.random.randint(second, (), 0, len(hidden["bias"]))
    features = jnp.tanh(x @ hidden["kernel"] + hidden["bias"])
    features = jnp.pad(features, ((0, 0), (0, 1)), constant_values=1)
    weights = _without(unit, features, jnp.append(output["kernel"], output["bias"]))
    hidden = {
        "kernel": hidden["kernel"].at[:, unit].set(_STEEPNESS * corner),
        "bias": hidden["bias"].at[unit].set(-_STEEPNESS * cut),
    }
    output = {"kernel": weights[:-1, None].at[unit].set(height), "bias": weights[-1:] + height}
    return {"params": dict(zip(params["params"], (hidden, output), strict=True))}
