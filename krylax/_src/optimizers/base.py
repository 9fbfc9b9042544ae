"""The frame around every method: input, the guard on what comes out, and the report."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from krylax._src import tree, validation
from krylax._src.control.acceptance import Verdict
from krylax._src.curvature import keywords, replicas
from krylax._src.curvature.local_model import LocalModel, problems
from krylax._src.curvature.parameters import ParameterSpace, Trainable
from krylax._src.curvature.problem import CURVATURES
from krylax._src.status import Info, Status, find_info, first_status
from krylax._src.tree import PyTree

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
LearningRate = ArrayLike | Callable[[Array], ArrayLike]


class State(NamedTuple):
    """The state of every krylax optimizer. It holds arrays only."""

    count: Array  # type: ignore[assignment]
    memory: PyTree  # what the method carries from step to step
    info: Info


class Outcome(NamedTuple):
    """What a method made of one batch."""

    verdict: Verdict
    memory: PyTree = ()
    products: ArrayLike = 0
    damping: ArrayLike = 0.0
    radius: ArrayLike = 0.0


class _AskForSettings(Exception):
    """Passed as `value_fn`, it is filled in and raised by the first krylax optimizer it meets."""

    trainable: Trainable = None


@contextlib.contextmanager
def _hint_at_flatten(params: PyTree) -> Iterator[None]:
    """`optax.flatten` leaves no sign but a loss that fails on one long vector."""
    try:
        yield
    except Exception as error:
        if getattr(params, "ndim", None) == 1:
            error.args = (
                f"{error}\nThe loss was called with one vector as its parameters. If that is the "
                "work of `optax.flatten`, remove it: the loss needs the original pytree.",
            )
        raise


def optimizer(
    step: Callable[[LocalModel, Any, Array], Outcome],
    init: Callable[[PyTree], PyTree] = lambda point: (),
    *,
    learning_rate: LearningRate,
    value_fn: Callable | None,
    curvature: str | None,
    trainable: Trainable,
    axis_name: replicas.AxisName,
    guards_memory: bool = False,
    negated_later: bool = False,
) -> Optimizer:
    """Makes an optax transformation of `step(model, memory, rate)` and `init(point)`.

    If anything is not finite, the update is zero and the old memory stays. A method whose
    memory is too large to check at every step does that itself and says `guards_memory`.
    """
    validation.choice("curvature", curvature, CURVATURES)
    if not callable(learning_rate):
        validation.in_range("learning_rate", learning_rate)

    def init_fn(params: PyTree) -> State:
        if params is not None and not jax.tree.leaves(params):
            raise ValueError(
                "There is nothing to train: `params` is empty. If `optax.tree_map_params` made "
                "this call, it cannot map this state, whose layout depends on the parameters' "
                "shapes. Use `jax.tree.map` on the state, or `jax.jit(opt.init)` to shard it."
            )
        point = ParameterSpace(params, trainable).point
        # Each field gets a buffer of its own, or the state could not be donated.
        info = Info(*(tree.scalar(0, point) for _ in Info._fields))
        info = info._replace(products=jnp.int32(0), status=jnp.int32(0))
        return State(jnp.int32(0), init(point), info)

    def update_fn(
        updates: PyTree, state: State, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, State]:
        if isinstance(question := extra_args.get("value_fn"), _AskForSettings):
            question.trainable = trainable
            raise question
        space = ParameterSpace(params, trainable)
        call = keywords.resolve(value_fn, extra_args)
        gradient = space.vector(updates, "grads")
        if axis_name is not None:
            gradient = jax.lax.pmean(gradient, axis_name)
        with _hint_at_flatten(params):
            both = problems(call, space, axis_name)
        model = LocalModel(*both, curvature, space.point, gradient)
        if replicas.varying_axes(model.value):
            raise ValueError(
                "The loss differs between the replicas of a `shard_map`, so they would take "
                "different steps. Give the optimizer `axis_name=`."
            )
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        # A restored checkpoint may hold NumPy arrays.
        old_memory = jax.tree.map(jnp.asarray, state.memory)
        outcome = step(model, old_memory, tree.scalar(rate, gradient))
        verdict, memory = outcome.verdict, tree.cast_like(outcome.memory, old_memory)

        step_norm = tree.norm(verdict.step)
        sound = (verdict.status != Status.NONFINITE) & jnp.isfinite(step_norm)
        sound &= jnp.isfinite(model.value) & jnp.isfinite(model.gradient_norm)
        if space.eps > tree.eps(gradient):
            sound &= tree.all_finite(space.params(tree.add(space.point, verdict.step)))
        if not guards_memory:
            sound &= tree.all_finite(memory)
            memory = tree.select(sound, memory, old_memory)
        status = first_status((~sound, Status.NONFINITE), otherwise=verdict.status)
        moves = status == Status.OK
        # Adding -0.0 changes no bit, where +0.0 would flip the sign of a negative zero.
        idle = 0.0 if negated_later else -0.0
        taken = jax.tree.map(lambda leaf: jnp.where(moves, leaf, idle), verdict.step)

        def reported(number: ArrayLike) -> Array:
            return jnp.nan_to_num(tree.scalar(number, gradient))

        info = Info(
            value=jnp.where(jnp.isfinite(model.value), model.value, state.info.value),
            ratio=reported(jnp.where(sound, verdict.ratio, 0)),
            damping=reported(jnp.where(sound, outcome.damping, state.info.damping)),
            radius=reported(jnp.where(sound, outcome.radius, state.info.radius)),
            products=jnp.asarray(outcome.products, jnp.int32),
            step_norm=jnp.where(moves, step_norm, 0),
            status=status,
            rate=reported(jnp.where(moves, verdict.rate, 0)),
        )
        return space.updates(taken), State(optax.safe_increment(state.count), memory, info)

    return Optimizer(init_fn, update_fn)


def trainable_of(transformation: optax.GradientTransformation, params: PyTree) -> Trainable:
    """The `trainable=` that an optimizer was built with, however deep in a chain it lies."""

    def ask() -> None:
        floats = jax.tree.map(lambda x: jnp.zeros(jnp.shape(x) if tree.is_array(x) else ()), params)
        if find_info(state := transformation.init(floats)):
            optax.with_extra_args_support(transformation).update(
                floats, state, floats, value=jnp.zeros(()), grad=floats, value_fn=_AskForSettings()
            )

    try:
        jax.eval_shape(ask)
    except _AskForSettings as answer:
        return answer.trainable
    return None
