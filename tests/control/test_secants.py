"""The quasi-Newton sequel of a Levenberg-Marquardt step."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import krylax
from tests.helpers import assert_close, first_update, normal

pytestmark = pytest.mark.usefixtures("x64")
SIZE = 80
X = normal(0, 400, SIZE) * np.geomspace(0.2, 0.02, SIZE)
Y = normal(1, 400).astype(float)  # Noise: no step gains a fifth of the loss.
START = np.zeros(SIZE)
LINEAR = krylax.LeastSquares(lambda w, batch: batch[0] @ w - batch[1])


def step(optimizer, loss=LINEAR, y=Y):
    return first_update(optimizer, loss, jnp.asarray(START), batch=(X, y))[0]


def damped(gradient, damping):
    gram = X.T @ X
    return -np.linalg.solve(gram + damping * np.trace(gram) / SIZE * np.eye(SIZE), gradient)


def method(**options):
    return krylax.levenberg_marquardt(**{"initial_damping": 1.0, "secant_steps": 80, **options})


@pytest.mark.parametrize("options", [{}, {"microbatch_size": 150}])
def test_one_step_reaches_the_minimum_of_a_large_residual_fit(options):
    def residuals(w, batch):
        return jnp.tanh(batch[0] @ w) - batch[1]

    loss = krylax.LeastSquares(residuals, regularizer=lambda w: 0.5 * w @ w, **options)
    both = jax.jit(jax.value_and_grad(lambda w: loss(w, (X, Y))))
    expected = scipy.optimize.minimize(both, START, jac=True, tol=1e-12).x
    assert_close(step(method(), loss), expected, 1e-5)


def test_the_default_goes_further_than_the_classical_step():
    classical = step(method(secant_steps=None, geodesic=False))
    assert_close(classical, damped(-X.T @ Y, 1.0), 1e-8)
    least = LINEAR(np.linalg.lstsq(X, Y)[0], (X, Y))
    left = LINEAR(step(method(secant_steps=None)), (X, Y)) - least
    assert left < 0.1 * (LINEAR(classical, (X, Y)) - least)


def test_a_step_that_gains_much_is_left_alone():
    y = X @ np.ones(SIZE)
    assert_close(step(method(), y=y), damped(-X.T @ y, 1.0), 1e-8)


def test_a_learning_rate_is_not_undone():
    assert_close(step(method(learning_rate=0.5)), 0.5 * damped(-X.T @ Y, 1.0), 1e-8)


def test_they_answer_the_gradient_that_a_chain_hands_over():
    found = step(optax.chain(optax.scale(0.1), method()))
    assert_close(found, 0.1 * np.linalg.lstsq(X, Y)[0], 1e-5)


def test_they_stay_where_the_loss_is_finite():
    first = damped(-X.T @ Y, 1.0)
    edge = 1.5 * np.linalg.norm(first)
    assert np.linalg.norm(np.linalg.lstsq(X, Y)[0]) > 2 * edge
    loss = krylax.LeastSquares(
        lambda w, batch: jnp.where(w @ w < edge**2, batch[0] @ w - batch[1], jnp.nan)
    )
    assert loss(step(method(), loss), (X, Y)) < loss(first, (X, Y))


def test_each_run_of_a_sweep_takes_its_own():
    fast = X @ np.ones(SIZE)
    found = jax.vmap(lambda y: step(method(), y=y))(np.stack([Y, fast]))
    assert_close(found[0], np.linalg.lstsq(X, Y)[0], 1e-5)
    assert_close(found[1], damped(-X.T @ fast, 1.0), 1e-8)


@pytest.mark.parametrize("count", [-1, 2.5])
def test_a_bad_count_is_refused(count):
    with pytest.raises(ValueError, match="secant_steps"):
        method(secant_steps=count)
