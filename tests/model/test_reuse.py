"""A plain call compiles only the model, reuses it, and is never stale."""

import functools
import gc
import os
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import krylax
from krylax._src import backend
from krylax._src.steps.quasi_newton import QuasiNewton
from tests.helpers import assert_close

pytestmark = pytest.mark.core
SETTINGS = types.ModuleType("settings")
TARGET = 0.0


@pytest.fixture
def compilations(monkeypatch):
    seen, compiled = [], backend.compiled
    monkeypatch.setattr(backend, "compiled", lambda *given: seen.append(1) or compiled(*given))
    return seen


def end_of(loss, **options):
    result = krylax.minimize(loss, jnp.zeros(2), **options)
    assert result.success
    return float(result.params[0])


@pytest.mark.parametrize("optimizer", [None, krylax.newton()], ids=["default", "named"])
def test_new_data_bounds_and_lambdas_compile_nothing(optimizer, compilations):
    def solve(target, top):
        given = {"batch": np.full(2, target), "bounds": (-9, top), "optimizer": optimizer}
        return end_of(lambda w, batch: jnp.sum((w - batch) ** 2), **given)

    assert solve(2.0, 9) == pytest.approx(2) and compilations
    compilations.clear()
    assert [solve(3.0, 9), solve(5.0, 4)] == pytest.approx([3, 4]) and not compilations


class Holder:
    shared = 0.0

    def __init__(self):
        self.own = 0.0

    def loss(self, w):
        return jnp.sum((w - self.own - self.shared) ** 2)


def through_array(dtype=float):
    y = np.zeros(2, dtype)
    return lambda w: jnp.sum((w - y) ** 2), y.fill


def through_array_that_jit_has_seen():
    loss, change = through_array()
    (own := jax.jit(loss))(jnp.zeros(2))
    return loss, lambda value, _=own: change(value)


def through_dict():
    held = {"to": [0.0]}
    return lambda w: jnp.sum((w - held["to"][0]) ** 2), lambda value: held.update(to=[value])


def through_environment():
    def loss(w):
        return jnp.sum((w - float(os.environ["TARGET"])) ** 2)

    return loss, lambda value: os.environ.update(TARGET=str(value))


def helper(w):
    return w - TARGET


def setter(owner, name):
    return functools.partial(setattr, owner, name)


