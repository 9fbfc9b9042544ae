"""Vector arithmetic on pytrees, leaf by leaf, so that sharded leaves stay where they are."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from krylax._src import backend

PyTree = Any
Operator = Callable[[PyTree], PyTree]

_SMALL_LEAF = 2**14

# TPUs and recent GPUs otherwise round the inputs of a float32 matrix product.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def working_dtype(tree: PyTree) -> jnp.dtype:
    """The widest dtype among the leaves, and at least float32."""
    wide = any(jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(tree))
    return jnp.dtype(jnp.float64 if wide else jnp.float32)


def eps(tree: PyTree) -> float:
    return float(jnp.finfo(working_dtype(tree)).eps)


def size(tree: PyTree) -> int:
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(tree))


def cast(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.result_type(y)), tree, like)


def widen(tree: PyTree) -> PyTree:
    return cast(tree, working_dtype(tree))


def scalar(value: ArrayLike, like: PyTree) -> Array:
    """A strongly typed number in the working dtype of `like`."""
    return jnp.asarray(value, working_dtype(like))


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def add(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, x, y)


def add_all(terms: Iterable[PyTree]) -> PyTree:
    return functools.reduce(add, terms)


def subtract(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, x, y)


def multiply(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(jnp.multiply, x, y)


def scale(factor: ArrayLike, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, x)


def leafwise(factors: Array, x: PyTree) -> PyTree:
    """Multiplies each leaf by its own factor."""
    leaves, structure = jax.tree.flatten(x)
    return jax.tree.unflatten(structure, [factors[i] * leaf for i, leaf in enumerate(leaves)])


def add_scaled(x: PyTree, factor: ArrayLike, y: PyTree) -> PyTree:
    """x + factor * y."""
    return jax.tree.map(lambda a, b: a + factor * b, x, y)


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def masked(keep: PyTree, x: PyTree) -> PyTree:
    """Zero wherever `keep` is false, even if x is not finite there."""
    return jax.tree.map(lambda flag, leaf: jnp.where(flag, leaf, 0), keep, x)


def worth_joining(leaves: list) -> list[int]:
    """Which leaves are so small that their operations cost more to compile than to run.

    With several devices, joining could move leaves between them.
    """
    small = [
        index
        for index, leaf in enumerate(leaves)
        if jnp.size(leaf) <= _SMALL_LEAF and not any(jax.typeof(leaf).sharding.spec)
    ]
    return small if len(small) > 1 and backend.is_one_device() else []


def packed(leaves: list, chosen: list[int]) -> list:
    """The chosen leaves joined into one, and then the others."""
    if not chosen:
        return leaves
    joined = jnp.concatenate(widen([jnp.ravel(leaves[index]) for index in chosen]))
    return [joined, *(leaf for index, leaf in enumerate(leaves) if index not in chosen)]


def _packed(tree: PyTree) -> list:
    leaves = jax.tree.leaves(tree)
    return packed(leaves, worth_joining(leaves))


def total(tree: PyTree) -> Array:
    dtype = working_dtype(tree)
    sums = [jnp.sum(leaf, dtype=dtype) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.add, sums) if sums else jnp.zeros((), dtype)


def dot(x: PyTree, y: PyTree) -> Array:
    # Multiply-and-sum keeps full precision on every back end and needs no reshape.
    return total(multiply(_packed(x), _packed(y)))


def total_abs(tree: PyTree) -> Array:
    return total([jnp.abs(leaf) for leaf in _packed(tree)])


def max_abs(tree: PyTree) -> Array:
    dtype = working_dtype(tree)
    peaks = [jnp.max(jnp.abs(leaf), initial=0).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, peaks, jnp.zeros((), dtype))


def divide(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero."""
    zero = jnp.equal(denominator, 0)
    return jnp.where(zero, otherwise, jnp.divide(numerator, jnp.where(zero, 1, denominator)))


def norm(tree: PyTree) -> Array:
    """The Euclidean norm, free of overflow and underflow. Finite only if every entry is."""
    leaves = _packed(tree)
    # The sum of magnitudes scales as well as their maximum would, and is much faster on CPU.
    bound = total_abs(leaves)
    unit = scale(divide(1.0, bound), leaves)
    return bound * jnp.sqrt(dot(unit, unit))


def leaf_sizes(tree: PyTree) -> Array:
    """The root mean square of each leaf."""
    return jnp.stack([norm(x) / max(x.size, 1) ** 0.5 for x in jax.tree.leaves(tree)])


def normalize(tree: PyTree) -> tuple[PyTree, Array]:
    """The unit vector and the norm. The zero vector stays zero."""
    length = norm(tree)
    return scale(divide(1.0, length), tree), length


def all_finite(tree: PyTree) -> Array:
    # 0 * x is NaN unless x is finite, and sums are several times faster than `all` on CPU.
    floats = [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]
    return jnp.isfinite(total([0 * leaf for leaf in _packed(floats)]))


def nodes_of(kind: type, tree: PyTree) -> list:
    """The outermost nodes of this type."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "OSUMm" and not leaf.dtype.fields
    )


def is_numeric(leaf: Any) -> bool:
    """Whether JAX can compute with a leaf, unlike a function or a string."""
    if isinstance(leaf, np.generic):
        leaf = np.asarray(leaf)
    return is_array(leaf) or isinstance(leaf, int | float | complex | jax.ShapeDtypeStruct)


def is_function(value: Any) -> bool:
    """An Equinox module of options is callable too, but its leaves are not."""
    return callable(value) and all(map(callable, jax.tree.leaves(value)))


def is_float(leaf: Any) -> bool:
    return is_numeric(leaf) and bool(jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating))


def random_like(key: Array, like: PyTree, sampler: Callable = jax.random.normal) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(key, len(leaves))
    # Adding to zeros_like hands each sample the sharding of its leaf.
    return jax.tree.unflatten(
        structure,
        [
            jnp.zeros_like(leaf) + sampler(keys[i], shape=leaf.shape, dtype=leaf.dtype)
            for i, leaf in enumerate(leaves)
        ],
    )
