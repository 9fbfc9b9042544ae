"""`curve_fit` and a result's methods, against scipy, lmfit and iminuit."""

import pickle

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import krylax
from krylax._src import backend
from tests.helpers import assert_close, normal

T = np.linspace(0, 4, 12)
Y, SIGMA = 2 * np.exp(-0.7 * T) + 0.5 + 0.05 * normal(0, 12).astype(float), 0.04 + 0.01 * T
TIGHT = {"ftol": 1e-14, "xtol": 1e-14}


def decay(t, size, rate, floor):
    return size * np.e ** (-rate * t) + floor


def plane(x, a, b):
    return a * x[0] + b * x[1]


CALLS = {
    "plain": (decay, T, Y, {}),
    "lists": (decay, list(T), list(Y), {"p0": [1, 2, 0]}),
    "pandas": (decay, pd.Series(T), pd.Series(Y), {"sigma": pd.Series(SIGMA)}),
    "absolute": (decay, T, Y, {"sigma": SIGMA, "absolute_sigma": True}),
    "one sigma": (decay, T, Y, {"sigma": 0.05, "absolute_sigma": True}),
    "matrix": (decay, T, Y, {"sigma": 0.01 * 0.6 ** abs(T[:, None] - T)}),
    "a bound that holds": (decay, T, Y, {"bounds": (0, [9, 0.6, 9])}),
    "omitted": (
        decay,
        np.where(T == 4, np.nan, T),
        np.where(T == 0, np.nan, Y),
        {"nan_policy": "omit"},
    ),
    "two variables": (plane, (T, np.cos(T)), Y, {}),
    "two sides of two": (plane, (T, np.cos(T)), Y, {"bounds": ((-1, 0), (1, 5))}),
    "a blank at the origin": (lambda t, a: a * t, T, T * Y, {}),
    "robust": (decay, T, Y, {"loss": "soft_l1", "f_scale": 0.03, "method": "trf"}),
}


@pytest.mark.parametrize("call", CALLS)
def test_scipys_call_gives_scipys_numbers_even_without_x64(call):
    *data, options = CALLS[call]
    popt, pcov = krylax.curve_fit(*data, **options)
    best, spread = scipy.optimize.curve_fit(*data, **options, **TIGHT)
    assert (type(popt), popt.dtype, pcov.dtype) == (np.ndarray, np.float64, np.float64)
    assert_close(popt, best, 1e-6)
    assert_close(pcov, spread, 1e-4)


@pytest.mark.filterwarnings("error")
def test_timestamps_keep_their_digits_and_so_does_the_result():
    fit = krylax.curve_fit(lambda t, a, b: a * (t - 1.7e9) + b, 1.7e9 + T, Y)
    best, spread = np.polyfit((1.7e9 + T) - 1.7e9, Y, 1, cov=True)
    assert_close([fit.result.params, fit.result.errors()], [best, np.diag(spread) ** 0.5], 1e-9)
    assert list(fit.result.report().errors) == ["a", "b"]


def test_a_dict_keeps_its_order_and_may_freeze_and_bound_by_name():
    start = {"size": 1, "rate": 1, "floor": 0.5}
    popt, pcov = krylax.curve_fit(
        decay, T, Y, start, bounds={"rate": (0, 5)}, trainable={"floor": False}
    )
    best, spread = scipy.optimize.curve_fit(lambda t, a, k: decay(t, a, k, 0.5), T, Y, **TIGHT)
    assert list(popt) == list(start)
    assert_close([list(popt.values()), pcov], [[*best, 0.5], np.pad(spread, (0, 1))], 1e-5)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"f": lambda t, a: np.exp(-a * t)}, TypeError, "jax.numpy"),
        ({"f": lambda t, *p: t}, ValueError, "p0"),
        ({"ydata": np.where(T == 0, np.nan, Y)}, ValueError, "nan_policy='omit'"),
        ({"ydata": Y[:, None]}, ValueError, "shape"),
        ({"ydata": []}, ValueError, "empty"),
        ({"sigma": 0 * Y}, ValueError, "positive"),
        ({"sigma": SIGMA[1:]}, ValueError, "shape"),
        ({"sigma": np.ones((12, 12)) - np.eye(12) / 2}, ValueError, "definite"),
        ({"maxfev": 1}, RuntimeError, "not found"),
    ],
)
def test_a_mistake_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        krylax.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | changes)


def test_padded_curves_under_vmap_and_their_derivatives(x64):
    sigma = np.where(np.arange(12) < np.array([[12], [8]]), SIGMA, np.inf)
    y = np.where(np.isinf(sigma), np.nan, Y)

    def fit(y, sigma):
        return jax.jvp(
            lambda y: tuple(krylax.curve_fit(decay, T, y, sigma=sigma)), (y,), (np.cos(T),)
        )

    (popt, pcov), (slope, _) = jax.vmap(fit)(y, sigma)
    peers = [
        scipy.optimize.curve_fit(decay, T[:8], (Y + h * np.cos(T))[:8], sigma=SIGMA[:8], **TIGHT)
        for h in (0, 1e-4, -1e-4)
    ]
    assert_close([popt[1], pcov[1]], peers[0], 1e-5)
    assert_close(slope[1], (peers[1][0] - peers[2][0]) / 2e-4, 1e-3)


def by_lmfit():
    params = lmfit.create_params(size=1, rate=1, floor=0, area={"expr": "size / rate"})
    minimizer = lmfit.Minimizer(lambda p: decay(T, p["size"], p["rate"], p["floor"]) - Y, params)
    return minimizer, minimizer.minimize(**TIGHT)


