"""`xp` is `jax.numpy`, except within `on_host`, where it is NumPy in float64.

Compiling a solver takes seconds, and running it often takes milliseconds. So `minimize` is written
once against `xp` and `lazy`, and a plain call runs it uncompiled.
"""

import contextlib
import threading
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dgesdd


class _Namespace(threading.local):
    is_host = False  # whether arrays are NumPy's
    is_driven = False  # whether Python runs the loops and the branches

    def __getattr__(self, name: str) -> Any:
        return getattr(np if self.is_host else jnp, name)


mode = _Namespace()
if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = mode

__all__ = ["mode", "on_device", "on_host", "put", "traced", "xp"]


def _nan_on_failure(factorize: Callable) -> Callable:
    """JAX's factorizations return NaN where NumPy's raise."""

    def lenient(matrix: np.ndarray, *args: Any, **options: Any) -> Any:
        try:
            return factorize(matrix, *args, **options)
        except np.linalg.LinAlgError:
            parts = factorize(np.eye(*matrix.shape), *args, **options)
            return jax.tree.map(lambda part: np.nan * part, parts)

    return lenient


_FEW = 2000  # entries
_SCALARS = {float: np.float64, int: np.int32, bool: np.bool_}


def _where(condition: Any, x: Any, y: Any) -> Any:
    """A choice by one flag copies nothing. Its result is never Python's, for the sake of `~`."""
    if type(condition) is not np.ndarray and (type(x) is np.ndarray) == (type(y) is np.ndarray):
        chosen = x if condition else y
        return _SCALARS[type(chosen)](chosen) if type(chosen) in _SCALARS else chosen
    return np.where(condition, x, y)


def _svd(matrix: np.ndarray, full_matrices: bool = True) -> Any:
    """NumPy's wrapper doubles the time of a small one, and SciPy's threads slow a large one."""
    if matrix.size > _FEW:
        return np.linalg.svd(matrix, full_matrices)
    *parts, failure = dgesdd(matrix, full_matrices=full_matrices)
    if failure:
        raise np.linalg.LinAlgError
    return parts


def _asarray(value: Any, dtype: Any = None) -> Any:
    return np.asarray(value, dtype)[()]


# NumPy's own wrappers take longer than the work on a few numbers.
_HOST = {name: vars(np)[name] for name in vars(np).keys() & vars(jnp).keys()} | {
    "is_host": True,
    "is_driven": True,
    "result_type": lambda x: np.result_type(getattr(x, "dtype", x)),
    "where": _where,
    "asarray": _asarray,
    "array": _asarray,
    "zeros_like": lambda x, dtype=None: np.zeros(x.shape, dtype or x.dtype)[()],
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "max": lambda x, axis=None, **more: np.maximum.reduce(x, axis, **more),
    "all": lambda x, axis=None: np.logical_and.reduce(x, axis),
    "any": lambda x, axis=None: np.logical_or.reduce(x, axis),
    "linalg": types.SimpleNamespace(
        qr=np.linalg.qr,
        pinv=np.linalg.pinv,
        **{name: _nan_on_failure(getattr(np.linalg, name)) for name in ("eigh", "solve")},
        svd=_nan_on_failure(_svd),
    ),
}


@contextlib.contextmanager
def _using(functions: dict[str, Any]) -> Iterator[None]:
    own = vars(mode)
    before = dict(own)
    own.clear()
    own.update(functions)
    try:
        yield
    finally:
        own.clear()
        own.update(before)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """In this thread. As in JAX, NaN draws no warning."""
    with _using(_HOST), np.errstate(all="ignore"):
        yield


def on_device() -> contextlib.AbstractContextManager:
    """Python drives, and the arrays are JAX's, so that they stay on an accelerator."""
    return _using({"is_driven": True})


def traced() -> contextlib.AbstractContextManager:
    """Back to JAX's arrays and loops, for a part that is compiled or a function of the user's."""
    return _using({})


def put(array: Any, index: Any, value: Any) -> Any:
    """`array.at[index].set(value)`. On the host it writes into the array, so drop the old one."""
    if not mode.is_host:
        return array.at[index].set(value)
    array[index] = value
    return array
