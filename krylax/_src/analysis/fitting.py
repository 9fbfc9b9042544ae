"""`minimize`: checking a call, running it, and handing the result its memory of the fit."""

import math
import time
from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from krylax._src.analysis.fit import Fit
from krylax._src.core import precision, validation
from krylax._src.core.tree import PyTree
from krylax._src.methods.frame import Scope, scope_of
from krylax._src.minimize.loop import Tolerances
from krylax._src.minimize.progress import ProgressBar
from krylax._src.minimize.result import Result
from krylax._src.minimize.solver import Solver, result_of
from krylax._src.model import lost_digits
from krylax._src.model.model import Model
from krylax._src.objectives import keywords
from krylax._src.objectives.box import Bounds
from krylax._src.objectives.losses import LeastSquares
from krylax._src.objectives.parameters import Trainable


def _chosen_bounds(given: Any, scope: Scope, has_optimizer: bool) -> Bounds:
    own = scope.bounds
    if given is not None and own is not None:
        raise ValueError("Give `bounds` to `minimize` or to the optimizer, but not to both.")
    if given is not None and has_optimizer and not scope.takes_bounds:
        raise ValueError(
            "This optimizer cannot keep within `bounds`. Leave it out, or use "
            "`levenberg_marquardt`, `newton_lbfgs`, `krylov_dogleg` or `newton`."
        )
    return own if given is None else given


