"""Derivatives of a minimum, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import krylax
from tests.helpers import assert_close, normal

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.core
@pytest.mark.slow
def test_a_warm_start_has_its_derivative_and_a_failure_has_none():
    def solution(a):
        return krylax.minimize(lambda w: a[1] * (w - a[0]) ** 2, 0.0).params

    both = jax.jit(jax.vmap(jax.jacfwd(solution)))(jnp.array([[0.0, 1.0], [1.0, -1.0]]))
    assert both[0].tolist() == [1, 0]
    assert np.isnan(both[1, 0])


@pytest.mark.parametrize("size", [3, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_ridge_regression_by_batch_keyword_and_closure(size):
    x, y = normal(0, 2 * size, size).astype(float), normal(1, 2 * size).astype(float)

    def solved(y, ridge, x):
        def loss(w, batch, ridge):
            return jnp.sum((x @ w - batch) ** 2) + ridge * w @ w

        result = krylax.minimize(loss, jnp.zeros(size), batch=y, ridge=ridge)
        return jnp.sum(result.params**3) + result.value

    def exact(y, ridge, x):
        w = jnp.linalg.solve(x.T @ x + ridge * jnp.eye(size), x.T @ y)
        return jnp.sum(w**3) + jnp.sum((x @ w - y) ** 2) + ridge * w @ w

    found, expected = (jax.jit(jax.grad(f, (0, 1, 2)))(y, 0.5, x) for f in (solved, exact))
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-6)


@pytest.mark.slow
def test_a_nonlinear_fit_uses_the_true_hessian_to_second_order():
    def solution(a):  # The gradient is 2w³ - 2aw + w, so w² = a - ½.
        fit = krylax.LeastSquares(lambda w: jnp.stack([w * w - a, w]))
        return krylax.minimize(fit, 1.0).params

    first, second = jax.jit(jax.value_and_grad(jax.grad(solution)))(4.5)
    assert_close([first, second], [1 / 4, -1 / 32], 1e-6)


@pytest.mark.slow
def test_a_trend_in_calendar_years_has_its_derivative_in_float32():
    years = np.arange(2010, 2022, dtype=np.float32)
    loss = krylax.LeastSquares(lambda p, y: p[0] + p[1] * years - y)

    def slope(y):
        return krylax.minimize(loss, np.zeros(2, np.float32), batch=y).params[1]

    centred = years - years.mean()
    assert_close(
        jax.jit(jax.grad(slope))(centred + normal(0, 12)), centred / (centred @ centred), 0.01
    )


@pytest.mark.parametrize("size", [3, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_only_what_depends_on_a_redundant_direction_is_nan(size):
    """w₀ and w₁ enter through their sum, and every other entry is the batch."""

    def solved(batch):
        def loss(w):
            return jnp.sum((w[1:].at[0].add(w[0]) - batch) ** 2) + batch**2

        result = krylax.minimize(loss, jnp.zeros(size))
        return result.params[0], result.params[0] + result.params[1], result.params[2], result.value

    forwards, backwards = (
        np.array(jax.jit(mode(solved))(3.0)) for mode in (jax.jacfwd, jax.jacrev)
    )
    np.testing.assert_allclose(forwards, [np.nan, np.nan, 1, 6], rtol=1e-6)
    np.testing.assert_allclose(backwards, [np.nan, 1, 1, 6], rtol=1e-6)


@pytest.mark.parametrize("side", [-1, 1])
def test_an_entry_on_a_bound_follows_it_even_without_a_pull(side):
    def solution(bound, centre):
        bounds = (bound, None) if side < 0 else (None, bound)
        return krylax.minimize(lambda x: (x - centre) ** 2, 1.0, bounds=bounds).params

    assert jax.grad(solution, (0, 1))(1.0, 1.0) == (1, 0)
