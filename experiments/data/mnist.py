"""MNIST (LeCun, Cortes and Burges), from its IDX files."""

import math
import struct
from pathlib import Path

import numpy as np

from experiments.data import files, sources

MIRROR = "https://storage.googleapis.com/cvdf-datasets/mnist"
SHA256 = {
    "train-images-idx3-ubyte": "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
    "train-labels-idx1-ubyte": "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
    "t10k-images-idx3-ubyte": "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
    "t10k-labels-idx1-ubyte": "ff7bcfd416de33731a308c3f266cc351222c34898ecbeaf847f06e48f7ec33f2",
}


def _read_idx(file: files.File, dimensions: int) -> np.ndarray:
    header = 4 + 4 * dimensions
    if len(file.content) < header or file.content[:4] != bytes([0, 0, 8, dimensions]):
        raise file.wrong(f"it is not an IDX file of bytes in {dimensions} dimensions")
    shape = struct.unpack(f">{dimensions}I", file.content[4:header])
    if len(file.content) != header + math.prod(shape):
        raise file.wrong(f"it has {len(file.content):,} bytes, not {header + math.prod(shape):,}")
    return np.frombuffer(file.content, np.uint8, offset=header).reshape(shape)


def _split(image_file: files.File, label_file: files.File) -> dict[str, np.ndarray]:
    images, labels = _read_idx(image_file, 3), _read_idx(label_file, 1)
    if images.shape[1:] != (28, 28):
        raise image_file.wrong(f"its images are {images.shape[1:]}, not 28 by 28")
    if len(labels) != len(images) or labels.max(initial=0) > 9:
        raise label_file.wrong(f"it does not hold a digit for each image of {image_file.origin}")
    return {"x": images.reshape(-1, 784) / np.float32(255), "y": labels.astype(np.int32)}


def load(data_dir: Path | None = None) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The training and test sets: `x` holds 784 pixels in [0, 1], and `y` the digit."""
    downloads = [sources.Download(f"{MIRROR}/{name}.gz", [name], SHA256[name]) for name in SHA256]
    found = sources.obtain("MNIST", list(SHA256), downloads, data_dir)
    parts = [found[name] for name in SHA256]
    return _split(*parts[:2]), _split(*parts[2:])
