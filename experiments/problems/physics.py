"""Standard equations for physics-informed networks, each with a reference solution."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import krylax
from experiments.problems import networks

Field = Callable[[Array], Array]
Points = dict[str, Array]
VISCOSITY, DIFFUSION = 0.01 / np.pi, 1e-4
CANDIDATES = 5  # for each point that is kept
_BIAS_SPREAD = 0.3


def _derivatives(u: Field, point: Array, axis: Array | int) -> tuple[Array, Array]:
    unit = jnp.eye(len(point), dtype=point.dtype)[axis]
    return jax.jvp(lambda point: jax.jvp(u, (point,), (unit,))[1], (point,), (unit,))


def _space_time(key: Array, count: int) -> Array:
    """In [-1, 1] × [0, 1]."""
    return jax.random.uniform(key, (count, 2), minval=jnp.array([-1.0, 0.0]))


def _grid(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(x, t, indexing="ij"), axis=-1).reshape(-1, 2)


def _burgers(u: Field, point: Array) -> Array:
    slope, bend = _derivatives(u, point, 0)
    return _derivatives(u, point, 1)[0] + u(point) * slope - VISCOSITY * bend


def _burgers_edge(key: Array, count: int) -> Array:
    side, (x, t) = jnp.arange(count) % 4, _space_time(key, count).T
    return jnp.stack([jnp.where(side < 2, 2 * side - 1, x), jnp.where(side < 2, t, 0)], axis=1)


@functools.cache
def burgers_reference() -> tuple[np.ndarray, np.ndarray]:
    """Cole and Hopf's formula by the trapezoidal rule, on the grid of `burgers_shock.mat`."""
    points, z = _grid(np.linspace(-1, 1, 256), np.arange(100) / 100), np.linspace(-14, 14, 401)
    feet = np.pi * (points[:, :1] - np.sqrt(4 * VISCOSITY * points[:, 1:]) * z[None])
    weights = np.exp(-np.cos(feet) / (2 * np.pi * VISCOSITY) - z[None] ** 2)
    return points, -np.sum(np.sin(feet) * weights, axis=1) / np.sum(weights, axis=1)


def _allen_cahn(u: Field, point: Array) -> Array:
    value, bend = u(point), _derivatives(u, point, 0)[1]
    return _derivatives(u, point, 1)[0] - DIFFUSION * bend - 5 * value + 5 * value**3


