import jax
import numpy as np
import pytest
from jax.sharding import AxisType

from krylax._src.linalg import dense
from krylax._src.linalg.inverse_root import inverse_root
from tests.helpers import assert_close, with_spectrum


@pytest.mark.parametrize("columns", [5, 241, 503])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gram_matrix_in_panels(columns, dtype, x64):
    blocks = np.random.default_rng(0).normal(size=(2, 8, columns)).astype(dtype)
    expected, tolerance = blocks.swapaxes(1, 2) @ blocks, 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jit(jax.vmap(dense.gram))(blocks), expected, atol=tolerance)
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Explicit,))
    split = jax.device_put(blocks[0], jax.NamedSharding(mesh, jax.P("data")))
    np.testing.assert_allclose(jax.jit(dense.gram)(split), expected[0], atol=tolerance)


@pytest.mark.parametrize("columns", [1, 3, 7])
@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
def test_the_triangular_root_keeps_small_singular_values(columns, unit):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, columns)))[0] for n in (20, columns))
    values = np.geomspace(1, 1e-5, columns)
    root = jax.jit(dense.triangular_root)((unit * (left * values) @ right).astype(np.float32))
    root = np.asarray(root, float) / unit
    np.testing.assert_array_equal(root, np.triu(root))
    np.testing.assert_allclose(np.linalg.svd(root)[1], values, rtol=0.02)
    np.testing.assert_allclose(root.T @ root, (right.T * values**2) @ right, atol=1e-6)


@pytest.mark.parametrize("size", [7, 31, 60, 301])
def test_the_inverse_root(size, x64):
    values = np.geomspace(1, 1e-8, size)
    definite, indefinite = with_spectrum(values), with_spectrum(values - 1e-6)
    found = jax.jit(jax.vmap(inverse_root))(np.stack([definite, indefinite]))
    assert_close(found[0], np.linalg.inv(np.linalg.cholesky(definite)), 1e-7)
    assert np.isnan(found[1]).any()
