"""Choices between equivalent computations that depend on the compiler or the devices."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from krylax._src.backend import switch

T = TypeVar("T")
_WITHOUT_YNN = {"xla_cpu_experimental_ynn_fusion_type": ""}


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: Any) -> T:
    """Chooses when the program is lowered. It is stable JAX, and so is never switched off."""
    return jax.lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)


def tuned_for_cpu(tuned: Callable[..., T], plain: Callable[..., T], *args: Any) -> T:
    """`tuned(*args)` in a program that is lowered for CPU, and `plain(*args)` in any other."""
    return switch.attempt(lambda: by_platform(tuned, plain, *args), lambda: plain(*args))


def pinned(values: T) -> T:
    """On CPU, has `values` stored as they are, rather than fused into what reads them."""
    return tuned_for_cpu(lambda x: jax.lax.optimization_barrier(x), lambda x: x, values)


def is_one_device() -> bool:
    """Whether it is known that no array can be spread over devices."""
    return switch.is_on() and jax.device_count() == 1


def row_blocks(leaf: jax.Array) -> int:
    """A multiple of the number of blocks in which an array's rows may lie on the devices."""
    mesh = jax.typeof(leaf).sharding.mesh
    if not mesh.empty:
        return mesh.size
    return jax.device_count() if switch.is_on() else 1


def options_for_long_loops() -> dict[str, str] | None:
    """On one core, XLA's YNN kernels keep their scratch memory until the whole program ends."""
    has_one_core = (
        len(getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 2))(0)) == 1
    )
    return _WITHOUT_YNN if has_one_core and _can_do_without_ynn() else None


@functools.cache
def _can_do_without_ynn() -> bool:
    try:
        jax.jit(abs, compiler_options=_WITHOUT_YNN).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:  # This XLA does not know the option.
        return False
    return True
