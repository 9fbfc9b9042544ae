"""What JAX's explicit sharding mode must be told. With automatic sharding these do nothing."""

import contextlib
from collections.abc import Callable

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from krylax._src.tree import PyTree


def _of(leaf: Array) -> jax.NamedSharding:
    return jax.typeof(leaf).sharding


def is_split(leaf: Array) -> bool:
    return any(_of(leaf).spec)


def everywhere(leaf: Array) -> jax.NamedSharding | None:
    """An `out_sharding` that replicates a result computed from `leaf`."""
    return jax.NamedSharding(_of(leaf).mesh, jax.P()) if is_split(leaf) else None


def replicated(values: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.reshard(x, everywhere(x)) if is_split(x) else x, values)


def like(values: PyTree, model: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jax.reshard(x, _of(y)) if is_split(y) else x, values, model)


def ravel(vector: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """A pytree as one array, and the way back. It gathers, so it is for small problems only."""
    flat, unflatten = ravel_pytree(replicated(vector))
    return flat, lambda flat: like(unflatten(flat), vector)


def in_mesh_of(values: PyTree) -> contextlib.AbstractContextManager:
    """Outside `jax.set_mesh`, new arrays and a loop's backward pass would lack the mesh."""
    split = [x for x in jax.tree.leaves(values) if isinstance(x, Array) and is_split(x)]
    if not split or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(_of(split[0]).mesh.abstract_mesh)


def automatically(function: Callable, *args: PyTree) -> PyTree:
    """Lets the compiler shard `function(*args)`, whose result is like its first argument."""
    if not any(map(is_split, jax.tree.leaves(args))):
        return function(*args)
    specs = jax.tree.map(lambda leaf: _of(leaf).spec, args[0])
    with in_mesh_of(args):
        return jax.sharding.auto_axes(function, out_sharding=specs)(*args)
