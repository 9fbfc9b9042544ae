"""`whitened_descent`: each layer moves by its rate, times its unit, times its direction."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from krylax._src.core import prefixes, sharding, tree, validation
from krylax._src.core.replicas import AxisName
from krylax._src.core.tree import PyTree
from krylax._src.methods.control import acceptance
from krylax._src.methods.frame import LearningRate, Optimizer, Outcome, State, optimizer
from krylax._src.objectives import parameters
from krylax._src.objectives.local_model import FirstOrderModel
from krylax._src.objectives.parameters import ParameterSpace, Trainable
from krylax._src.whitened import caps, direction, layouts, rates, units
from krylax._src.whitened.layouts import Layout, View
from krylax._src.whitened.matrices import Stacks

_MEASURE_EVERY = 16  # steps


class DescentMemory(NamedTuple):
    steps: Array  # the floor's clock
    whitening: direction.Whitening
    sizes: units.Sizes
    feedback: rates.Feedback
    cap: caps.Cap
    lengths: Array  # the root mean square of each layer's last step
    leaf_lengths: Array  # the same by leaf, for `step_sizes`


def start(stacks: Stacks, point: PyTree) -> DescentMemory:
    dtype = tree.working_dtype(point)
    sizes = units.Sizes(stacks.zeros(dtype), stacks.zeros(dtype))
    cap = caps.Cap(*(jnp.asarray(value, dtype) for value in (0, 0, caps.NO_CAP, 0)))
    parts = direction.start(stacks, point), sizes, rates.start(stacks, dtype), cap
    lengths = stacks.zeros(dtype), jnp.zeros(len(stacks.views), dtype)
    return DescentMemory(jnp.int32(0), *parts, *lengths)


def _planned(views: list[View], old: DescentMemory, point: PyTree, *given: Any) -> tuple:
    """The work on stacks: the next memory, U, s / κ, η, and whether all was finite."""
    stacks, (schedule, *batch) = direction.stacks_of(point, views), given
    way, seen = direction.advance(stacks, old.whitening, *batch)
    is_level = (old.steps >= rates.WARM_UP) & jnp.all(schedule == old.feedback.peaks)
    steps = jnp.where(is_level, rates.HASTE, 1) * jnp.any(way.awake).astype(jnp.int32)
    steps += jnp.minimum(old.steps, 2**30)

    weights = sharding.by_layer(stacks.gather(point))
    unit, reach, sizes = units.units(stacks, old.sizes, weights, way.gradient)
    kappa = units.concentration(stacks, way.whitened)

    floor = rates.floor(stacks, tree.scalar(steps, unit))
    slopes = rates.slopes(stacks, way.gradient, old.feedback.last_direction)
    capped = old.feedback._replace(rates=old.cap.held(old.feedback.rates))
    feedback = rates.followed(stacks, capped, way, slopes, schedule, floor, kappa, reach)
    # A layer that has overshot would coast on. A table needs its memory, as each row sees little.
    is_table = np.repeat([pair.is_table for pair in seen.pairs], stacks.depths)
    cuts = way.awake & ~is_table & (feedback.rates < capped.rates)
    kept = jnp.sqrt(jnp.where(cuts, tree.divide(feedback.rates, capped.rates), 1))
    seen = direction.summed(stacks, seen, batch[0], tree.scale(kept, way.shares))
    cap = old.cap.fallen(jnp.sum(old.lengths * seen.usual * slopes))

    new = tree.select(way.is_finite, (sizes, feedback, cap), (old.sizes, old.feedback, old.cap))
    memory = old._replace(steps=steps, whitening=seen, sizes=new[0], feedback=new[1], cap=new[2])
    whitened = stacks.scatter(sharding.by_entry(way.whitened))
    return memory, whitened, jnp.where(way.awake, unit / kappa, 0), floor, way.is_finite


@dataclasses.dataclass(frozen=True)
class _WhitenedDescent:
    learning_rate: PyTree
    momentum: ArrayLike
    weight_decay: ArrayLike
    mask: Any
    layout: Layout

    def stacks(self, space: ParameterSpace) -> Stacks:
        views = layouts.stated(space.params(space.point), self.layout)
        return direction.stacks_of(space.point, space.of_trained(views))

    def _schedule(self, stacks: Stacks, model: FirstOrderModel) -> Array:
        """`learning_rate` at this step, for each layer."""
        given, params = self.learning_rate, model.space.params(model.point)
        if callable(given) and type(given) is not type(params):  # An Equinox module is callable.
            given = given(model.steps)
        entries = model.space.of_trained(prefixes.spread(given, params, "`learning_rate`"))
        entries = [1.0 if x is None or x is prefixes.UNNAMED else x for x in entries]
        values = [tree.scalar(x(model.steps) if callable(x) else x, model.point) for x in entries]
        return jnp.stack(values)[stacks.leaf_of]

    def _shrinkage(self, stacks: Stacks, point: PyTree, shares: Array) -> PyTree:
        decays = np.array(parameters.flags(point, self.mask, "mask"))[stacks.leaf_of]
        shares = jnp.where(decays, shares * tree.scalar(self.weight_decay, shares), 0)
        finite = tree.masked(jax.tree.map(jnp.isfinite, point), point)
        return tree.multiply(stacks.by_leaf(shares), finite)

    def step(self, model: FirstOrderModel, old: DescentMemory, _: Array) -> Outcome:
        stacks, point = self.stacks(model.space), model.point
        schedule = self._schedule(stacks, model)
        memory, whitened, unit, floor, is_finite = sharding.automatically(
            functools.partial(_planned, stacks.views),
            *(old, point, schedule, model.gradient, model.steps, self.momentum),
            jnp.isfinite(model.value + jnp.sum(schedule)),
            like=(old, point, schedule, old.steps, old.steps),
        )
        early, awake = old.steps < direction.SETTLING, unit > 0
        due = jnp.any(awake) & (early | (model.steps % _MEASURE_EVERY == _MEASURE_EVERY - 1))
        cap, limit = memory.cap, memory.cap.held(tree.scalar(jnp.inf, point))
        if model.local is not None:
            way = tree.multiply(stacks.by_leaf(-unit), whitened)
            cap, limit = caps.limit(model.local, cap, way, due, early)

        rate, common = (schedule * jnp.minimum(x, limit) for x in (memory.feedback.rates, floor))
        lengths = jnp.where(awake, rate * unit, 0)
        step = tree.multiply(stacks.by_leaf(-lengths), whitened)
        squares = jax.lax.stop_gradient(lengths) ** 2 * tree.scalar(stacks.entries, point)
        length = jnp.sqrt(jnp.sum(squares))
        if not (isinstance(self.weight_decay, int | float) and self.weight_decay == 0):
            step = tree.subtract(step, self._shrinkage(stacks, point, jnp.where(awake, common, 0)))
            length = tree.norm(jax.lax.stop_gradient(step))

        counts = jnp.array([max(leaf.size, 1) for leaf in jax.tree.leaves(point)], squares.dtype)
        by_leaf = jnp.sqrt(jax.ops.segment_sum(squares, stacks.leaf_of, len(counts)) / counts)
        taken = tree.select(is_finite, (lengths, by_leaf), (old.lengths, old.leaf_lengths))
        memory = memory._replace(cap=cap, lengths=taken[0], leaf_lengths=taken[1])
        verdict = acceptance.untried(step, jnp.max(common), is_finite)
        return Outcome(verdict, memory, due & (model.local is not None), step_norm=length)


def whitened_descent(
    learning_rate: LearningRate | PyTree = 1.0,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any = None,
    momentum: ArrayLike = 0.97,
    value_fn: Callable | None = None,
    curvature: str | None = None,
    trainable: Trainable = None,
    axis_name: AxisName = None,
    layout: Layout = None,
) -> Optimizer:
    """A replacement for Adam that needs no tuning, and nothing but `update(grads, state, params)`.

    Each layer W, at step t, moves by

        U                                            the direction of `scale_by_whitening`
        s = min(v̄, 5v),  v = min(w₀, ¼) √(w / w₀)    its unit
        η = 0.055 c min(t / 50, 1) / √(1 + t / 50)   the floor
        r ← clip(r (ρ + ℓ - 0.03), η, 0.08 ℓκ)       its rate
        W ← W - `learning_rate` (r s U / κ + η `weight_decay` W)

    After the warm-up, a step at a constant `learning_rate` counts as 8 in t.
    w is the root mean square of W, w₀ was its first, and v̄ is a geometric mean over all weights.
    c is √(64 / width) for a typical layer, and at most 2. ρ, from -1 to 1, is the slope of the new
    gradient along the layer's last step, over that of the old one. ℓ is the peak of
    `learning_rate`, so that the feedback cannot undo it. κ is one unless U lies in a few rows, as
    in an embedding. A positive ρ multiplies the ceiling by (w / s)^ρ, so that a layer with steady
    gradients can move by its own size.

    Given `value_fn`, a curvature product at one step in sixteen caps r and η where ½ r² uᵀCu, for
    u = sU / κ, is 15% of what the loss has fallen. That protects a pretrained model. No step then
    goes far past the minimum of its own batch's loss, so a run on one batch converges.

    Args:
        learning_rate: A number or schedule that multiplies the step. If you know the length of
            the run, give `optax.linear_schedule(1.0, 0.0, steps)`. It needs no warm-up. A prefix
            of the parameters gives each leaf its own, and a leaf that it leaves out has 1.
        weight_decay: Decoupled, as in AdamW. For AdamW's effect, pass its
            `learning_rate * weight_decay` divided by η in the middle of your run.
        mask: The leaves that decay, as in `optax.adamw`. By default, all.
        momentum: The largest β. When r falls, M falls by the root of that, except in a long table.
        layout: A prefix of the parameters, or a function that gives one, with a letter for each
            axis: "s" for stacked layers, "r" for rows, "c" for columns. "s..." stacks one axis.

    Examples:
        >>> import jax, jax.numpy as jnp, krylax, optax
        >>> opt = krylax.whitened_descent(optax.linear_schedule(1.0, 0.0, 300))
        >>> def step(_, carry):
        ...     updates, state = opt.update(carry[0] - jnp.eye(2), carry[1], carry[0])
        ...     return optax.apply_updates(carry[0], updates), state
        >>> w = jnp.ones((2, 2))
        >>> w, _ = jax.lax.fori_loop(0, 300, step, (w, opt.init(w)))
        >>> abs(w).round(2).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    for rate in () if callable(learning_rate) else jax.tree.leaves(learning_rate):
        if not callable(rate):
            validation.in_range("learning_rate", rate)
    validation.in_range("weight_decay", weight_decay)
    validation.in_range("momentum", momentum, 0, 0.999)
    validation.mask("mask", mask)
    layouts.check(layout)
    method = _WhitenedDescent(learning_rate, momentum, weight_decay, mask, layout)
    framed = optimizer(
        method.step,
        lambda space: start(method.stacks(space), space.point),
        learning_rate=1.0,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
        prepared=(),
        guards_memory=True,
        first_order=True,
    )

    def update(grads: PyTree, state: State, params: PyTree = None, **extra: Any) -> tuple:
        if hasattr(state.memory, "upgraded"):  # It is from a pickle of an earlier format.
            space = ParameterSpace(params, trainable, maskable=True)
            blank = start(stacks := method.stacks(space), space.point)
            state = state._replace(memory=state.memory.upgraded(blank, stacks))
        return framed.update(grads, state, params, **extra)

    return Optimizer(framed.init, update)


def step_sizes(state: PyTree) -> PyTree:
    """A pytree with the root mean square of each leaf's last step, weight decay aside.

    `state` is an optax state, a `TrainState` or an `nnx.Optimizer` with one `whitened_descent`.
    """
    found = tree.nodes_of(DescentMemory, getattr(state, "opt_state", state))
    if len(found) != 1:
        raise ValueError(f"Pass a state with one `whitened_descent`. This has {len(found)}.")
    sizes = jax.tree.leaves(found[0].leaf_lengths)[0]  # NNX wraps it in a variable.
    structure = jax.tree.structure(found[0].whitening.running_sum)
    return jax.tree.unflatten(structure, jnp.unstack(sizes, axis=-1))
