import jax
import numpy as np
import pytest
from jax.sharding import AxisType

from krylax._src.linalg import dense


@pytest.mark.parametrize("columns", [5, 241, 503])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gram_matrix_in_panels(columns, dtype, x64):
    blocks = np.random.default_rng(0).normal(size=(2, 8, columns)).astype(dtype)
    expected, tolerance = blocks.swapaxes(1, 2) @ blocks, 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jit(jax.vmap(dense.gram))(blocks), expected, atol=tolerance)
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Explicit,))
    split = jax.device_put(blocks[0], jax.NamedSharding(mesh, jax.P("data")))
    np.testing.assert_allclose(jax.jit(dense.gram)(split), expected[0], atol=tolerance)
