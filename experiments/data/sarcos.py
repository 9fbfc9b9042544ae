"""SARCOS inverse dynamics (Vijayakumar and Schaal, 2000), from its MATLAB files."""

import io
import zlib
from pathlib import Path

import numpy as np
import scipy.io

from experiments.data import files, sources

TRAIN, TEST = "sarcos_inv.mat", "sarcos_inv_test.mat"
DOWNLOAD = sources.Download(
    f"https://gaussianprocess.org/gpml/data/{TEST}",
    [TEST],
    "161a59b5c3b4f4b404584323f181607b2acbe620eb134dc720760dc3f38f5cec",
)
_DAMAGE = (OSError, ValueError, TypeError, IndexError, zlib.error, scipy.io.matlab.MatReadError)


def _rows(file: files.File) -> np.ndarray:
    try:
        variables = scipy.io.loadmat(io.BytesIO(file.content))
    except _DAMAGE as error:
        raise file.wrong(str(error)) from error
    for value in variables.values():
        if isinstance(value, np.ndarray) and value.shape[1:] == (28,):
            return value
    raise file.wrong("it holds no matrix of 28 columns")


def load(data_dir: Path | None = None) -> tuple[np.ndarray, np.ndarray, str]:
    """Training and test rows of 21 inputs and 7 torques, and a note on where they came from."""
    test = _rows(sources.obtain("SARCOS", [TEST], [DOWNLOAD], data_dir)[TEST])
    folder = sources.chosen_folder(data_dir) or sources.cache() / "sarcos"
    if found := files.find(folder, [TRAIN]):
        # The published training file holds most of the test rows too.
        train, held_out = _rows(found[TRAIN]), {tuple(row[:21]) for row in test}
        shared = np.array([tuple(row[:21]) in held_out for row in train])
        note = f"the published files, without the {shared.sum():,} training rows in the test file"
        return train[~shared], test, note
    test = np.random.default_rng(0).permutation(test)
    cut = len(test) * 4 // 5
    note = f"{TRAIN} is absent, so the test file was split {cut:,} to {len(test) - cut:,}"
    return test[:cut], test[cut:], note
