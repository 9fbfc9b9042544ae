import jax
import jax.numpy as jnp
import numpy as np
import pytest

from krylax import linalg
from krylax._src.linalg import low_rank
from tests.helpers import assert_close, matrix_of, normal, with_spectrum

pytestmark = pytest.mark.usefixtures("x64")
N, M, B0 = 5, 3, 0.3
TRUE = with_spectrum([9, 4, 2, 1, 0.5])
S = normal(0, N, M).astype(float)
Y = TRUE @ S + 0.1 * normal(1, N, M)


def kronecker_posterior(w, noise):
    """Gaussian conditioning on vec(Y) = (I ⊗ Sᵀ) vec(B) + noise, with rows stacked."""
    w, noise = np.diag(w * np.ones(N)), np.diag(noise * np.ones(N))
    observe, prior = np.kron(np.eye(N), S.T), np.kron(w, w)
    gram = observe @ prior @ observe.T + np.kron(noise, np.diag(np.diag(S.T @ noise @ S)))
    change = prior @ observe.T @ np.linalg.solve(gram, (Y - B0 * S).ravel())
    return B0 * np.eye(N) + change.reshape(N, N)


@pytest.mark.parametrize(
    ("w", "noise"), [(2.0, 0.5), (1.0, 0.0), (np.arange(1.0, 6), np.linspace(1, 0.2, 5))]
)
def test_the_mean_its_inverse_and_its_truncation(w, noise):
    posterior = linalg.infer_matrix(S.T, Y.T, prior_mean=B0, prior_scale=w, noise_scale=noise)
    expected = kronecker_posterior(w, noise)
    assert_close(matrix_of(posterior.matvec, np.zeros(N)), expected, 1e-9)
    assert_close(matrix_of(posterior.solve, np.zeros(N)), np.linalg.inv(expected), 1e-8)
    left, singular, _ = np.linalg.svd(expected - B0 * np.eye(N))
    vectors, values = posterior.truncate(2)
    assert_close(values, singular[:2], 1e-8)
    assert_close(np.abs(vectors @ left[:, :2]), np.eye(2), 1e-6)


def test_without_noise_n_products_give_the_matrix():
    directions = normal(2, N, N).astype(float)
    as_tree = [{"a": rows[:, :2], "b": rows[:, 2:]} for rows in (directions, directions @ TRUE)]
    posterior = linalg.infer_matrix(*as_tree, prior_mean=B0)
    like = jax.tree.map(lambda rows: rows[0], as_tree[0])
    assert_close(matrix_of(posterior.matvec, like), TRUE, 1e-8)


def test_straightening_makes_skew_vectors_orthonormal_and_keeps_their_order():
    skew = np.diag([1.0, 1.0, 0.0]).astype(np.float32)
    skew[0, 1] = 0.1
    straight = np.asarray(low_rank.straightened(jnp.asarray(skew)))
    np.testing.assert_allclose(straight @ straight.T, np.diag([1, 1, 0]), atol=1e-6)
    np.testing.assert_allclose(straight, skew, atol=0.06)
