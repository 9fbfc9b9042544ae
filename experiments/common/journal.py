"""The finished parts of a long experiment, kept in a file so that it can resume."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Journal:
    def __init__(self, path: Path, *, resume: bool):
        self._path = path
        self.runs = json.loads(path.read_text(encoding="utf-8")) if resume and path.exists() else {}

    def save(self) -> None:
        # Written whole and then renamed, so that a stop cannot damage it.
        partial = self._path.with_suffix(".partial")
        partial.write_text(json.dumps(self.runs), encoding="utf-8")
        partial.replace(self._path)

    def once(self, key: str, compute: Callable[[], Any]) -> Any:
        """The result that is kept under this key, or else a new one."""
        if key not in self.runs:
            self.runs[key] = compute()
            self.save()
        return self.runs[key]
