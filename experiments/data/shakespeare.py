"""The "tiny Shakespeare" text (Karpathy, 2015), as character numbers."""

from pathlib import Path

import numpy as np

from experiments.data import sources

NAME = "input.txt"
DOWNLOAD = sources.Download(
    f"https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/{NAME}",
    [NAME],
    "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed",
)
CHARACTERS = 65


def text(data_dir: Path | None = None) -> str:
    file = sources.obtain("Shakespeare", [NAME], [DOWNLOAD], data_dir)[NAME]
    wide = file.content[:2] == b"\xff\xfe"
    found = file.content.decode("utf-16" if wide else "utf-8-sig", "replace").replace("\r\n", "\n")
    if (count := len(set(found.encode()))) != CHARACTERS:
        raise file.wrong(f"it has {count} different characters, not {CHARACTERS}")
    return found


def split(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first nine tenths, for training, and the rest."""
    cut = len(numbers) * 9 // 10
    return numbers[:cut].astype(np.int32), numbers[cut:].astype(np.int32)


def load(data_dir: Path | None = None) -> tuple[np.ndarray, np.ndarray]:
    codes = np.frombuffer(text(data_dir).encode(), np.uint8)
    return split(np.unique(codes, return_inverse=True)[1])
