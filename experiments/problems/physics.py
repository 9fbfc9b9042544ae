"""Physics-informed networks: 2-32-32-1 on the unit square, with manufactured solutions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import krylax
from experiments.problems import networks

Field = Callable[[Array], Array]
MODEL = networks.MLP((32, 32, 1), jnp.tanh, dtype=jnp.float64)
INTERIOR, BOUNDARY = 832, 192


def _derivatives(u: Field, point: Array, axis: int) -> tuple[Array, Array]:
    def slope(point: Array) -> Array:
        return jax.jvp(u, (point,), (jnp.eye(2)[axis],))[1]

    return jax.jvp(slope, (point,), (jnp.eye(2)[axis],))


def _poisson(u: Field, point: Array) -> Array:
    return -_derivatives(u, point, 0)[1] - _derivatives(u, point, 1)[1]


def _burgers(u: Field, point: Array) -> Array:
    slope, bend = _derivatives(u, point, 0)
    return _derivatives(u, point, 1)[0] + u(point) * slope - 0.1 * bend


def _field(params: Any) -> Field:
    return lambda point: jnp.asarray(MODEL.apply(params, 2 * point - 1))[0]


class Equation(NamedTuple):
    operator: Callable[[Field, Array], Array]
    solution: Field
    sides: int  # that carry data; the fourth is the final time of an evolution

    def points(self) -> dict[str, Array]:
        random = np.random.default_rng(0)
        along, side = random.uniform(size=BOUNDARY), np.arange(BOUNDARY) % self.sides
        x, y = np.where(side < 2, side, along), np.where(side < 2, along, side - 2)
        points = jnp.vstack([random.uniform(size=(INTERIOR, 2)), np.stack([x, y], axis=1)])
        inside = jnp.arange(len(points)) < INTERIOR
        forcing = jax.vmap(lambda point: self.operator(self.solution, point))(points)
        target = jnp.where(inside, forcing, jax.vmap(self.solution)(points))
        return {"point": points, "inside": inside, "target": target}

    def loss(self) -> krylax.LeastSquares:
        def residual(params: Any, row: dict[str, Array]) -> Array:
            u, point = _field(params), row["point"]
            return jnp.where(row["inside"], self.operator(u, point), u(point)) - row["target"]

        return krylax.LeastSquares(jax.vmap(residual, (None, 0)), reduction="mean", separable=True)

    def error(self, params: Any) -> Array:
        """The relative L2 error on a grid."""
        grid = jnp.asarray(np.mgrid[0:1:50j, 0:1:50j].reshape(2, -1).T)
        exact = jax.vmap(self.solution)(grid)
        return jnp.linalg.norm(jax.vmap(_field(params))(grid) - exact) / jnp.linalg.norm(exact)


def init(key: Array) -> Any:
    return MODEL.init(key, jnp.zeros(2))


EQUATIONS = {
    "Poisson": Equation(_poisson, lambda p: jnp.prod(jnp.sin(jnp.pi * p)), 4),
    "Burgers": Equation(_burgers, lambda p: 0.5 - jnp.tanh(5 * (p[0] - 0.5 * p[1] - 0.25)), 3),
}
