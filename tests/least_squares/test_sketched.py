import jax
import jax.numpy as jnp
import numpy as np
import pytest

import krylax
from krylax._src.least_squares import forms
from tests.helpers import assert_close, first_update, normal

pytestmark = pytest.mark.usefixtures("x64")
# Forty directions matter, and they span five orders of magnitude: too many for plain CG.
X = (normal(0, 1001, 40) * np.geomspace(1, 1e-5, 40)) @ normal(1, 40, 300)
Y = X @ normal(2, 300)
FIT = krylax.LeastSquares(lambda w, batch: batch[0] @ w - batch[1], separable=True)


def test_a_sketch_above_the_rank_gives_the_damped_step():
    optimizer = krylax.levenberg_marquardt(sketch_size=150, initial_damping=1e-9)
    step, info = first_update(optimizer, FIT, jnp.zeros(300), batch=(X, Y))
    gram = X.T @ X
    expected = np.linalg.solve(gram + info.damping * np.trace(gram) / 300 * np.eye(300), X.T @ Y)
    # CG stops within about 3% of the model's decrease, which is the square of this error.
    assert_close(X @ step, X @ expected, 0.03**0.5)


@pytest.mark.slow
def test_minimize_picks_it_where_neither_side_can_be_factored(monkeypatch):
    monkeypatch.setattr(forms, "LARGEST_SIDE", 100)
    result = krylax.minimize(FIT, jnp.zeros(300), batch=(X, Y), max_steps=40)
    assert result.value < 1e-16 * FIT(jnp.zeros(300), (X, Y))


@pytest.mark.slow
def test_a_hundred_thousand_parameters_on_twenty_thousand_points_fit_in_4_gib():
    def residuals(weights, x):
        for weight in weights:
            x = jnp.tanh(x @ weight)
        return x

    shapes = [(2, 180), (180, 180), (180, 180), (180, 180), (180, 1)]
    params = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    loss = krylax.LeastSquares(residuals, separable=True)
    optimizer = krylax.levenberg_marquardt(sketch_size=2**26 // 100_000)
    step = jax.jit(lambda p, x: first_update(optimizer, loss, p, batch=x))
    compiled = step.lower(params, jax.ShapeDtypeStruct((20_000, 2), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * 2**30
