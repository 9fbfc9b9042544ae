import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import krylax
from experiments.data import nist as nist_data
from experiments.problems import nist
from tests.helpers import assert_close, normal

pytestmark = pytest.mark.usefixtures("x64")
X, Y = normal(0, 30, 3).astype(float), normal(1, 30).astype(float)
W = np.linalg.lstsq(X, Y)[0]
INVERSE, VARIANCE = np.linalg.inv(X.T @ X), np.sum((X @ W - Y) ** 2) / 27


def fit(**options):
    return krylax.LeastSquares(lambda w, batch: batch[0] @ w - batch[1], **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(nist.MODELS) - {"Lanczos1"}))
def test_standard_errors_are_nists(name, data_dir):
    data = nist_data.load([name], data_dir)[name]
    errors = krylax.standard_errors(krylax.LeastSquares(nist.residuals(name, data)), data.certified)
    np.testing.assert_allclose(errors, data.errors, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"reduction": "mean", "microbatch_size": 7}], ids=str)
def test_linear_regression_in_closed_form(options):
    def estimate(**more):
        return krylax.covariance(fit(**options), W, batch=(X, Y), **more)

    assert_close(estimate(), VARIANCE * INVERSE, 1e-10)
    assert_close(estimate(absolute_sigma=True), INVERSE, 1e-10)


def test_units_and_near_dependence_cost_no_digits_and_dependence_is_infinite():
    estimate = jax.jit(lambda x, w: krylax.covariance(fit(), w, batch=(x, Y)))
    mix = np.array([[1, 1, 0], [0, 1e-9, 0], [0, 0, 1]]) * [1e-40, 1, 1e40]
    back = np.array([[1, -1e9, 0], [0, 1e9, 0], [0, 0, 1]]) / np.array([1e-40, 1, 1e40])[:, None]
    expected = np.diag(VARIANCE * back @ INVERSE @ back.T)
    np.testing.assert_allclose(np.diag(estimate(X @ mix, back @ W)), expected, rtol=1e-4)

    two, w = X[:, [0, 2]], np.linalg.lstsq(X[:, [0, 2]], Y)[0]
    last = np.sum((two @ w - Y) ** 2) / 28 * np.linalg.inv(two.T @ two)
    twice = estimate(X[:, [0, 0, 2]] * [1, 1e6, 1], np.array([w[0], 0, w[1]]))
    np.testing.assert_allclose(np.diag(twice), [np.inf, np.inf, last[1, 1]], rtol=1e-8)
    unused = estimate(X * [1, 0, 1], np.array([w[0], 0, w[1]]))
    np.testing.assert_allclose(np.diag(unused), [last[0, 0], np.inf, last[1, 1]], rtol=1e-8)
    assert np.isnan(np.diag(estimate(X * np.nan, W))).all()


def test_logistic_regression_and_its_sandwich_in_closed_form():
    labels, p = (Y > 0).astype(float), 1 / (1 + np.exp(-X @ W))
    loss = krylax.Composite(
        lambda w, batch: batch[0] @ w,
        lambda logits, batch: optax.sigmoid_binary_cross_entropy(logits, batch[1]),
        separable=True,
    )
    bread, scores = np.linalg.inv((X.T * p * (1 - p)) @ X), X * (p - labels)[:, None]
    assert_close(krylax.covariance(loss, W, batch=(X, labels)), bread, 1e-10)
    assert_close(krylax.covariance(lambda w: 30 * loss(w, (X, labels)), W), bread, 1e-10)
    robust = krylax.covariance(loss, W, batch=(X, labels), sandwich=True)
    assert_close(robust, bread @ scores.T @ scores @ bread, 1e-10)


def test_the_sandwich_of_least_squares_under_vmap():
    def estimate(y):
        return krylax.covariance(fit(separable=True), W, batch=(X, y), sandwich=True)

    scores = X * (X @ W - Y)[:, None]
    assert_close(
        jax.vmap(estimate)(np.stack([Y, -Y]))[0], INVERSE @ scores.T @ scores @ INVERSE, 1e-10
    )


def test_frozen_entries_and_those_on_a_bound_count_as_known():
    loss = krylax.LeastSquares(lambda p: X[:, :2] @ p["b"] + X[:, 2] * p["a"] - Y)
    params = {"a": W[2], "b": W[:2]}
    options = {"trainable": {"a": False, "b": True}, "bounds": ({"a": None, "b": [W[0], -9]}, 9)}
    variance = VARIANCE * 27 / 29 / (X[:, 1] @ X[:, 1])
    assert_close(krylax.covariance(loss, params, **options), np.diag([0, 0, variance]), 1e-10)
    assert_close(krylax.standard_errors(loss, params, **options), [0, 0, variance**0.5], 1e-10)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="diagnostics"):
        krylax.covariance(krylax.LeastSquares(jnp.sin), jnp.ones(10_000))
    with pytest.raises(ValueError, match="separable=True"):
        krylax.covariance(fit(), W, batch=(X, Y), sandwich=True)
