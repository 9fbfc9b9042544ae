"""Whether the back end is in use, and falling back when it fails."""

import logging
import os
import re
from collections.abc import Callable
from typing import TypeVar

import jax

T = TypeVar("T")
SETTING = "KRYLAX_BACKEND"
NEWEST_TESTED = (0, 12, 2)  # A later JAX may have changed what the back end reads.
_LOG = logging.getLogger("krylax")


def is_on() -> bool:
    """Read while tracing, so a function that is already compiled keeps its form."""
    choice = os.environ.get(SETTING, "").lower() or "auto"
    if choice not in ("auto", "on", "off"):
        raise ValueError(f"{SETTING} must be 'auto', 'on' or 'off', but is {choice!r}.")
    if choice != "auto":
        return choice == "on"
    return tuple(map(int, re.findall(r"\d+", jax.__version__)[:3])) <= NEWEST_TESTED


def attempt(optimized: Callable[[], T], plain: Callable[[], T]) -> T:
    """`optimized()`, or `plain()` if the back end is off or that fails.

    No error is hidden: if the fault lies in the user's function, `plain` meets it too.
    """
    if is_on():
        try:
            return optimized()
        except Exception:
            _LOG.debug("The back end left a program as it was.", exc_info=True)
    return plain()
