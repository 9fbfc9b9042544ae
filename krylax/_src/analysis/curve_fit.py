"""scipy's `curve_fit`, as a thin layer over `minimize`."""

import collections
import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from krylax._src.analysis.fitting import minimize
from krylax._src.core import validation
from krylax._src.core.status import Status
from krylax._src.core.tree import PyTree
from krylax._src.minimize.result import Result
from krylax._src.objectives.losses import LeastSquares

_RENAMED = {"maxfev": "max_steps", "max_nfev": "max_steps", "xtol": "rtol"}
# scipy's ways to a good step
_NEEDLESS = ("method", "jac", "x_scale", "epsfcn", "diff_step", "factor", "diag", "tr_solver")
_NUMPY = (
    "JAX cannot differentiate the model, which turns a parameter into a NumPy array or a Python "
    "number. Write it with `jax.numpy` in place of `numpy` or `math`, and `jnp.where` in "
    "place of `if`."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CurveFit:
    """What `curve_fit` returns. It unpacks into `popt, pcov`.

    Attributes:
        popt: The best parameters: an array, or a dict if `p0` was one.
        pcov: Their covariance, in the order of `p0`.
        result: The whole `Result`, with the report, the intervals and the rest.
    """

    popt: PyTree
    pcov: Any
    result: Result

    def __iter__(self) -> Iterator[Any]:
        return iter((self.popt, self.pcov))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]


class _Data(NamedTuple):
    x: PyTree
    y: Array
    counts: Array  # false for padding
    whitener: Array  # 1 / sigma, or the inverse root of the covariance matrix


@dataclasses.dataclass(frozen=True)
class _Residuals:
    model: Callable

    def of(self, params: PyTree, data: _Data) -> Array:
        try:
            is_named = isinstance(params, Mapping)
            found = self.model(data.x, **params) if is_named else self.model(data.x, *params)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(_NUMPY) from error
        if jnp.size(found) > 1 and jnp.shape(found) != data.y.shape:
            raise ValueError(
                f"The model gives the shape {jnp.shape(found)}, but `ydata` has {data.y.shape}."
            )
        misses = jnp.where(data.counts, found - data.y, 0)
        is_matrix = data.whitener.ndim > misses.ndim
        return data.whitener @ misses if is_matrix else data.whitener * misses


def _array(value: Any) -> Any:
    """From lists and pandas columns too. Only what is traced goes to JAX."""
    if not all(map(validation.known, jax.tree.leaves(value))):
        value = jnp.asarray(value)
        return value.astype(jnp.result_type(value, float))
    value = np.asarray(value)
    return value.astype(complex if np.iscomplexobj(value) else float)


def _variables(xdata: Any) -> PyTree:
    if xdata is None or isinstance(xdata, Mapping):
        return xdata and {name: _array(x) for name, x in xdata.items()}
    if isinstance(xdata, tuple | list) and len({np.shape(x) for x in xdata}) > 1:
        return tuple(map(_array, xdata))
    if hasattr(xdata, "columns"):  # A pandas table is read by its columns' names.
        return {name: _array(xdata[name]) for name in xdata.columns}
    return _array(xdata)


def _point_axis(x: Any, shape: tuple[int, ...]) -> Any:
    """The variable with the points along its last axes, as scipy has them, or else its first."""
    if x.shape[x.ndim - len(shape) :] == shape:
        return x
    return x.T if len(shape) == 1 and x.shape[:1] == shape else None