def test_a_derived_quantity_and_a_band_are_lmfits_and_scipys():
    fit, area = krylax.curve_fit(decay, T, Y), by_lmfit()[1].params["area"]
    assert_close(fit.result.propagate(lambda p: p[0] / p[1]), [area.value, area.stderr])
    slopes = np.c_[(fall := np.exp(-fit.popt[1] * T)), -fit.popt[0] * T * fall, T**0]
    band = np.einsum("ij,jk,ik->i", slopes, scipy.optimize.curve_fit(decay, T, Y)[1], slopes) ** 0.5
    curve, error = fit.result.propagate(lambda p: decay(T, *p))
    assert_close([curve, error], [fit.result.residuals() + Y, band])


def test_a_quantity_is_determined_although_its_parameters_are_not(x64):
    fit = krylax.minimize(krylax.LeastSquares(lambda p: p[0] + p[1] - Y), np.zeros(2))
    errors = fit.propagate(lambda p: {"one": p[0], "sum": p.sum()})[1]
    assert np.isinf(errors["one"]) and errors["sum"] == pytest.approx(Y.std(ddof=1) / 12**0.5)
    assert np.isinf(fit.intervals()).all()
    assert "Nothing needs doing" not in str(fit.report())


def test_intervals_of_a_fit_are_lmfits_and_compile_nothing(monkeypatch):
    result, names = krylax.curve_fit(decay, T, Y).result, ["size", "rate", "floor"]
    result.intervals(0.1)
    monkeypatch.setattr(backend, "compiled", None)
    known = lmfit.conf_interval(*by_lmfit(), names, [2])
    ends = np.array([[known[name][side][1] for name in names] for side in (0, 2)])
    assert_close(np.array(result.intervals(2)) - result.params, ends - result.params, 3e-3)


def test_intervals_of_a_likelihood_with_a_bound_are_those_of_minos(x64):
    def loss(p):
        rates = p[0] * np.exp(-T) + p[1]
        return jnp.sum(rates - np.array([4, 2, 1, 0, 1, 0, 0, 0, 0, 0, 1, 0]) * jnp.log(rates))

    fit = krylax.minimize(loss, np.ones(2), bounds=(1e-9, None))
    peer = iminuit.Minuit(lambda p: float(loss(p)), np.ones(2))
    peer.errordef, peer.limits, peer.tol = 0.5, (1e-9, None), 1e-5
    peer.migrad().minos()
    ends = [
        [peer.values[i] + getattr(peer.merrors[i], side) for i in (0, 1)]
        for side in ("lower", "upper")
    ]
    assert_close(fit.errors(), np.array(peer.errors), 0.02)
    np.testing.assert_allclose(fit.intervals(), ends, atol=3e-3)
    assert fit.intervals()[0][1] == 1e-9


def test_an_interval_is_infinite_where_the_loss_never_rises_so_far(x64):
    fit = krylax.minimize(lambda x: 0.3 * (1 - jnp.exp(-x)) ** 2, 0.5)
    assert fit.intervals() == pytest.approx((-np.log(1 + (0.5 / 0.3) ** 0.5), np.inf), rel=1e-3)


def test_complex_residuals_count_as_their_two_parts():
    def impedance(w, a, b):
        return a / (1 + 1j * b * w)

    z = impedance(T, 5, 0.7) + 0.05 * np.exp(9j * T)
    fit = krylax.curve_fit(impedance, T, z)
    both = scipy.optimize.curve_fit(
        lambda *a: impedance(*a).view(float), T, z.view(float), (1, 1), **TIGHT
    )
    assert_close(tuple(fit), both, 1e-5)
    np.testing.assert_allclose(fit.result.residuals(), impedance(T, *fit.popt) - z, atol=1e-12)


def test_a_result_remembers_its_fit_and_says_when_it_cannot(x64):
    loss = krylax.LeastSquares(lambda p, y: (decay(T, **p) - y, p["size"] ** 2), has_aux=True)
    given = {"bounds": {"rate": (0.8, None)}, "trainable": {"floor": False}}
    fit = krylax.minimize(loss, {"size": 1, "rate": 1, "floor": 0.5}, batch=Y, **given)
    best, spread = scipy.optimize.curve_fit(lambda t, a: decay(t, a, 0.8, 0.5), T, Y)
    assert_close([fit.aux(), fit.errors()], [best**2, 0, 0, spread**0.5], 1e-6)
    for copy in (pickle.loads(pickle.dumps(fit)), jax.jit(lambda x: x)(fit)):
        assert krylax.report(loss, copy, batch=Y).errors == fit.report().errors
        with pytest.raises(ValueError, match="no longer knows its loss"):
            copy.errors()
    assert krylax.report(loss, fit).notes == {"floor": "frozen", "rate": "on its lower bound"}


@pytest.mark.parametrize("start", [None, [1, 0.1], [1, 0.5]])
def test_a_far_start_does_not_leap_over_the_models_pole(start):
    """The rates of an enzyme that was treated with puromycin."""
    x = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    y = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]
    ours, theirs = (
        fit(lambda x, top, half: top * x / (half + x), x, y, start, epsfcn=1e-12)[0]
        for fit in (krylax.curve_fit, scipy.optimize.curve_fit)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_check_finite_in_scipys_position_is_named():
    with pytest.raises(TypeError, match="check_finite"):
        krylax.curve_fit(lambda x, a: a * x, [1, 2], [1, 2], None, None, False, True)
