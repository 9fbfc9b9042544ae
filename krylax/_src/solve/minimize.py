"""Running an optimizer to convergence on a loss that does not change."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple, overload

import jax
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from krylax._src import tree, validation
from krylax._src.curvature import box, keywords, parameters, precision
from krylax._src.curvature.box import Bounds
from krylax._src.curvature.parameters import ParameterSpace, Trainable
from krylax._src.curvature.problem import Problem
from krylax._src.optimizers.base import Bounded, Frame, find_frame
from krylax._src.solve import (
    compiled,
    defaults,
    implicit,
    iteration,
    lost_digits,
    residual_unit,
    review,
)
from krylax._src.solve.iteration import Ending, Progress
from krylax._src.solve.progress import ProgressBar
from krylax._src.solve.residual_unit import Posed
from krylax._src.solve.result import Result, ResultWithHistory
from krylax._src.solve.stationarity import Place
from krylax._src.status import Status, find_info
from krylax._src.tree import PyTree

_FIRST_STRETCH, _STRETCH_SECONDS = 8, 0.5  # in steps, and how long each later one should take


class _NotGiven:
    def __repr__(self) -> str:
        return "<no bounds>"


_NO_BOUNDS: Any = _NotGiven()


class _Inputs(NamedTuple):
    """What may change without a new compilation."""

    params: PyTree
    kwargs: dict[str, Any]
    bounds: Bounds
    rtol: ArrayLike | None
    atol: ArrayLike


@dataclasses.dataclass(frozen=True)
class _Solver:
    value_fn: Callable
    optimizer: optax.GradientTransformation | None
    trainable: Trainable
    max_steps: int
    bar: ProgressBar | None
    history: bool

    def _posed(self, inputs: _Inputs) -> Posed:
        space = ParameterSpace(inputs.params, self.trainable, inputs.bounds)
        return residual_unit.in_range(self.value_fn, inputs.kwargs, space)

    def _chosen(self, problem: Problem) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.optimizer or defaults.pick(problem))

    def _begin(self, problem: Problem) -> Progress:
        space = problem.space
        return iteration.begin(
            problem,
            # The optimizer sees only the trainable leaves, and a loss of those.
            self._chosen(problem).init(space.trained(space.point)),
            history_size=self.max_steps + 1 if self.history else None,
            leaps=self.optimizer is None and problem.has_plain_term and space.box is None,
        )

    def _search(
        self, posed: Posed, inputs: _Inputs, progress: Progress, pause_at: Array | None = None
    ) -> Progress:
        problem, space, bar = posed.problem, posed.problem.space, self.bar
        chosen = self._chosen(problem)
        extra: dict[str, Any] = {"value_fn": problem.value}
        if find_info(progress):
            loss = keywords.as_objective(posed.loss).reparametrized(space.close_over_frozen)
            bounded = loss if space.box is None else Bounded(loss, space.box)
            extra = {**inputs.kwargs, "value_fn": bounded}

        def update(place: Place, state: PyTree) -> tuple[PyTree, PyTree]:
            grads, params = space.trained(place.gradient), space.trained(place.point)
            step, state = chosen.update(
                grads, state, params, value=place.value, grad=grads, **extra
            )
            return tree.cast(step, space.dtype), state

        rtol = space.eps ** (2 / 3) if inputs.rtol is None else inputs.rtol
        return iteration.iterate(
            problem,
            update,
            progress,
            pause_at=pause_at,
            max_steps=self.max_steps,
            rtol=tree.scalar(rtol, space.point),
            atol=tree.scalar(inputs.atol, space.point),
            show=(lambda steps, value: bar.show(steps, posed.restored(value))) if bar else None,
            leaves_saddles=self.optimizer is None and defaults.stops_at_saddles(problem),
        )

    def _whole(self, inputs: _Inputs) -> tuple:
        posed = self._posed(inputs)

        def search() -> tuple:
            ending = self._search(posed, inputs, self._begin(posed.problem)).ending
            status = posed.checked(review.reviewed(posed.problem, ending), ending.place.value)
            return ending.place.point, ending.place.value, status, (ending.steps, ending.history)

        point, value, status, (steps, history) = implicit.differentiable(posed.problem, search)
        return point, *posed.restored((value, history)), status, steps

    def _in_stages(self, inputs: _Inputs, key: Hashable) -> tuple:
        """For a call that nothing can differentiate. Most endings need no review compiled.

        The run returns to the host now and then, since Python cannot interrupt a compiled loop.
        """

        def begin(inputs: _Inputs) -> Progress:
            return self._begin(self._posed(inputs).problem)

        def search(inputs: _Inputs, progress: Progress, pause_at: Array) -> tuple:
            progress = self._search(posed := self._posed(inputs), inputs, progress, pause_at)
            ending = progress.ending
            ending = ending._replace(status=posed.checked(ending.status, ending.place.value))
            values = posed.restored((ending.place.value, ending.history))
            return progress, progress.is_running, ending, values, review.is_doubtful(ending)

        def look_again(inputs: _Inputs, ending: Ending) -> Array:
            return review.reviewed(self._posed(inputs).problem, ending)

        settings = (key, self.max_steps, self.history)
        progress = compiled.call((*settings, "begin"), begin, inputs)
        is_eager = validation.known(progress.steps)
        pause_at, stretch = 0, _FIRST_STRETCH if is_eager else self.max_steps
        while True:
            pause_at, began = (
                min(pause_at + stretch, self.max_steps, 2**31 - 1),
                time.perf_counter(),
            )
            progress, is_running, ending, values, doubtful = compiled.call(
                settings, search, inputs, progress, np.int32(pause_at)
            )
            if not (is_eager and is_running):
                break
            pace = _STRETCH_SECONDS / (time.perf_counter() - began)
            stretch = max(int(stretch * min(pace, _FIRST_STRETCH)), 1)
        status = ending.status
        if not validation.known(doubtful) or doubtful:
            status = compiled.call((key, self.history, "review"), look_again, inputs, ending)
        return ending.place.point, *values, status, ending.steps

    def _key(self, inputs: _Inputs) -> Hashable:
        options = jax.tree.leaves((inputs.bounds, inputs.rtol, inputs.atol))
        method = "default" if self.optimizer is None else _settings_of(self.optimizer)
        loss = compiled.loss_key(self.value_fn, inputs.params, self.trainable, inputs.kwargs)
        reusable = loss and method and not self.bar and all(map(validation.known, options))
        return (loss, method) if reusable else None

    def solve(self, inputs: _Inputs) -> Result | ResultWithHistory:
        with precision.full():
            key = self._key(inputs)
            found = (
                self._in_stages(inputs, key) if key else compiled.call(None, self._whole, inputs)
            )
        point, value, history, status, steps = found
        if self.bar:
            self.bar.show(steps, value, last=True)
        params = ParameterSpace(inputs.params, self.trainable).params(point)
        result = Result(params, value, status == Status.OK, status, steps)
        return result if history is None else ResultWithHistory._make((*result, history))


def _settings_of(optimizer: optax.GradientTransformation) -> Hashable:
    """A krylax optimizer as plain values, or None if it holds a function, whose result may vary."""
    frame = getattr(optimizer.update, "__self__", None)
    method: Any = getattr(frame.step, "__self__", None) if isinstance(frame, Frame) else None
    if frame is None or not dataclasses.is_dataclass(method):
        return None
    values = (*vars(method).values(), frame.learning_rate, frame.curvature, frame.axis_name)
    plain = all(isinstance(value, int | float | str | None) for value in values)
    return (type(method).__name__, values) if plain else None


def _chosen_bounds(given: Any, frame: Frame | None, has_optimizer: bool) -> Bounds:
    own = None if frame is None else frame.bounds
    if given is not None and own is not None:
        raise ValueError("Give `bounds` to `minimize` or to the optimizer, but not to both.")
    if given is not None and has_optimizer and not (frame and frame.takes_bounds):
        raise ValueError(
            "This optimizer cannot keep within `bounds`. Leave it out, or use "
            "`levenberg_marquardt`, `krylov_dogleg` or `newton`."
        )
    return own if given is None else given


def _passed_on(bounds: Any, value_fn: Callable, kwargs: dict[str, Any]) -> tuple[Any, dict]:
    """A loss that takes `bounds` gets them, and they then bound nothing."""
    if bounds is _NO_BOUNDS:
        return None, kwargs
    if not keywords.takes(value_fn, "bounds"):
        return bounds, kwargs
    if not keywords.takes(value_fn, "bounds", by_name=True) and isinstance(bounds, tuple | list):
        warnings.warn(
            "The loss takes `**kwargs`, so it gets `bounds`, and the parameters are not bounded. "
            "To bound them, give `bounds=` to the optimizer, as in `krylax.newton(bounds=...)`.",
            stacklevel=3,
        )
    return None, {**kwargs, "bounds": bounds}


@overload
def minimize(
    value_fn: Callable,
    params: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    history: Literal[True],
    **kwargs: Any,
) -> ResultWithHistory: ...


@overload
def minimize(
    value_fn: Callable,
    params: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    **kwargs: Any,
) -> Result: ...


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
    bounds: Bounds = _NO_BOUNDS,
    **kwargs: Any,
) -> Result | ResultWithHistory:
    """Minimizes a deterministic loss, and returns a `Result`. Works under `jit`, `vmap` and `grad`.

    Success is judged apart from the optimizer, by the true Hessian: a Newton step would change
    no parameter by more than `atol + rtol |x|`, or be short and lower the loss by no more than
    rounding error; no direction leads downwards; and no parameter has lost its effect. The first
    call compiles, and later ones with the same loss and shapes do not. The solution and its value
    can be differentiated with respect to anything that the loss or the bounds depend on.

    Args:
        value_fn: A scalar function of the parameters, or an objective. JAX must be able to
            differentiate it once, in either mode.
        params: The start. Python numbers and integer arrays become floats, and 16-bit floats
            become float32. Functions, keys and booleans are left as they are.
        optimizer: Any of krylax or optax. By default `levenberg_marquardt` for least squares
            that is separable or has a side of at most 3,000, `newton` for a plain function of at
            most 100 parameters, and otherwise `krylov_dogleg`.
        max_steps: The most updates.
        rtol: By default eps^(2/3): 4e-11 in float64 and 2e-5 in float32.
        atol: In the parameters' units.
        progress: Draws a bar on standard error, through a host callback.
        history: Returns a `ResultWithHistory`.
        trainable: Which leaves move, as in `optax.masked`.
        bounds: `(lower, upper)`. Each is a number, or a pytree like the parameters or a prefix
            of it, and infinite or None where free. The loss is never evaluated outside them. If
            the loss itself takes `bounds`, it gets them; give yours to the optimizer then.
        **kwargs: `batch` and anything else that `value_fn` takes.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> t = jnp.linspace(0.0, 1.0, 20)
        >>> fit = krylax.LeastSquares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - 2 * jnp.exp(-3 * t))
        >>> result = krylax.minimize(fit, {"a": 1, "k": 1})
        >>> bool(result.success), round(float(result.params["k"]), 3)
        (True, 3.0)
    """
    max_steps = validation.static_integer("max_steps", max_steps)
    validation.in_range("rtol", 0 if rtol is None else rtol, 0, 1)
    validation.in_range("atol", atol)
    if optimizer is not None and not callable(getattr(optimizer, "update", None)):
        raise TypeError(
            f"`optimizer` must be an optax transformation, such as `krylax.newton()`, but is "
            f"{optimizer!r}. Data go in as `batch=...`."
        )
    if reserved := {"value", "grad"} & set(kwargs):
        raise TypeError(f"optax reserves the keywords {sorted(reserved)}. Rename them in the loss.")
    frame = None if optimizer is None else find_frame(optimizer, params)
    bounds, kwargs = _passed_on(bounds, value_fn, kwargs)
    bounds = _chosen_bounds(bounds, frame, optimizer is not None)
    if trainable is None and frame is not None:
        trainable = frame.trainable
    params, trainable = parameters.as_start(params, trainable)
    box.warn_of_pairs(bounds, params)
    # While the bounds are still known, bad ones can raise an error.
    jax.eval_shape(lambda: ParameterSpace(params, trainable, bounds).point)
    lost_digits.check_keywords(kwargs)
    bar = ProgressBar(max_steps) if progress else None
    solver = _Solver(value_fn, optimizer, trainable, max_steps, bar, history)
    return solver.solve(_Inputs(params, kwargs, *compiled.as_arrays((bounds, rtol, atol))))
