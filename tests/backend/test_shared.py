"""Under `jit`, `minimize` traces the model and its derivatives once for all their uses."""

import jax
import jax.numpy as jnp
import pytest

import krylax
from tests.helpers import assert_close

TIMES = jnp.linspace(0, 2, 9)


def residuals(w):
    return w[0] * jnp.sin(w[1] * TIMES) - 2 * jnp.tanh(TIMES)


def copies_and_answer(loss):
    lowered = jax.jit(lambda w: krylax.minimize(loss, w).params).lower(jnp.ones(2))
    return lowered.as_text().count("stablehlo.sine"), lowered.compile()(jnp.ones(2))


@pytest.mark.parametrize(
    "loss",
    [krylax.LeastSquares(residuals), lambda w: jnp.sum(residuals(w) ** 2)],
    ids=["fit", "plain"],
)
def test_sharing_leaves_fewer_copies_of_the_model_and_the_same_answer(loss, monkeypatch, back_end):
    few, answer = copies_and_answer(loss)
    monkeypatch.setenv("KRYLAX_BACKEND", "off")
    many, expected = copies_and_answer(loss)
    assert 0 < few <= 0.6 * many
    assert_close(answer, expected, 1e-4)
