"""The old places of classes and functions, which pickles from earlier releases name."""

import importlib
import sys
import types

from krylax._src.optimizers import format_1, whitened_descent
from krylax._src.preconditioners import inferred

_MOVED = {
    "check": ["inspect.check"],
    "control.pace": ["optimizers.format_1"],
    "curvature.convolutions": ["backend.convolutions"],
    "diagnostics": ["inspect.diagnostics"],
    "linalg.active_inference": ["preconditioners.inferred"],
    "linalg.preconditioners": [
        "preconditioners.diagonal",
        "preconditioners.interface",
        "preconditioners.nystrom",
    ],
    "linalg.scaling": ["preconditioners.scaling"],
    "linalg.whitening": ["preconditioners.whitening"],
    "minimize": ["solve.minimize", "solve.result"],
}


def register() -> None:
    vars(inferred)["Survey"] = inferred.PriorSums
    for old, homes in _MOVED.items():
        alias = types.ModuleType(f"krylax._src.{old}")
        for home in homes:
            members = vars(importlib.import_module(f"krylax._src.{home}"))
            vars(alias).update({k: v for k, v in members.items() if not k.startswith("__")})
        sys.modules[alias.__name__] = alias
    # This module still exists, but two of its classes have left.
    for member in (format_1.Gauge, format_1.WhitenedDescentMemory):
        setattr(whitened_descent, member.__name__, member)