def _data(xdata: Any, ydata: Any, sigma: Any, omits: bool, checks: bool) -> _Data:
    x, y, sigma = _variables(xdata), _array(ydata), _array(1.0 if sigma is None else sigma)
    is_known = all(map(validation.known, jax.tree.leaves((x, y, sigma))))
    xp: Any = np if is_known else jnp
    is_matrix = y.ndim == 1 and sigma.shape == y.shape * 2 and sigma.size > 1
    if not y.size:
        raise ValueError("`ydata` must not be empty.")
    if not is_matrix and sigma.size > 1 and sigma.shape != y.shape:
        raise ValueError(
            f"`sigma` has the shape {sigma.shape}. It must be one number, have `ydata`'s shape "
            f"{y.shape}, or be its covariance matrix."
        )
    spread = xp.diagonal(sigma) if is_matrix else xp.broadcast_to(sigma, y.shape)
    counts, by_point = ~xp.isinf(spread), [_point_axis(v, y.shape) for v in jax.tree.leaves(x)]
    columns = [v.reshape(-1, *y.shape) for v in (y, *by_point) if v is not None]
    for column in columns if omits else ():
        counts &= ~xp.isnan(column).any(0)
    if is_known and checks and not all(np.isfinite(column[:, counts]).all() for column in columns):
        raise ValueError(
            "The data hold NaN or infinity. To leave out the points with NaN, pass "
            "`nan_policy='omit'`."
        )
    if is_known and not (counts.any() and np.all(spread[counts] > 0)):
        raise ValueError(
            "`sigma` must be positive, and finite for at least one point that is not NaN."
        )

    def filled(variable: Any) -> Any:
        """Padding gets a real point's value, at which the model and its derivatives are finite."""
        if (v := _point_axis(variable, y.shape)) is None:
            return variable
        flat = xp.asarray(v).reshape(*v.shape[: v.ndim - y.ndim], -1)
        first = flat[..., xp.argmax(counts.ravel())]
        new = xp.where(counts, v, first.reshape(first.shape + (1,) * y.ndim))
        return new if v is variable else new.T

    x, y = jax.tree.map(filled, x), xp.where(counts, y, 0)
    if not is_matrix:
        return _Data(x, y, counts, 1 / xp.where(counts, spread, 1))
    try:
        root = xp.linalg.cholesky(xp.where(xp.outer(counts, counts), sigma, xp.eye(len(y))))
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
    solve = (scipy if is_known else jax.scipy).linalg.solve_triangular
    return _Data(x, y, counts, solve(root, xp.eye(len(y)), lower=True))


def _names(model: Callable) -> list[str]:
    found = inspect.signature(model).parameters.values()
    return [p.name for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]


def _start(model: Callable, p0: Any, bounds: Any) -> tuple[PyTree, Any]:
    """The start, which by default is scipy's, and the bounds in a form that is never pairs."""
    if isinstance(p0, Mapping):
        start = collections.OrderedDict((name, _array(value)) for name, value in p0.items())
        if bounds is None or isinstance(bounds, Mapping):
            return start, bounds
    elif p0 is None and not _names(model):
        raise ValueError("The model does not name its parameters, so pass `p0`.")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds or (None, None)
    if isinstance(sides, Mapping) or len(sides) != 2:
        raise ValueError(
            "`bounds` must be `(lower, upper)`, or with a dict as `p0` a dict of pairs."
        )
    low: Any
    high: Any
    low, high = (
        side if isinstance(side, Mapping) else _array(free if side is None else side)
        for side, free in zip(sides, (-np.inf, np.inf), strict=True)
    )
    if isinstance(p0, Mapping):
        return start, tuple(
            dict(zip(p0, side, strict=True)) if np.size(side) > 1 else side for side in (low, high)
        )
    if p0 is None:
        xp: Any = np if validation.known(low) and validation.known(high) else jnp
        with np.errstate(invalid="ignore"):
            above_low = xp.where(xp.isfinite(high), (low + high) / 2, low + 1)
            p0 = xp.where(xp.isfinite(low), above_low, xp.where(xp.isfinite(high), high - 1, 1))
        p0 = p0 + np.zeros(len(_names(model)))
    is_free = all(validation.known(side) and np.isinf(side).all() for side in (low, high))
    return _array(p0).reshape(-1), None if is_free else _Sides(low, high)


class _Sides(NamedTuple):
    lb: Array
    ub: Array


