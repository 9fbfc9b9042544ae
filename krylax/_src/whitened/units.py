"""The unit s / κ of each layer: how far its weights move at a rate of one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src.core import tree
from krylax._src.whitened.matrices import Stacks, across

_LEAST = 0.35  # over the shorter side, so that a layer can leave zero; more would wreck a SIREN
_THINNEST = 16  # the least that counts as that side; a bias would otherwise outweigh its matrix
_LARGEST = 0.25  # A first size beyond this is an offset, a mask or a physical unit.
_MASK, _HUGE = 100, 1e12  # beyond which an entry is a mask: without a gradient, and with one
_POOLING = 5  # the most by which a layer's unit exceeds its own size, as a factor


class Sizes(NamedTuple):
    first: Array
    last: Array


def units(stacks: Stacks, old: Sizes, weights: list, gradient: list) -> tuple[Array, Array, Sizes]:
    """s = min(v̄, 5 v) for v = min(w₀, ¼) √(w / w₀), the reach w / s, and the sizes w.

    Long steps in proportion to weights that have grown would compound their own noise, so growth
    counts by its root. How a layer is initialized says little of how far it should move, so all
    share the typical size v̄, unless that would swamp their own.
    """
    real = jax.tree.map(lambda w, g: abs(w) < jnp.where(g == 0, _MASK, _HUGE), weights, gradient)
    squares = stacks.means(tree.masked(real, weights), jnp.square)
    least = _LEAST / np.maximum(np.minimum(stacks.rows, stacks.columns), _THINNEST)
    sizes = jnp.sqrt(jnp.maximum(squares, tree.scalar(least**2, squares)))
    # A leap is the user's doing, such as a new mask, and no sign that the layer needs to grow.
    first = jnp.where(sizes > 2 * old.last, sizes, old.first)
    own = jnp.minimum(jnp.minimum(first, _LARGEST) * jnp.sqrt(jnp.maximum(sizes / first, 1)), sizes)
    typical = jnp.exp(jnp.average(jnp.log(own), weights=tree.scalar(stacks.entries, own)))
    unit = jnp.minimum(typical, _POOLING * own)
    return unit, jnp.maximum(sizes / unit, 1), Sizes(first, sizes)


def concentration(stacks: Stacks, direction: list[Array]) -> Array:
    """κ: the size of the lines that a step moves, over its root mean square.

    It is one unless they are few. A batch touches few rows of an embedding, and they would take
    the whole table's step.
    """
    shorter = np.minimum(stacks.rows, stacks.columns)
    fourth_powers = stacks.means([across(x**2) for x in direction], jnp.square)
    return jnp.sqrt(jnp.maximum(fourth_powers / tree.scalar(shorter + 2, fourth_powers), 1))
