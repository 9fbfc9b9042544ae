"""The frame around every method: input, the guard on what comes out, and the report."""

import contextlib
import contextvars
import inspect
from collections.abc import Callable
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
from krylax._src.status import Info, Status, first_status
from krylax._src.tree import PyTree

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
LearningRate = ArrayLike | Callable[[Array], ArrayLike]
_MASKS_SEEN: contextvars.ContextVar[list] = contextvars.ContextVar("masks seen by init")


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


def _refuse_multi_steps() -> None:
    # MultiSteps hands over an averaged gradient with only the last batch, and nothing in the
    # arguments shows it. Its `init` on the call stack is the only sign.
    frame = inspect.currentframe()
    while frame := frame.f_back if frame else None:
        if frame.f_code.co_name == "init" and isinstance(
            frame.f_locals.get("self"), optax.MultiSteps
        ):
            raise ValueError(
                "`optax.MultiSteps` would show this optimizer only the last of the accumulated "
                "batches. Pass the whole batch, and give the objective `microbatch_size=`."
            )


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
        _refuse_multi_steps()
        _MASKS_SEEN.get([]).append(trainable)
        point = ParameterSpace(params, trainable).point
        # Each field gets a buffer of its own, or the state could not be donated.
        info = Info(*(tree.scalar(0, point) for _ in Info._fields))
        info = info._replace(products=jnp.int32(0), status=jnp.int32(0))
        return State(jnp.int32(0), init(point), info)

    def update_fn(
        updates: PyTree, state: State, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, State]:
        space = ParameterSpace(params, trainable)
        call = keywords.resolve(value_fn, extra_args)
        gradient = space.vector(updates, "grads")
        if axis_name is not None:
            gradient = jax.lax.pmean(gradient, axis_name)
        model = LocalModel(*problems(call, space, axis_name), curvature, space.point, gradient)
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
    masks: list[Trainable] = []
    token = _MASKS_SEEN.set(masks)
    try:
        with contextlib.suppress(TypeError):  # `minimize` has yet to turn integers into floats.
            jax.eval_shape(lambda: transformation.init(params))
    finally:
        _MASKS_SEEN.reset(token)
    return masks[0] if masks else None
