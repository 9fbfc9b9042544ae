"""scipy's robust losses ρ(z) of a squared residual z, under its names."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from krylax._src import tree


class RobustLoss(NamedTuple):
    ratio: Callable[[Array], Array]  # ρ(z) / z
    curvature: Callable[[Array], Array]  # ρ' + 2zρ'', the second derivative of ½ ρ(r²) by r


def _huber(z: Array) -> Array:
    root = jnp.sqrt(jnp.where(z > 1, z, 1))
    return jnp.where(z > 1, (2 - 1 / root) / root, 1)


def _over_z(function: Callable[[Array], Array], series: Callable[[Array], Array]) -> Callable:
    """Near zero the quotient's derivatives lose all their digits, and its series takes over."""

    def ratio(z: Array) -> Array:
        is_small = z < tree.eps(z) ** 0.25
        small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
        return jnp.where(is_small, series(small), function(large) / large)

    return ratio


LOSSES = {
    "huber": RobustLoss(_huber, lambda z: (z <= 1).astype(z.dtype)),
    "soft_l1": RobustLoss(lambda z: 2 / (1 + jnp.sqrt(1 + z)), lambda z: (1 + z) ** -1.5),
    "cauchy": RobustLoss(
        _over_z(jnp.log1p, lambda z: 1 - z / 2 + z**2 / 3 - z**3 / 4),
        lambda z: (1 - z) / (1 + z) ** 2,
    ),
    "arctan": RobustLoss(
        _over_z(jnp.arctan, lambda z: 1 - z**2 / 3), lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2
    ),
}
