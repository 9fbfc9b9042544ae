"""Checks on options. Traced values, as under `vmap`, cannot be inspected and pass."""

import math
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name


def known(value: Any) -> bool:
    """Whether `value` can be read now, rather than only when the program runs."""
    return not isinstance(value, jax.core.Tracer)


def is_tracing() -> bool:
    """Whether the caller is inside `jit` or a loop's body, where even constants are traced."""
    return not known(checkpoint_name(np.False_, "probe"))  # the cheapest operation there is


def _number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.ndim or array.dtype.kind in "bcOSU":
        raise TypeError(f"`{name}` must be a real number, but is {value!r}.")
    return float(array)


def in_range(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> None:
    """Requires a finite number from `low` (excluded if `strict`) to `high`."""
    if not known(value):
        return
    number = _number(name, value)
    if not (math.isfinite(number) and low <= number <= high) or (strict and number == low):
        bounds = f"above {low:g}" if strict else f"at least {low:g}"
        bounds += f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"`{name}` must be a finite number {bounds}, but is {value}.")


def positive(name: str, value: Any) -> None:
    """Requires a positive number, or None for the default."""
    if value is not None:
        in_range(name, value, strict=True)


def integer(name: str, value: Any, low: int = 1) -> None:
    """Requires a whole number of at least `low`."""
    if known(value) and not (_number(name, value).is_integer() and value >= low):
        raise ValueError(
            f"`{name}` must be a whole number of at least {low}, but is {value}. "
            f"Write, for example, `{name}={max(low, 3)}`."
        )


def static_integer(name: str, value: Any, low: int = 1) -> int:
    """An integer that sets the shape of an array, and so cannot be traced."""
    if not known(value):
        raise TypeError(
            f"`{name}` sets the size of an array, so it cannot be traced. Pass a Python integer; "
            f"with `optax.inject_hyperparams`, add `static_args=('{name}',)`."
        )
    integer(name, value, low)
    return int(value)


def flags(**options: Any) -> None:
    for name, value in options.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"`{name}` must be True or False, but is {value!r}.")


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"`{name}` must be one of {listed}, but is {value!r}.")


def mask(name: str, value: Any) -> None:
    """Requires None, a function, or a pytree of booleans."""
    if not callable(value) and any(np.asarray(x).dtype != bool for x in jax.tree.leaves(value)):
        raise TypeError(f"`{name}` must be a pytree of booleans or a function, but is {value!r}.")