def curve_fit(
    f: Callable,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = (-np.inf, np.inf),
    nan_policy: str | None = None,
    **options: Any,
) -> CurveFit:
    """Fits `ydata ≈ f(xdata, *params)` by least squares, with scipy's call and scipy's numbers.

    A plain call computes in float64 whatever JAX's default, returns NumPy's arrays, and raises a
    `RuntimeError` if the fit fails. If a parameter has only lost its effect or run off, it warns
    and makes `pcov` infinite. Under `jit`, `vmap` or `grad` it computes in JAX's precision, and a
    failed fit gives NaN. As in scipy, `pcov` ignores a bound that is reached, which
    `result.errors()` does not.

    Args:
        f: The model, written with `jax.numpy`. Its values may be complex.
        xdata: An array, several of them, or a dict or a pandas table of them.
        ydata: The measurements.
        p0: The start; ones by default. With a dict, the model is called as `f(xdata, **params)`.
        sigma: The errors of `ydata`, or their covariance matrix. An infinite error marks padding.
        absolute_sigma: Takes `sigma` as it is, where False scales it to the residuals' scatter.
        bounds: `(lower, upper)` or `scipy.optimize.Bounds`. With a dict `p0`, a dict of pairs.
        nan_policy: `"omit"` leaves out each point with a NaN. Otherwise that is an error.
        **options: `loss` and `f_scale` as in `LeastSquares`, and those of `minimize`, such as
            `constraints` and `trainable`. scipy's `maxfev` and `xtol` are `max_steps` and `rtol`.
            Its `method`, `jac`, `x_scale` and the like are not needed, and are ignored.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> decay = lambda t, size, rate: size * jnp.exp(-rate * t)
        >>> popt, pcov = krylax.curve_fit(decay, [0, 1, 2, 3], [8.0, 4.1, 1.9, 1.0])
        >>> popt.round(2).tolist()
        [8.02, 0.7]
    """
    validation.choice("nan_policy", nan_policy, (None, "raise", "omit"))
    if isinstance(bounds, bool):
        raise TypeError("The seventh argument is `bounds`. Pass `check_finite=` by its name.")
    if options.pop("full_output", False):
        raise TypeError("In place of `full_output`, read `.result` of what `curve_fit` returns.")
    checks = options.pop("check_finite", None) is not False
    given = {k: v for k, v in options.items() if k not in _NEEDLESS and v is not None}
    robust = {k: given.pop(k) for k in ("loss", "f_scale") if k in given}
    loss = LeastSquares(_Residuals(f).of, **robust)
    options = {_RENAMED.get(k, k): v for k, v in given.items()}
    data = _data(xdata, ydata, sigma, nan_policy == "omit", checks)
    start, bounds = _start(f, p0, bounds)
    is_plain = all(map(validation.known, jax.tree.leaves((data, start, bounds))))
    is_plain &= not validation.is_tracing()
    widens = is_plain and jax.dtypes.canonicalize_dtype(float) != np.float64
    with jax.enable_x64(True) if widens else contextlib.nullcontext():
        result = minimize(loss, start, batch=data, bounds=bounds, **options)
    names = _names(f) if not isinstance(start, Mapping) and len(_names(f)) == len(start) else None
    observations = data.counts.sum() * (1 + jnp.iscomplexobj(data.y))
    known = {"absolute_sigma": absolute_sigma, "observations": observations}
    fit = dataclasses.replace(result._fit, options=known, names=names, widens=widens)
    result = dataclasses.replace(jax.device_get(result) if widens else result, _fit=fit)
    pcov, popt = fit.ignoring_bounds().covariance(), result.params
    popt = dict(popt) if isinstance(popt, Mapping) else popt
    if fit.model.is_traced:
        popt, pcov = jax.tree.map(lambda x: jnp.where(result.success, x, jnp.nan), (popt, pcov))
        return CurveFit(popt, pcov, result)
    if result.status == Status.DEGENERATE:
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
        pcov = np.full(pcov.shape, np.inf)
    elif not result.success and result.status != Status.STOPPED:
        raise RuntimeError(f"Optimal parameters not found. {result.message}")
    if isinstance(popt, dict):
        return CurveFit({k: np.array(x)[()] for k, x in popt.items()}, np.array(pcov), result)
    return CurveFit(np.array(popt), np.array(pcov), result)
