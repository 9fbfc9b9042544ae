"""The user's parameters as one flat vector, which is what the solvers work on."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src.core import sharding, validation
from krylax._src.core.arrays import mode, xp
from krylax._src.core.tree import PyTree
from krylax._src.linalg import dense
from krylax._src.objectives import box, parameters
from krylax._src.objectives.box import Box
from krylax._src.objectives.parameters import ParameterSpace, Trainable


class Layout:
    """Which leaves move, and where each lies in the vector. It holds none of their values.

    Attributes:
        dtype: The widest among those leaves, and at least float32.
    """

    def __init__(self, params: PyTree, trainable: Trainable):
        self.structure: Any = jax.tree.structure(params)
        self.flags = parameters.start_flags(params, trainable)
        self.dtypes = [parameters.start_dtype(leaf) for leaf in self.trained(params)]
        self.shapes = [np.shape(leaf) for leaf in self.trained(params)]
        self._ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        self.size = self._ends[-1]
        if not self.size or any(dtype is None for dtype in self.dtypes):
            ParameterSpace(*parameters.as_start(params, trainable))  # It names the fault.
        self.dtype = max(self.dtypes, key=lambda dtype: dtype.itemsize)

    @property
    def mask(self) -> PyTree:
        return jax.tree.unflatten(self.structure, self.flags)

    @property
    def key(self) -> tuple:
        return self.structure, *map(tuple, (self.flags, self.dtypes, self.shapes))

    def trained(self, like_params: PyTree) -> list:
        return list(itertools.compress(jax.tree.leaves(like_params), self.flags))

    def frozen(self, params: PyTree) -> list:
        return [x for x, flag in zip(jax.tree.leaves(params), self.flags, strict=True) if not flag]

    def flatten(self, leaves: list) -> Array:
        """From the trained leaves, or from what broadcasts to them."""
        leaves = [xp.asarray(x, dtype) for x, dtype in zip(leaves, self.dtypes, strict=True)]
        leaves = leaves if mode.is_host else sharding.replicated(leaves)
        parts = zip(leaves, self.shapes, strict=True)
        flat = [(x if x.shape == s else xp.broadcast_to(x, s)).ravel() for x, s in parts]
        return xp.concatenate(flat, dtype=float if mode.is_host else self.dtype)

    def leaves(self, point: Array) -> list:
        parts = zip(itertools.pairwise(self._ends), self.shapes, self.dtypes, strict=True)
        return [point[i:j].reshape(shape).astype(dtype) for (i, j), shape, dtype in parts]

    def joined(self, trained: list, frozen: list) -> PyTree:
        sources = iter(frozen), iter(trained)
        return jax.tree.unflatten(self.structure, [next(sources[flag]) for flag in self.flags])

    def box(self, bounds: Any, params: PyTree) -> Box | None:
        if bounds is None:
            return None
        return Box(*map(self.flatten, box.sides(bounds, params, self.flags)))


class FlatSpace(ParameterSpace):
    """The space of a `Problem` whose vectors are flat."""

    def __init__(self, layout: Layout, point: Array, frozen: list, bounds: Box | None = None):
        self._layout, self._frozen, self.point, self.box = layout, frozen, point, bounds
        self.dtype, self._flags = layout.dtype, layout.flags
        self._leaves = jax.tree.leaves(self.params(point))
        self.products_at_once = dense.COLUMNS_AT_ONCE
        self.eps = max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes)

    def trained(self, vector: Array) -> Array:
        return vector

    def params(self, point: Array) -> PyTree:
        return self._layout.joined(self._layout.leaves(point), self._frozen)


def placed_like(leaves: list, given: list) -> list:
    """As JAX arrays, each where the user had put the leaf that it replaces."""
    if not all(map(validation.known, leaves)):
        pairs = zip(leaves, given, strict=True)
        return [sharding.like(x, y) if isinstance(y, Array) else x for x, y in pairs]
    places = [y.sharding if getattr(y, "committed", False) else None for y in given]
    return jax.device_put(leaves, places)
