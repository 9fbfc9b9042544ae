"""Warning of data, such as timestamps, whose differences float32 cannot hold."""

import warnings

import jax
import numpy as np

from krylax._src.core import validation
from krylax._src.core.tree import PyTree

_HARMLESS = 1e-4  # of the data's range


def _warn(where: str) -> None:
    warnings.warn(
        f"{where} loses digits in float32: its values differ by too little for their size. Call "
        '`jax.config.update("jax_enable_x64", True)` first, or shift and scale it in NumPy.',
        RuntimeWarning,
        stacklevel=3,
    )


def _is_narrowed() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float32


def _exceeds_range(errors: np.ndarray, values: np.ndarray, share: float) -> bool:
    """Looks at the whole array and at each column, since a table may mix kinds of data."""
    finite = np.isfinite(values)
    for axis in (None, 0):
        top = np.max(values, axis, initial=-np.inf, where=finite)
        spread = top - np.min(values, axis, initial=np.inf, where=finite)
        if np.any((spread > 0) & (np.max(errors, axis, initial=0, where=finite) > share * spread)):
            return True
    return False


def check_keywords(kwargs: dict[str, PyTree]) -> None:
    for name, value in kwargs.items() if _is_narrowed() else ():
        for path, leaf in jax.tree.leaves_with_path(value):
            wide = isinstance(leaf, np.ndarray) and leaf.dtype in (np.float64, np.int64)
            if wide and leaf.size > 1:
                with np.errstate(all="ignore"):
                    errors = np.abs(leaf - leaf.astype(np.float32))
                if _exceeds_range(errors, leaf.astype(float), _HARMLESS * _leeway(leaf)):
                    _warn(f"`{name}{jax.tree_util.keystr(path)}`")


def _leeway(values: np.ndarray) -> float:
    # Two or three values can lie close by chance.
    return 1 if len(values) > 3 else 1e3


def check_constants(constants: list[np.ndarray]) -> None:
    """These were rounded already, so only the spacing of float32 at their size can tell."""
    for constant in filter(validation.known, constants) if _is_narrowed() else ():
        if getattr(constant, "dtype", None) == np.float32 and constant.ndim and len(constant) > 3:
            array = np.asarray(constant)
            with np.errstate(all="ignore"):
                coarse = _exceeds_range(np.spacing(np.abs(array)), array, 30 * _HARMLESS)
            if coarse:
                _warn(f"An array of shape {array.shape} that the loss closes over")
