"""The unit in which `whitened_descent` moves each layer.

It starts from the size of the layer's own weights, and so follows any rescaling of them. It is
then shifted part of the way to the unit at which all layers change the model's outputs alike.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src import tree
from krylax._src.preconditioners.matrices import Stacks

_LEAST_SHARE = 0.25  # of a layer's first size; with none it could never pass through zero
_VECTOR_SHARE = 0.2  # A bias moves all examples alike, so it is stiffer than its size suggests.
_VECTOR_EFFECT = 0.3  # of a kernel's
_SHIFT = (1 / 3, 3)  # Evening out all the way starves the last layer of a deep sigmoid network.


def _mean_log(marks: np.ndarray, values: Array, otherwise: Array | float) -> Array:
    """For each row of `marks`, over the marked values that are positive."""
    counted = marks & (values > 0)[None, :]
    total = jnp.sum(jnp.where(counted, jnp.log(values)[None, :], 0), axis=1)
    return tree.divide(total, jnp.sum(counted, axis=1, dtype=values.dtype), otherwise)


def _leading(stacks: Stacks) -> np.ndarray:
    """The kernels, or all layers if there are none."""
    is_kernel = stacks.by_kind(lambda kind: kind.is_kernel)
    return is_kernel | ~is_kernel.any()


def floors(stacks: Stacks, sizes: Array) -> Array:
    """The least size of each layer. Biases, and kernels that start at zero, borrow one.

    They take it from the gain of their module, or failing that of the model. A kernel's gain, its
    size times the root of its rows, is about one under the usual initializations.
    """
    is_kernel = stacks.by_kind(lambda kind: kind.is_kernel)
    fans = jnp.asarray(stacks.by_kind(lambda k: k.rows**0.5 if k.is_kernel else 1), sizes.dtype)
    module = np.array([np.isin(stacks.leaf_of, stacks.modules[leaf]) for leaf in stacks.leaf_of])
    module &= is_kernel | ~(module & is_kernel).any(axis=1, keepdims=True)
    of_model = _mean_log(_leading(stacks)[None, :], sizes * fans, 0.0)
    gains = jnp.exp(_mean_log(module, sizes * fans, of_model))
    return jnp.where(is_kernel & (sizes > 0), _LEAST_SHARE * sizes, gains / fans)


def _tempered(stacks: Stacks, sizes: Array, floors: Array) -> Array:
    """A kernel's growth counts by its root: steps in proportion to it would compound it."""
    first = jnp.where(stacks.by_kind(lambda kind: kind.is_kernel), floors / _LEAST_SHARE, sizes)
    return jnp.maximum(jnp.minimum(sizes, jnp.sqrt(first) * jnp.sqrt(sizes)), floors)


def units(
    stacks: Stacks, sizes: Array, floors: Array, gradient_sizes: Array, *, evened: Array
) -> Array:
    """A whitened step changes the outputs in proportion to the norm of the layer's gradient.

    Do not have the layers `evened` while the weights must grow: that favours saturated ones.
    """
    leading, sizes = _leading(stacks), _tempered(stacks, sizes, floors)
    natural = jnp.where(leading, sizes, _VECTOR_SHARE * sizes)
    roots = jnp.asarray(stacks.by_kind(lambda k: (k.rows * k.columns) ** 0.5), sizes.dtype)
    effects = natural * gradient_sizes * roots
    typical = jnp.exp(_mean_log(leading[None, :], effects, 0.0))
    shortfall = tree.divide(jnp.where(leading, typical, _VECTOR_EFFECT * typical), effects, 1.0)
    return natural * jnp.where(evened, jnp.clip(jnp.sqrt(shortfall), *_SHIFT), 1)
