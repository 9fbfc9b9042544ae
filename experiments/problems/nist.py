"""The models of the 27 NIST problems, as functions of the parameters b and the predictors."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import exp, pi

from experiments.data.nist import Dataset


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Array, x: Array) -> Array:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _three_decays(b: Array, x: Array) -> Array:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _two_peaks(b: Array, x: Array) -> Array:
    peaks = b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * exp(-b[1] * x) + peaks


def _rational(b: Array, x: Array) -> Array:
    degree = len(b) // 2
    above = sum(b[i] * x**i for i in range(degree + 1))
    return jnp.divide(above, 1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


def _enso(b: Array, x: Array) -> Array:
    def cycle(period: Array | int, cosine: Array, sine: Array) -> Array:
        return cosine * jnp.cos(2 * pi * x / period) + sine * jnp.sin(2 * pi * x / period)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8])


MODELS: dict[str, Callable[..., Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}
SOLVED_DIGITS = 4


def residuals(name: str, data: Dataset) -> Callable[[Array], Array]:
    target = np.log(data.y) if name == "Nelson" else data.y
    return lambda b: MODELS[name](b, *data.x) - target


def digits(found: np.ndarray, data: Dataset) -> float:
    """The certified digits that the worst parameter reaches, of the 11 that NIST gives."""
    error = np.max(np.abs(np.asarray(found) / data.certified - 1))
    return float(np.clip(-np.log10(np.nan_to_num(error, nan=1.0) + 1e-11), 0, 11))
