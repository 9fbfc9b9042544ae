"""The nonlinear regression problems of the NIST Statistical Reference Datasets."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.common.report import UsageError
from experiments.data import files, sources

PAGE = "https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml"


class Dataset(NamedTuple):
    starts: np.ndarray  # two rows
    certified: np.ndarray
    x: np.ndarray  # a row for each predictor
    y: np.ndarray
    errors: np.ndarray  # the certified standard deviations


def parse(file: files.File) -> Dataset:
    """Reads by the file's own labels, so that line ends, a BOM and blank lines do not matter."""
    text = file.content.decode(
        "utf-16" if file.content[:2] == b"\xff\xfe" else "utf-8-sig", "replace"
    )
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    headers = [i for i, line in enumerate(lines) if re.match(r"Data:\s+y\b", line)]
    promised = re.search(r"Number of Observations:\s*(\d+)", text)
    rows = [line.split("=")[1].split() for line in lines if re.match(r"b\d+\s*=", line)]
    if not (headers and promised and rows):
        raise file.wrong("it lacks the starting values or the data table")
    try:
        values = np.array(rows, float).T
        table = np.array([line.split() for line in lines[headers[-1] + 1 :]], float).T
    except ValueError as error:
        raise file.wrong("one of its tables is cut short or holds text") from error
    if len(values) != 4 or table.shape[1:] != (int(promised[1]),):
        raise file.wrong(f"it does not hold the {promised[1]} observations that it announces")
    return Dataset(values[:2], values[2], table[1:], table[0], values[3])


def load(names: Sequence[str], data_dir: Path | None = None) -> dict[str, Dataset]:
    try:
        found = sources.obtain("NIST", [f"{name}.dat" for name in names], [], data_dir)
    except UsageError as error:
        raise UsageError(f"{error}\nThe files are at {PAGE}") from error
    return {name: parse(found[f"{name}.dat"]) for name in names}
