"""Seeing a pytree as stacks of matrices, one stack for each shape.

Work on a stack is compiled once, however many layers have that shape.
"""

import collections
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src import backend, sharding
from krylax._src.tree import PyTree

Shape = tuple[int, ...]


class Kind(NamedTuple):
    """The shape of one matrix. A bias or a norm's scale has one column, and is no kernel."""

    rows: int
    columns: int
    is_kernel: bool


def _squarest(shape: Shape) -> tuple[int, int]:
    """This joins a kernel's window to its inputs, and attention's heads to their features."""
    return min(
        ((math.prod(shape[:i]), math.prod(shape[i:])) for i in range(1, len(shape))), key=max
    )


def _are_stacked(shapes: list[Shape]) -> bool:
    """`scan` gives every leaf of a block the same leading axis, even the vectors."""
    if len(shapes) < 2 or min(map(len, shapes)) < 2 or max(map(len, shapes)) < 3:
        return False
    return len({shape[0] for shape in shapes}) == 1


def _kind(shape: Shape, beside: list[Shape]) -> Kind:
    # Attention's biases have an axis for the heads, and are the tail of their kernel's shape.
    is_tail = len(beside) == 2 and any(
        len(s) > len(shape) and s[-len(shape) :] == shape for s in beside
    )
    if len(shape) < 2 or is_tail:
        return Kind(math.prod(shape), 1, False)
    return Kind(*_squarest(shape), True)


class Stacks:
    """A layer is one matrix of a stack. Arrays with a number for each layer follow their order.

    Attributes:
        kinds: Those of the stacks.
        depths: The number of layers in each stack.
        leaf_of: For each layer, the number of the leaf that holds it.
        modules: For each leaf, the leaves of the smallest subtree that holds others too.
    """

    def __init__(self, like: PyTree):
        paths, self._structure = jax.tree.flatten_with_path(like)
        self._like = [leaf for _, leaf in paths]
        shapes, below = [leaf.shape for leaf in self._like], collections.defaultdict(list)
        for number, (path, _) in enumerate(paths):
            for depth in range(len(path)):
                below[path[:depth]].append(number)
        groups = sorted((g for g in below.values() if len(g) > 1), key=len, reverse=True)
        self.modules = {i: [i] for i in range(len(shapes))} | {i: g for g in groups for i in g}
        scanned = {i for g in groups if _are_stacked([shapes[i] for i in g]) for i in g}
        self._layers = [shape[0] if i in scanned else 1 for i, shape in enumerate(shapes)]
        own = [shape[1:] if i in scanned else shape for i, shape in enumerate(shapes)]
        members = collections.defaultdict(list)
        for i in (i for i, shape in enumerate(shapes) if math.prod(shape)):
            members[_kind(own[i], [own[j] for j in self.modules[i]])].append(i)
        self.kinds, self._members = list(members), list(members.values())
        self.depths = [sum(self._layers[i] for i in group) for group in self._members]
        order = [i for group in self._members for i in group]
        self.leaf_of = np.repeat(order, [self._layers[i] for i in order])

    def by_kind(self, describe: Callable[[Kind], float | bool]) -> np.ndarray:
        """A number for each layer."""
        return np.repeat([describe(kind) for kind in self.kinds], self.depths)

    def gather(self, vector: PyTree) -> list[Array]:
        leaves = sharding.replicated(jax.tree.leaves(vector))
        return [
            jnp.concatenate([leaves[i].reshape(-1, kind.rows, kind.columns) for i in group])
            for kind, group in zip(self.kinds, self._members, strict=True)
        ]

    def _by_leaf(self, layers: Array, group: list[int]) -> list[Array]:
        """Cuts an array whose rows are the layers of these leaves."""
        counts = [self._layers[i] for i in group]
        if len(group) == 1:
            return [layers]
        starts = backend.hidden_indices([0, *itertools.accumulate(counts[:-1])])
        return [
            jax.lax.dynamic_slice_in_dim(layers, start, count, allow_negative_indices=False)
            for start, count in zip(starts, counts, strict=True)
        ]

    def scatter(self, stacks: list[Array]) -> PyTree:
        leaves = list(self._like)  # Empty leaves are in no stack.
        for stack, group in zip(stacks, self._members, strict=True):
            for i, part in zip(group, self._by_leaf(stack, group), strict=True):
                leaves[i] = part.reshape(leaves[i].shape)
        return jax.tree.unflatten(self._structure, sharding.like(leaves, self._like))

    def means(self, stacks: list[Array], function: Callable[[Array], Array]) -> Array:
        """Each layer's mean of `function` of its entries."""
        return jnp.concatenate([jnp.mean(function(stack), axis=(1, 2)) for stack in stacks])

    def scale(self, factors: Array, stacks: list[Array]) -> list[Array]:
        parts = jnp.split(factors, list(itertools.accumulate(self.depths))[:-1])
        return [part[:, None, None] * stack for part, stack in zip(parts, stacks, strict=True)]

    def scale_leaves(self, factors: Array, vector: PyTree) -> PyTree:
        """`scale`, for a pytree. Each leaf stays on its devices."""
        leaves, order = jax.tree.leaves(vector), [i for group in self._members for i in group]
        for i, own in zip(order, self._by_leaf(factors, order), strict=True):
            shape = (-1, *[1] * (leaves[i].ndim - 1)) if len(own) > 1 else ()
            leaves[i] = own.reshape(shape) * leaves[i]
        return jax.tree.unflatten(self._structure, leaves)
