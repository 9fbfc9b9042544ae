"""Control flow that JAX lacks: conditionals that skip work under `vmap`, and a lenient `jit`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import tree

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _in_any_run(flag: Array) -> Array:
    return flag


@_in_any_run.def_vmap
def _across_runs(axis_size: int, in_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_run(jnp.any(flag)), False


def when(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag`, else `otherwise`.

    `lax.cond` on a batched flag runs both branches every time. This runs `compute` only when
    some member of the batch asks for it.
    """
    return jax.lax.cond(
        _in_any_run(flag), lambda: tree.select(flag, compute(), otherwise), lambda: otherwise
    )


def update(flag: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `flag`. As a loop of at most one turn, it copies no large value."""
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.array(False), change(carry[1])), (flag, value)
    )[1]


def compiled_call(function: Callable[..., T], *args: tree.PyTree) -> T:
    """Calls `function` under `jit`. Leaves that are not arrays stay as Python sees them."""
    leaves, structure = jax.tree.flatten(args)

    def with_arrays(arrays: dict[int, Array]) -> T:
        return function(
            *jax.tree.unflatten(structure, [arrays.get(i, x) for i, x in enumerate(leaves)])
        )

    return jax.jit(with_arrays)({i: leaf for i, leaf in enumerate(leaves) if tree.is_array(leaf)})