@functools.cache
def allen_cahn_reference(modes: int = 8192, substeps: int = 25) -> tuple[np.ndarray, np.ndarray]:
    """A Fourier solve on the grid of Raissi's `AC.mat`, by Strang splitting with exact parts."""
    x, dt = np.arange(modes) * 2 / modes - 1, 0.005 / substeps
    smoothing = np.exp(-DIFFUSION * (np.pi * np.arange(modes // 2 + 1)) ** 2 * dt)

    def react(u: np.ndarray) -> np.ndarray:
        return u / np.sqrt(u * u + (1 - u * u) * np.exp(-5 * dt))

    states = [x * x * np.cos(np.pi * x)]
    for _ in range(200):
        u = states[-1]
        for _ in range(substeps):
            u = react(np.fft.irfft(smoothing * np.fft.rfft(react(u))))
        states.append(u)
    kept = slice(None, None, modes // 512)
    return _grid(x[kept], np.linspace(0, 1, 201)), np.array(states)[:, kept].T.ravel()


def _cosines(point: Array) -> Array:
    return jnp.sum(jnp.cos(jnp.pi * point), axis=-1)


def _poisson(u: Field, point: Array) -> Array:
    laplacian = jax.vmap(lambda axis: _derivatives(u, point, axis)[1])(jnp.arange(5)).sum()
    return -laplacian - jnp.pi**2 * _cosines(point)


def _cube(key: Array, count: int) -> Array:
    return jax.random.uniform(key, (count, 5))


def _cube_faces(key: Array, count: int) -> Array:
    rows = jnp.arange(count)
    return _cube(key, count).at[rows, rows % 5].set(rows // 5 % 2)


def _poisson_reference() -> tuple[np.ndarray, np.ndarray]:
    points = np.random.default_rng(0).uniform(size=(10_000, 5))
    return points, np.cos(np.pi * points).sum(axis=1)


def _smoothed(key: Array, params: Any) -> Any:
    """Starts from u = 0, with random biases: without them every tanh unit is an odd function."""
    *hidden, last = params["params"].values()
    for layer, own in zip(hidden, jax.random.split(key, len(hidden)), strict=True):
        layer["bias"] = _BIAS_SPREAD * jax.random.normal(own, layer["bias"].shape)
    last["kernel"] = jnp.zeros_like(last["kernel"])
    return params


class Equation(NamedTuple):
    widths: Sequence[int]
    features: Field
    operator: Callable[[Field, Array], Array]
    known: Field  # the solution on the edge
    inside: Callable[[Array, int], Array]
    edge: Callable[[Array, int], Array]
    counts: tuple[int, int]  # of the points inside and on the edge
    reference: Callable[[], tuple[np.ndarray, np.ndarray]]
    edge_weight: float = 100.0
    starts_smooth: bool = False
    microbatch_size: int | None = None

    @property
    def _model(self) -> networks.MLP:
        return networks.MLP((*self.widths, 1), jnp.tanh, dtype=jnp.result_type(float))

    def field(self, params: Any) -> Field:
        return lambda point: jnp.asarray(self._model.apply(params, self.features(point)))[0]

    def init(self, key: Array) -> Any:
        params = self._model.init(key, self.features(self.inside(key, 1)[0]))
        return _smoothed(key, params) if self.starts_smooth else params

    def loss(self) -> krylax.Sum:
        def term(residual: Callable[[Field, Array], Array]) -> krylax.LeastSquares:
            rows = jax.vmap(lambda params, point: residual(self.field(params), point), (None, 0))
            return krylax.LeastSquares(
                rows, reduction="mean", separable=True, microbatch_size=self.microbatch_size
            )

        edge = term(lambda u, point: u(point) - self.known(point))
        return krylax.Sum({"inside": term(self.operator), "edge": edge}, {"edge": self.edge_weight})

    def points(self, key: Array, params: Any) -> Points:
        first, second, third = jax.random.split(key, 3)
        inside, edge = self.counts
        drawn = {
            "inside": self.inside(first, CANDIDATES * inside),
            "edge": self.edge(second, CANDIDATES * edge),
        }
        return krylax.resample(third, self.loss(), params, drawn, {"inside": inside, "edge": edge})

    def error(self, params: Any) -> Array:
        """Relative, in L2."""
        points, exact = self.reference()
        found = jax.vmap(self.field(params))(jnp.asarray(points))
        return jnp.linalg.norm(found - exact) / np.linalg.norm(exact)


EQUATIONS = {
    "burgers": Equation(
        (15,) * 5,
        lambda point: point,
        _burgers,
        lambda point: -jnp.sin(jnp.pi * point[0]) * (point[1] == 0),
        _space_time,
        _burgers_edge,
        (4000, 400),
        burgers_reference,
    ),
    "allen-cahn": Equation(
        (15,) * 5,
        # These features make the solution periodic.
        lambda p: jnp.stack([jnp.cos(jnp.pi * p[0]), jnp.sin(jnp.pi * p[0]), 2 * p[1] - 1]),
        _allen_cahn,
        lambda point: point[0] ** 2 * jnp.cos(jnp.pi * point[0]),
        _space_time,
        lambda key, count: _space_time(key, count).at[:, 1].set(0),
        (3000, 1000),
        allen_cahn_reference,
    ),
    "poisson": Equation(
        (64, 64, 48, 48),
        lambda point: point - 0.5,
        _poisson,
        _cosines,
        _cube,
        _cube_faces,
        (500, 800),
        _poisson_reference,
        edge_weight=1e4,
        starts_smooth=True,
    ),
}
