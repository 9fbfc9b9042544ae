"""Reaching the libraries that krylax is compared with."""

import importlib
from collections.abc import Callable
from types import ModuleType

import jax
import numpy as np

from experiments.common.report import UsageError


def require(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise UsageError(f"This needs {name}. Run `pip install -e '.[peers]'`.") from error


def on_host(function: Callable) -> Callable:
    """A compiled function that returns NumPy arrays, so that scipy gets JAX's speed."""
    compiled = jax.jit(function)
    return lambda *args: np.array(compiled(*args))
