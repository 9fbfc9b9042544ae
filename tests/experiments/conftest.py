import gzip
import struct

import numpy as np
import pytest


@pytest.fixture
def idx_files():
    """A small MNIST: gzipped contents by file name."""

    def idx(array):
        header = bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape)
        return gzip.compress(header + array.astype(np.uint8).tobytes())

    labels = np.arange(60) % 10
    images = 255 * (np.arange(784).reshape(28, 28) % 10 == labels[:, None, None])
    return {
        f"{part}-{kind}-ubyte.gz": idx(array)
        for part in ("train", "t10k")
        for kind, array in (("images-idx3", images), ("labels-idx1", labels))
    }