def _check(optimizer: Any, kwargs: dict[str, Any], callback: Any, **numbers: Any) -> None:
    for name, number in numbers.items():
        validation.in_range(
            name, 0 if number is None else number, 0, 1 if name == "rtol" else math.inf
        )
    if optimizer is not None and not callable(getattr(optimizer, "update", None)):
        raise TypeError(
            f"`optimizer` must be an optax transformation, such as `krylax.newton()`, but is "
            f"{optimizer!r}. Data go in as `batch=...`."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the result so far, but is {callback!r}.")
    if reserved := {"value", "grad"} & set(kwargs):
        raise TypeError(f"optax reserves the keywords {sorted(reserved)}. Rename them in the loss.")


def minimize(
    value_fn: Callable,
    params: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int = 5000,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    progress: bool = False,
    history: bool = False,
    trainable: Trainable = None,
    bounds: Bounds = None,
    constraints: Any = None,
    callback: Callable[[Result], Any] | None = None,
    max_seconds: float | None = None,
    ftol: ArrayLike | None = None,
    gtol: ArrayLike | None = None,
    **kwargs: Any,
) -> Result:
    """Minimizes a deterministic loss, and returns a `Result`. Works under `jit`, `vmap` and `grad`.

    A success is a point that the true Hessian shows to be a minimum: a Newton step would change
    next to nothing, no direction leads downwards, and no parameter has lost its effect. A plain
    call compiles only the loss and its derivatives, and a later call with the same loss and shapes
    compiles nothing. The solution and its value can be differentiated with respect to anything that
    the loss, the bounds or the constraints depend on.

    Args:
        value_fn: A scalar function of the parameters, or an objective. JAX must be able to
            differentiate it once, in either mode.
        params: The start. Python numbers and integer arrays become floats, and 16-bit floats
            become float32. Functions, keys and booleans are left as they are.
        optimizer: Any of krylax or optax. By default it takes Gauss-Newton steps on least squares,
            Newton steps on a few parameters, and L-BFGS steps on many.
        max_steps: The most updates.
        rtol: Goes on until a Newton step would change no parameter by more than `atol + rtol |x|`.
            By default that step must change the parameters by under 1e-6 of their size and the
            loss by under 1e-12 of its own, or by 1e-4 and 1e-10 where no matrix is held.
        atol: In the parameters' units.
        progress: Draws a bar on standard error.
        history: Keeps the loss after each step in `result.history`.
        trainable: Which leaves move, as in `optax.masked`. A dict may name only the keys to
            freeze, or only those to move.
        bounds: `(lower, upper)`. Each is a number, or a pytree like the parameters or a prefix
            of it, and infinite or None where free. A dict may leave keys out. It also takes a dict
            of pairs, `scipy.optimize.Bounds`, and an array of two rows. The loss is never evaluated
            outside the bounds.
        constraints: A `Constraint`, scipy's `LinearConstraint` or `NonlinearConstraint`, or a list
            or dict of them. They hold at the answer, and need not on the way.
        callback: Gets the `Result` so far after each step, and stops the run by returning true.
        max_seconds: Stops the run once this time has passed, compilation included. Like `callback`
            it gives the best point without success, and works only in a call that is not traced.
        ftol: Succeeds, without examining the point, once a step lowers the loss by less than this
            share of it. As in scipy, a loss below 1 counts as 1, unless it is least squares.
        gtol: Succeeds likewise once every free entry of the gradient is smaller than this.
        **kwargs: `batch` and anything else that `value_fn` takes.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> t = jnp.linspace(0.0, 1.0, 20)
        >>> fit = krylax.LeastSquares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - 2 * jnp.exp(-3 * t))
        >>> result = krylax.minimize(fit, {"a": 1, "k": 1})
        >>> bool(result.success), round(float(result.params["k"]), 3)
        (True, 3.0)
    """
    began, max_steps = time.monotonic(), validation.static_integer("max_steps", max_steps)
    tolerances, deadline = Tolerances(rtol, atol, ftol, gtol), max_seconds and began + max_seconds
    options = {"callback": callback, "max_seconds": max_seconds, "ftol": ftol, "gtol": gtol}
    keywords.refuse_clashes(
        value_fn, "minimize", bounds=bounds, constraints=constraints, rtol=rtol, **options
    )
    _check(optimizer, kwargs, callback, max_seconds=max_seconds, **tolerances._asdict())
    zero = kwargs.pop("_zero", None)
    scope = Scope() if optimizer is None else scope_of(optimizer, params)
    bounds = _chosen_bounds(bounds, scope, optimizer is not None)
    lost_digits.check_keywords(kwargs)
    bar = ProgressBar(max_steps) if progress else None
    solver = Solver(
        optimizer, max_steps, history, scope.takes_bounds, callback, deadline, bar, zero
    )
    with precision.full():
        trainable = scope.trainable if trainable is None else trainable
        model = Model(value_fn, params, trainable, kwargs, constraints)
        is_plain = model.is_plain_call(bounds, tolerances) and not solver.holds_tracer(model)
        found = (solver.driven if is_plain else solver.traced)(model, bounds, tolerances)
    if bar:
        bar.show(found.steps, found.value, last=True)
    if found.penalty is not None:
        model = model.with_penalty(found.penalty)
    return result_of(model, found, Fit(model, found.point, bounds, found.sides, found.value))


def root(fn: Callable, params: PyTree, *, tol: ArrayLike = 0.0, **options: Any) -> Result:
    """Solves `fn(params) = 0`. It succeeds only at a zero, not at a mere minimum of the squares.

    Each residual must be within `tol` of zero, or within its own rounding error. Any other minimum
    has the status `NO_ROOT`. It works under `jit`, `vmap` and `grad`, and finds sparsity as
    `minimize` does.

    Args:
        fn: Gives the residuals, any pytree, from the parameters and any `batch`. It may be a
            `LeastSquares`, to declare `sparsity` or `has_aux`.
        params: The start.
        tol: In the residuals' units.
        **options: Those of `minimize` but `constraints`, such as `bounds` and `batch`.

    Examples:
        >>> import krylax
        >>> round(float(krylax.root(lambda x: x**2 - 2, 1.0).params), 4)
        1.4142
        >>> bool(krylax.root(lambda x: x**2 + 2, 1.0).success)
        False
    """
    validation.in_range("tol", tol)
    if options.get("constraints") is not None:
        raise TypeError("`root` takes `bounds`, but no `constraints`. Add them to the equations.")
    return minimize(
        fn if isinstance(fn, LeastSquares) else LeastSquares(fn), params, _zero=tol, **options
    )
