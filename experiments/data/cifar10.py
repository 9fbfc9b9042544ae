"""CIFAR-10 (Krizhevsky, 2009), from its binary version."""

from pathlib import Path

import numpy as np

from experiments.data import files, sources

NAMES = [*(f"data_batch_{number}.bin" for number in range(1, 6)), "test_batch.bin"]
DOWNLOAD = sources.Download(
    "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
    NAMES,
    "013ba16d14ecc4829da62bf2af648ca30f600491ecb3e7f329c827db0dd17522",
)
ROWS_PER_FILE = 10_000
_RECORD = 1 + 3 * 32 * 32


def _records(file: files.File) -> np.ndarray:
    if len(file.content) != ROWS_PER_FILE * _RECORD:
        raise file.wrong(f"it has {len(file.content):,} bytes, not {ROWS_PER_FILE * _RECORD:,}")
    records = np.frombuffer(file.content, np.uint8).reshape(-1, _RECORD)
    if records[:, 0].max() > 9:
        raise file.wrong("it has labels above 9")
    return records


def _split(records: np.ndarray) -> dict[str, np.ndarray]:
    images = records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    return {"x": np.ascontiguousarray(images), "y": records[:, 0].astype(np.int32)}


def load(data_dir: Path | None = None) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The training and test sets: `x` holds 32 by 32 by 3 bytes, and `y` the class."""
    found = sources.obtain("CIFAR-10", NAMES, [DOWNLOAD], data_dir)
    *train, test = (_records(found[name]) for name in NAMES)
    return _split(np.concatenate(train)), _split(test)
