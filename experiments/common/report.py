"""What an experiment leaves behind: tables on the screen, a JSON file and figures."""

import json
import math
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure


class UsageError(Exception):
    """A problem that the user can mend. It is shown without a traceback."""


def _plain(value: Any) -> Any:
    """The value as strict JSON, which has no NaN."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cell(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if not math.isfinite(value):
            return "diverged" if math.isnan(value) else "never"
        return f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "-" if value is None else str(value)


class Report:
    """Collects results. `figures` goes into the JSON file, beside the tables."""

    def __init__(self, name: str, folder: Path, argv: Sequence[str]):
        self.name, self.folder = name, folder
        self.command = f"python -m experiments {shlex.join(argv)}"
        self.figures: dict[str, Any] = {}
        self.tables: dict[str, list[dict[str, Any]]] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(
                f"Cannot create {folder}: {error}. Choose another --out-dir."
            ) from error

    def row(self, table: str, columns: dict[str, Any]) -> None:
        self.tables.setdefault(table, []).append(columns)

    def claim(self, claim: str, measured: str, held: Any) -> None:
        self.row("Claims", {"The paper says": claim, "Measured": measured, "Held": bool(held)})

    def save(self, figure: Figure, suffix: str = "") -> None:
        figure.savefig(self.folder / f"{self.name}{suffix}.png", dpi=110)

    def close(self) -> None:
        for title, rows in self.tables.items():
            names = list(dict.fromkeys(name for row in rows for name in row))
            lines = [names, *([cell(row.get(name)) for name in names] for row in rows)]
            widths = [max(len(line[i]) for line in lines) for i in range(len(names))]
            lines.insert(1, ["-" * width for width in widths])
            print(f"\n{title}\n")
            for line in lines:
                print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
        device = {"jax": jax.__version__, "backend": jax.default_backend(), "cpus": os.cpu_count()}
        record = {"command": self.command, **device, "tables": self.tables, **self.figures}
        path = self.folder / f"{self.name}.json"
        path.write_text(json.dumps(_plain(record)), encoding="utf-8")
        print(f"\nWrote {path}, and any figures beside it.")
