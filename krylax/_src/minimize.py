"""Running an optimizer to convergence on a loss that does not change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from krylax._src import lazy, stationarity, tree, validation
from krylax._src.curvature import keywords
from krylax._src.curvature.local_model import problems
from krylax._src.curvature.objectives import LeastSquares, Plain
from krylax._src.curvature.parameters import ParameterSpace, Trainable, with_float_leaves
from krylax._src.curvature.problem import Problem
from krylax._src.linalg import dense
from krylax._src.optimizers.base import trainable_of
from krylax._src.optimizers.krylov_dogleg import krylov_dogleg
from krylax._src.optimizers.levenberg_marquardt import levenberg_marquardt
from krylax._src.optimizers.newton import newton
from krylax._src.progress import ProgressBar
from krylax._src.status import Status, find_info, first_status
from krylax._src.tree import PyTree

_RUNNING = -1
_SETTLED = 3  # steps without a new lowest loss, after which the point is examined
_PATIENCE = 100  # such steps, after which the run has stalled
_PATIENCE_OF_OTHERS = 1000  # Adam and momentum wander for long.


class Result(NamedTuple):
    """How `minimize` ended.

    Attributes:
        params: The minimum or, without success, the best point seen.
        value: The loss there.
        success: Whether it is a stationary point without negative curvature.
        status: A `Status`, as an integer. `message` explains it.
        steps: Updates tried.
    """

    params: PyTree
    value: Array
    success: Array
    status: Array
    steps: Array

    @property
    def message(self) -> Any:
        """The status in words, with advice; after `vmap`, a list of them."""
        return _in_words(self.status)


class ResultWithHistory(NamedTuple):
    """A `Result`, and in `history` the loss after 0, 1, ... `steps` steps, padded with NaN."""

    params: PyTree
    value: Array
    success: Array
    status: Array
    steps: Array
    history: Array

    @property
    def message(self) -> Any:
        """As in `Result`."""
        return _in_words(self.status)


def _in_words(status: Array) -> Any:
    return np.vectorize(lambda code: Status(code).message, [object])(np.asarray(status)).tolist()


class _Run(NamedTuple):
    point: PyTree
    value: Array
    gradient: PyTree
    state: PyTree
    best_point: PyTree
    best_value: Array
    first_fall: Array
    steps: Array
    stale: Array  # steps since the lowest loss
    next_examination: Array
    due: Array
    status: Array
    history: Array | None


def _pick(problem: Problem) -> optax.GradientTransformation:
    size, objective = tree.size(problem.space.point), problem.objective
    if isinstance(objective, LeastSquares):
        rows = problem.count
        wide = rows < size and objective.regularizer is None
        held = rows if wide else size if objective.separable else max(rows, size)
        if (rows if wide else size) <= 3000 and held * size <= dense.MAX_MATRIX_SIZE:
            return levenberg_marquardt("qr" if size <= 32 else "cholesky")
    if isinstance(objective, Plain) and size <= 100:
        return newton()
    return krylov_dogleg()


def _falls_below(problem: Problem, run: _Run, level: Array) -> Array:
    """Whether the loss passes `level` on the ray from the start through the best point."""
    start = problem.space.point

    def go_further(ray: tuple) -> tuple:
        offset, value, _ = ray
        offset = tree.scale(16, offset)
        further = problem.value(tree.add(start, offset))
        return offset, jnp.fmin(further, value), further < value

    ray = (tree.subtract(run.best_point, start), run.best_value, run.status != Status.OK)
    return jax.lax.while_loop(lambda ray: ray[2] & (ray[1] >= level), go_further, ray)[1] < level


def _iterate(
    problem: Problem,
    update: Callable[[PyTree, Array, PyTree, PyTree], tuple[PyTree, PyTree]],
    state: PyTree,
    max_steps: int,
    rtol: Array,
    atol: Array,
    bar: ProgressBar | None,
    history: bool,
) -> _Run:
    start, limits = problem.space.point, jnp.finfo(problem.space.dtype)
    first_value, first_gradient = problem.value(start), problem.gradient(start)
    tolerance = stationarity.Tolerance(rtol, atol, start, first_value)
    patience = _PATIENCE if find_info(state) else _PATIENCE_OF_OTHERS

    def advance(run: _Run) -> _Run:
        step, state = update(run.point, run.value, run.gradient, run.state)
        point = problem.space.moved(run.point, step)
        value, gradient = problem.value(point), problem.gradient(point)
        broken = ~tree.all_finite((point, value, gradient))
        for info in find_info(state):
            broken |= info.status == Status.NONFINITE
        better = (value < run.best_value) & jnp.isfinite(value)
        steps, stale = run.steps + 1, jnp.where(better, 0, run.stale + 1)
        excess = jax.tree.map(lambda d, x: jnp.maximum(abs(d) - rtol * abs(x), 0), step, point)
        floor = rtol**2 * tree.max_abs(start)
        settled = (tree.max_abs(excess) <= atol + floor) | (stale >= _SETTLED)
        runaway = (value < -(limits.max**0.9)) | (tree.max_abs(point) > limits.max**0.45)
        if bar:
            bar.show(steps, value)
        kept = tree.select(broken, run[:3], (point, value, gradient))
        return _Run(
            point=kept[0],
            value=kept[1],
            gradient=kept[2],
            state=state,
            best_point=tree.select(better, point, run.best_point),
            best_value=jnp.where(better, value, run.best_value),
            first_fall=jnp.where(
                better & (run.first_fall == 0), first_value - value, run.first_fall
            ),
            steps=steps,
            stale=stale,
            next_examination=run.next_examination,
            due=settled & (steps >= run.next_examination),
            status=first_status(
                (runaway & (value < jnp.minimum(first_value, 0)) & better, Status.UNBOUNDED),
                (broken, Status.NONFINITE),
                (stale >= patience, Status.STALLED),
                (steps >= max_steps, Status.MAX_STEPS),
                otherwise=_RUNNING,
            ),
            history=None if run.history is None else run.history.at[steps].set(value),
        )

    def advance_and_examine(run: _Run) -> _Run:
        # Two loops, so that under `vmap` the costly examination waits until all runs want it.
        run = jax.lax.while_loop(lambda run: (run.status == _RUNNING) & ~run.due, advance, run)
        stationary, curves_down = stationarity.examine(problem, *run[:3], tolerance)
        stationary &= (run.status != Status.UNBOUNDED) & jnp.isfinite(run.value)
        stuck = (run.status != _RUNNING) | (run.stale >= 4 * _SETTLED)
        status = first_status(
            (stationary & ~curves_down, Status.OK),
            (stationary & stuck, Status.SADDLE),
            otherwise=run.status,
        )
        later = run.steps + jnp.maximum(run.steps // 8, 1)
        return run._replace(status=status, due=jnp.array(False), next_examination=later)

    zero = jnp.int32(0)
    run = _Run(
        start,
        first_value,
        first_gradient,
        state,
        best_point=start,
        best_value=first_value,
        first_fall=jnp.zeros_like(first_value),
        steps=zero,
        stale=zero,
        next_examination=zero,
        due=tree.max_abs(first_gradient) == 0,
        status=first_status((~jnp.isfinite(first_value), Status.NONFINITE), otherwise=_RUNNING),
        history=jnp.full(max_steps + 1, jnp.nan, limits.dtype).at[0].set(first_value)
        if history
        else None,
    )
    run = jax.lax.while_loop(lambda run: run.status == _RUNNING, advance_and_examine, run)
    abyss = -(jnp.abs(first_value) + run.first_fall) / limits.eps
    unbounded = (run.status != Status.OK) & _falls_below(problem, run, abyss)
    return run._replace(status=first_status((unbounded, Status.UNBOUNDED), otherwise=run.status))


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
    **kwargs: Any,
) -> Any:
    """Minimizes a deterministic loss, and returns a `Result`. Works under `jit` and `vmap`.

    Success is judged apart from the optimizer, by the true Hessian: a Newton step would change
    no parameter by more than `atol + rtol |x|`, or be short and lower the loss by no more than
    rounding error, and no direction leads downwards. Each call compiles: for many fits, put it
    inside `jit` or `vmap`.

    Args:
        value_fn: A scalar function of the parameters, or an objective.
        params: The start. Python numbers and integer arrays become floats.
        optimizer: Any of krylax or optax. By default `levenberg_marquardt` for least squares
            with a side of at most 3,000, `newton` for a plain function of at most 100
            parameters, and otherwise `krylov_dogleg`.
        max_steps: The most updates.
        rtol: By default eps^(2/3): 4e-11 in float64 and 2e-5 in float32.
        atol: In the parameters' units.
        progress: Draws a bar on standard error, through a host callback.
        history: Returns a `ResultWithHistory`.
        trainable: Which leaves move, as in `optax.masked`.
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
    if trainable is None and optimizer is not None:
        trainable = trainable_of(optimizer, params)
    bar = ProgressBar(max_steps) if progress else None

    def solve(params: PyTree, kwargs: dict[str, Any]) -> Any:
        space = ParameterSpace(params, trainable)
        call = keywords.resolve(value_fn, kwargs, strict=True)
        problem = problems(call, space)[0]
        chosen = optax.with_extra_args_support(optimizer or _pick(problem))
        # The optimizer sees only the trainable leaves, and a loss of those.
        state = chosen.init(space.trained(space.point))
        extra: dict[str, Any] = {"value_fn": problem.value}
        if find_info(state):
            extra = {**kwargs, "value_fn": call.objective.reparametrized(space.close_over_frozen)}

        def update(point: PyTree, value: Array, gradient: PyTree, state: PyTree) -> tuple:
            grads = space.trained(gradient)
            updates, state = chosen.update(
                grads, state, space.trained(point), value=value, grad=grads, **extra
            )
            return tree.cast(updates, space.dtype), state

        relative = tree.scalar(space.eps ** (2 / 3) if rtol is None else rtol, space.point)
        absolute = tree.scalar(atol, space.point)
        run = _iterate(problem, update, state, max_steps, relative, absolute, bar, history)
        success = run.status == Status.OK
        point, value = tree.select(success, run[:2], (run.best_point, run.best_value))
        if bar:
            bar.show(run.steps, value, last=True)
        result = Result(space.params(point), value, success, run.status, run.steps)
        return result if run.history is None else ResultWithHistory(*result, run.history)

    return lazy.compiled_call(solve, with_float_leaves(params, trainable), kwargs)
