"""Repeated calls reuse their program, and never a stale one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import krylax
from krylax._src.solve import compiled, iteration
from tests.helpers import assert_close, assert_same_bits

pytestmark = [pytest.mark.usefixtures("back_end"), pytest.mark.core]


def key(loss, **kwargs):
    found = compiled.loss_key(loss, jnp.ones(2), None, kwargs)
    assert found is not None
    return found


def test_new_data_need_no_new_program_and_a_changed_closure_is_seen(monkeypatch):
    traces, iterate, shift = [], iteration.iterate, np.zeros(2, np.float32)
    monkeypatch.setattr(iteration, "iterate", lambda *a, **k: traces.append(1) or iterate(*a, **k))

    def solve(target):
        return krylax.minimize(
            lambda w, batch: jnp.sum((w - shift - batch) ** 2), jnp.ones(2), batch=target
        )

    for target in (2.0, 3.0):
        assert_close(solve(np.full(2, target, np.float32)).params, [target, target])
    assert len(traces) == 1
    shift[0] = 10
    assert_close(solve(np.full(2, 3, np.float32)).params, [13, 3])


def scaled_slope(factor):
    sine = jax.custom_jvp(lambda x: jnp.sin(x))
    sine.defjvp(lambda x, t: (jnp.sin(x[0]), factor * t[0]))
    return lambda w: jnp.sum(sine(w))


def scaled_curvature(factor):
    """The same value and the same gradient, whose own rule differs."""
    cosine, sine = jax.custom_jvp(lambda x: jnp.cos(x)), jax.custom_jvp(lambda x: jnp.sin(x))
    cosine.defjvp(lambda x, t: (jnp.cos(x[0]), factor * t[0]))
    sine.defjvp(lambda x, t: (sine(x[0]), cosine(x[0]) * t[0]))
    return lambda w: jnp.sum(sine(w))


def with_generator(setting):
    def loss(w):
        with jax.threefry_partitionable(setting == 2):
            return w @ jax.random.normal(jax.random.key(0), (2,))

    return loss


FAMILIES = {
    "second rule": scaled_curvature,
    "setting": with_generator,
    "robust loss": lambda c: krylax.LeastSquares(jnp.sin, loss="huber", f_scale=c),
    "number": lambda c: lambda w: jnp.sum(c * w),
    "array": lambda c: lambda w: w @ np.full(2, c, np.float32),
    "power": lambda c: lambda w: jnp.sum(w**c),
    "branch": lambda c: lambda w: jnp.sum(jnp.sin(w) if c == 2 else jnp.cos(w)),
    "inner jit": lambda c: lambda w: jax.jit(lambda w: w @ np.full(2, c, np.float32))(w),
    "loop": lambda c: lambda w: jax.lax.fori_loop(0, 3, lambda _, s: s + c * w[0], 0.0),
    "key": lambda c: (lambda k: lambda w: w @ jax.random.normal(k, (2,)))(jax.random.key(c)),
    "rule": scaled_slope,
    "reduction": lambda c: krylax.LeastSquares(jnp.sin, reduction="sum" if c == 2 else "mean"),
    "regularizer": lambda c: krylax.LeastSquares(jnp.sin, regularizer=lambda w: c * w @ w),
    "weight": lambda c: krylax.Sum({"a": krylax.LeastSquares(jnp.sin)}, {"a": float(c)}),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_key_follows_the_program_and_not_the_function(family):
    make = FAMILIES[family]
    assert key(make(2)) == key(make(2)) != key(make(3))


def test_only_a_few_programs_are_kept():
    for number in range(40):
        compiled._jitted(number)
    assert compiled._jitted.cache_info().currsize < 40


def test_a_long_call_returns_to_the_host_and_ends_as_it_does_in_one_piece(monkeypatch):
    def loss(w):
        return 1e3 * (w[1] - w[0] ** 2) ** 2 + (1 - w[0]) ** 2

    calls, call = [], compiled.call
    monkeypatch.setattr(compiled, "call", lambda *given: calls.append(1) or call(*given))
    monkeypatch.setattr("krylax._src.solve.minimize._STRETCH_SECONDS", 0)
    paused = krylax.minimize(loss, jnp.array([-1.2, 1]))
    assert len(calls) > paused.steps - 8 > 10
    monkeypatch.setattr("krylax._src.solve.minimize._FIRST_STRETCH", 5000)
    assert_same_bits(paused, krylax.minimize(loss, jnp.array([-1.2, 1])))