WAYS = {
    "float64 array": through_array,
    "float32 array": lambda: through_array(np.float32),
    "array that jit has seen": through_array_that_jit_has_seen,
    "dict": through_dict,
    "environment": through_environment,
    "attribute": lambda: ((holder := Holder()).loss, setter(holder, "own")),
    "class": lambda: (Holder().loss, setter(Holder, "shared")),
    "module": lambda: (lambda w: jnp.sum((w - SETTINGS.to) ** 2), setter(SETTINGS, "to")),
    "global of a helper": lambda: (
        lambda w: jnp.sum(jax.vmap(helper)(w) ** 2),
        lambda value: globals().update(TARGET=value),
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_change_in_what_the_loss_can_read_is_seen(way):
    loss, change = WAYS[way]()
    for target in (1.0, 1.001, 0.0):
        change(target)
        assert end_of(loss) == pytest.approx(target, abs=1e-5)


def test_so_is_a_change_in_a_file(tmp_path):
    path = str(tmp_path / "target.npy")
    for target in (1.0, 2.0):
        np.save(path, target)
        assert end_of(lambda w: jnp.sum((w - np.load(path)) ** 2)) == pytest.approx(target)


def test_a_copy_of_deleted_data_is_not_taken_for_them():
    first, second = jnp.full(3000, 2.0), jnp.full(3000, 2.0)

    def mean(y):
        return end_of(krylax.LeastSquares(lambda w: w[:, None] - y))

    mean(first)
    first.delete()
    assert mean(second) == pytest.approx(2)


@pytest.mark.parametrize("make", [jnp.arange, np.arange])
def test_nothing_is_kept_alive(make):
    batch, closed = make(20_000.0), make(20_000.0)
    alive = [weakref.ref(batch), weakref.ref(closed)]
    krylax.minimize(krylax.LeastSquares(lambda w, y, z=closed: w - y - z), 0.0, batch=batch)
    del batch, closed
    gc.collect()
    assert [each() for each in alive] == [None, None]


@pytest.mark.slow
def test_only_a_few_shapes_are_kept(compilations):
    loss = krylax.LeastSquares(lambda w, y: w - y)

    def compiles(length):
        compilations.clear()
        krylax.minimize(loss, 0.0, batch=np.ones(length))
        return bool(compilations)

    assert all(map(compiles, range(2, 20))) and not compiles(19) and compiles(2)


def test_a_result_keeps_its_batch_and_refuses_a_changed_closure():
    y, weights = np.float32([1, 2, 6]), np.ones(3, np.float32)
    fit = krylax.minimize(krylax.LeastSquares(lambda m, y: weights * (m - y)), 0.0, batch=y)
    y[:] = 0
    assert_close(fit.residuals(), [2, 1, -3])
    weights[0] = 5
    with pytest.raises(ValueError, match="changed during the fit or since"):
        fit.errors()


def chained(x):
    return jnp.append(jnp.diff(x) - 0.1 * jnp.sin(x[1:]), x[0] - 1)


@pytest.mark.parametrize(
    ("loss", "size"),
    [
        (krylax.LeastSquares(chained), 3),
        (krylax.LeastSquares(chained, regularizer=lambda x: 0.1 * x @ x), 40),
        (krylax.LeastSquares(chained), 400),
        (lambda x: jnp.sum(jnp.cosh(x - 1)), 3),
        (lambda x: jnp.sum(jnp.cosh(x - 1)), 400),
    ],
    ids=["dense", "regularized", "sparse", "smooth", "large"],
)
def test_no_solver_is_compiled(loss, size, monkeypatch):
    for name in ("while_loop", "cond"):
        monkeypatch.setattr(jax.lax, name, None)
    monkeypatch.setattr(jax, "pure_callback", None)
    fit = krylax.minimize(loss, jnp.zeros(size), bounds=(-50, 50))
    assert fit.success and np.isfinite(fit.covariance(absolute_sigma=True)[0, 0]).all()


@pytest.mark.slow
def test_on_an_accelerator_long_vectors_never_come_to_the_host(monkeypatch):
    kinds, evaluate = set(), QuasiNewton.evaluate
    monkeypatch.setattr(backend, "is_accelerator", lambda _: True)
    monkeypatch.setattr(QuasiNewton, "evaluate", lambda s, x: kinds.add(type(x)) or evaluate(s, x))
    fit = krylax.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(400), bounds=(0, 2))
    assert fit.success and kinds == {type(fit.params)}
    assert_close(fit.params, np.ones(400))


def test_the_result_lies_where_the_start_did(all_devices):
    device = jax.devices()[-1]
    fit = krylax.minimize(lambda x: jnp.sum((x - 1) ** 2), jax.device_put(jnp.zeros(3), device))
    assert [x.devices() for x in (fit.params, fit.value, fit.errors())] == [{device}] * 3


def test_without_a_cpu_back_end_a_traced_sparse_fit_needs_no_callback(monkeypatch):
    loss = krylax.LeastSquares(chained, sparsity=np.ones((5, 5)))
    monkeypatch.setattr(backend, "can_call_back", lambda: False)
    monkeypatch.setattr(jax, "pure_callback", None)
    assert jax.eval_shape(lambda x: krylax.minimize(loss, x).params, jnp.zeros(5)).shape == (5,)


def test_a_loss_that_differs_only_in_its_rule_gets_its_own_programs():
    def tilted(slope):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, t: (x[0] ** 2, slope * x[0] * t[0]))
        return krylax.minimize(lambda w: square(w - 1), 3.0)

    assert tilted(2.0).success
    assert not tilted(-2.0).success


def test_a_loss_that_calls_python_is_told_from_another():
    def end(target):
        def loss(w):
            shape = jax.ShapeDtypeStruct((), np.float32)
            return (w - jax.pure_callback(lambda: np.float32(target), shape)) ** 2

        return krylax.minimize(loss, 0.0).params

    assert_close([end(2), end(3)], [2, 3])


def test_a_loss_that_closes_over_a_traced_value_is_traced():
    def end(centre):
        return krylax.minimize(lambda w: (w - centre) ** 2, 0.0).params

    assert jax.eval_shape(jax.vmap(jax.grad(end)), jnp.ones(3)).shape == (3,)


def forward_rule(w, y):
    times_y = jax.custom_jvp(lambda x: x * y)
    times_y.defjvp(lambda x, t: (times_y(x[0]), t[0] * y))
    return times_y(w) - 1


def reverse_rule_in_jit(w, y):
    times_y = jax.custom_vjp(lambda x: x * y)
    times_y.defvjp(lambda x: (x * y, None), lambda _, t: (t * y,))
    return jax.jit(times_y)(w) - 1


@pytest.mark.parametrize("residuals", [forward_rule, reverse_rule_in_jit])
def test_a_custom_rule_may_close_over_the_batch(residuals, back_end):
    result = krylax.minimize(krylax.LeastSquares(residuals), jnp.ones(2), batch=jnp.array([2.0, 4]))
    np.testing.assert_allclose(result.params, [0.5, 0.25], rtol=1e-5)
