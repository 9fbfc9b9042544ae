import jax.numpy as jnp
import numpy as np

from krylax import diagnostics
from tests.helpers import assert_close, quadratic, with_spectrum

SPECTRUM = np.array([50, 20, 10, *np.linspace(2, -1, 57)])
H = with_spectrum(SPECTRUM)
LOSS, W = quadratic(H, np.zeros(60)), jnp.zeros(60)


def test_top_eigenpairs():
    found = diagnostics.top_eigenpairs(LOSS, W, 3)
    assert_close(found.values, SPECTRUM[:3])
    assert_close(found.vectors @ H, SPECTRUM[:3, None] * found.vectors)
    assert found.residuals.max() < 1e-3


def test_the_trace_and_its_error():
    found = diagnostics.trace(LOSS, W, num_probes=2000)
    error = np.sqrt(2 * (np.sum(H**2) - np.sum(np.diag(H) ** 2)) / 2000)
    assert_close(found.standard_error, error, 0.15)
    assert abs(found.value - SPECTRUM.sum()) < 4 * error


def test_the_diagonal_lies_within_its_errors():
    found = diagnostics.diagonal(LOSS, W, num_probes=2000)
    assert 0.7 < np.sqrt(np.mean(((found.value - np.diag(H)) / found.standard_error) ** 2)) < 1.3


def test_the_spectral_density():
    grid = jnp.linspace(-4, 54, 300)
    exact = np.exp(-0.5 * (grid[:, None] - SPECTRUM) ** 2).mean(1) / np.sqrt(2 * np.pi)
    found = diagnostics.spectral_density(LOSS, W, order=20, num_probes=200)
    assert_close(found.smoothed(grid, 1.0), exact, 0.05)
