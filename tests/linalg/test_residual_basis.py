"""Reorthogonalization in a basis too large to read at every iteration."""

import jax.numpy as jnp
import numpy as np
import pytest

import krylax
from tests.helpers import first_update, normal


@pytest.mark.parametrize("size", [2**8, 2**16])
def test_an_order_for_each_active_entry_solves_it_where_plain_cg_does_not(size):
    eigenvalues = np.resize(np.geomspace(1, 1e4, 16, dtype=np.float32), size)
    b = np.pad(normal(0, 16), (0, size - 16))

    def loss(w):
        return jnp.sum(w * (0.5 * eigenvalues * w - b))

    def error(**options):
        optimizer = krylax.krylov_subspace(16, 0.0, **options)
        step, _ = first_update(optimizer, loss, jnp.zeros(size))
        return np.linalg.norm(step - b / eigenvalues) / np.linalg.norm(b / eigenvalues)

    assert error() < 1e-3
    assert error(reorthogonalize=False) > 0.1
