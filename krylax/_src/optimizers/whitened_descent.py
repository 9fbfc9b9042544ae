"""Momentum in a two-sided metric, at a rate that rare curvature products set."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from krylax._src import lazy, tree, validation
from krylax._src.control import acceptance, layer_units
from krylax._src.control import pace as pace_rules
from krylax._src.curvature import parameters
from krylax._src.curvature.local_model import LocalModel
from krylax._src.curvature.parameters import Trainable
from krylax._src.curvature.replicas import AxisName
from krylax._src.optimizers.base import LearningRate, Optimizer, Outcome, optimizer
from krylax._src.preconditioners import kronecker
from krylax._src.preconditioners.matrices import Stacks
from krylax._src.tree import PyTree

_ABSORB_EVERY, _MEASURE_EVERY, _REFRESH_EVERY = 4, 16, 32  # steps
_SMALL_YOUTH = 24  # times as long, for a small model, is the time when they are more frequent
_CLIP = 5.0  # times a layer's usual gradient


class Gauge(NamedTuple):
    """What a measurement renews."""

    pace: pace_rules.Pace
    units: Array  # of each layer's step
    floors: Array  # of each layer's size
    sound: Array


class WhitenedDescentMemory(NamedTuple):
    steps: Array  # those with a finite batch
    momentum: PyTree  # in units of `usual`
    usual: Array  # the size of each layer's gradient
    factors: list[kronecker.Pair]
    gauge: Gauge


def _standardizing(found: Array, usual: Array, steps: Array) -> tuple[Array, Array]:
    """What brings each layer's gradient to units of its usual size, clipped; and the new sizes."""
    usual = jnp.where(pace_rules.is_settling(steps), jnp.minimum(usual, found), usual)
    usual = jnp.where(usual > 0, usual, found)
    factors = tree.divide(1.0, jnp.maximum(usual, found / _CLIP))
    return factors, usual + 0.05 * (jnp.minimum(found, _CLIP * usual) - usual)


def _learned(memory: WhitenedDescentMemory, sample: Callable, sound: Array) -> list:
    """The factors change fast at first, so they are renewed more often then."""
    age = memory.steps + 1
    maturity = age // _SMALL_YOUTH if pace_rules.is_small(memory.momentum) else age
    period = jnp.clip(2 ** (29 - jax.lax.clz(maturity | 16)), _ABSORB_EVERY, _REFRESH_EVERY)

    def learn(factors: list) -> list:
        return lazy.update(
            age % period == 0, kronecker.refresh, kronecker.absorb(factors, sample())
        )

    due = (maturity < _MEASURE_EVERY) | (age % _ABSORB_EVERY == 0)
    return lazy.update(sound & due, learn, memory.factors)


def _gauged(
    model: LocalModel, memory: WhitenedDescentMemory, whitened: Callable, due: Array
) -> Gauge:
    """Renews the layers' units, and measures the curvature along the direction that they give."""
    stacks, steps = Stacks(model.point), memory.steps

    def measure(gauge: Gauge) -> Gauge:
        sizes = jnp.sqrt(stacks.means(stacks.gather(model.point), jnp.square))
        cramped = pace_rules.is_cramped(gauge.pace)
        raised = jnp.maximum(layer_units.floors(stacks, sizes), gauge.floors)
        floors = jnp.where((steps == 0) | cramped, raised, gauge.floors)
        units = layer_units.units(stacks, sizes, floors, memory.usual, evened=~cramped)
        direction, span = whitened(units), pace_rules.likely_rate(gauge.pace, steps, model.point)
        bend = model.bend_over(stacks.scatter(direction), span)
        slope = tree.dot(stacks.gather(model.gradient), direction)
        renewed = Gauge(
            pace_rules.measured(gauge.pace, bend, slope, steps), units, floors, gauge.sound
        )
        return tree.select(jnp.isfinite(bend + slope), renewed, gauge._replace(sound=jnp.int32(0)))

    return lazy.update(due, measure, memory.gauge._replace(sound=jnp.int32(1)))


@dataclasses.dataclass(frozen=True)
class _WhitenedDescent:
    momentum: ArrayLike
    weight_decay: ArrayLike
    mask: Any
    anneals: bool

    def init(self, point: PyTree) -> WhitenedDescentMemory:
        stacks, dtype = Stacks(point), tree.working_dtype(point)
        units, floors, usual = (jnp.zeros(len(stacks.leaf_of), dtype) for _ in range(3))
        gauge = Gauge(pace_rules.start(point), units, floors, jnp.int32(1))
        factors = kronecker.init(stacks, dtype)
        return WhitenedDescentMemory(jnp.int32(0), tree.zeros_like(point), usual, factors, gauge)

    def _absorbed(
        self, model: LocalModel, stacks: Stacks, old: WhitenedDescentMemory
    ) -> tuple[WhitenedDescentMemory, list[Array], Array]:
        """The memory with this batch in it, Nesterov's momentum, and whether it was finite."""
        beta, gradient = tree.scalar(self.momentum, model.point), stacks.gather(model.gradient)
        found = stacks.means(gradient, jnp.abs)
        weights, usual = _standardizing(found, old.usual, old.steps)
        sound = jnp.isfinite(jnp.sum(found + weights)) & jnp.isfinite(model.value)
        momentum = tree.add_scaled(stacks.scale_leaves(weights, model.gradient), beta, old.momentum)
        pace = pace_rules.follow(old.gauge.pace, model.value, old.steps)
        new = old._replace(momentum=momentum, usual=usual, gauge=old.gauge._replace(pace=pace))
        memory = tree.select(sound, new._replace(factors=[]), old._replace(factors=[]))
        factors = _learned(old, lambda: stacks.scale(weights, gradient), sound)
        ahead = tree.add_scaled(
            stacks.scale(weights, gradient), beta, stacks.gather(memory.momentum)
        )
        return memory._replace(factors=factors), ahead, sound

    def step(self, model: LocalModel, memory: WhitenedDescentMemory, rate: Array) -> Outcome:
        stacks, steps = Stacks(model.point), memory.steps
        memory, ahead, sound = self._absorbed(model, stacks, memory)
        whitened = kronecker.whiten(memory.factors, ahead)
        to_unit = kronecker.inverse_size(stacks.means(whitened, jnp.square))

        def direction(units: Array) -> list[Array]:
            return stacks.scale(units * to_unit, whitened)

        unmeasured = pace_rules.is_settling(steps) | (memory.gauge.pace.bend == 0)
        due = sound & (unmeasured | (steps % _MEASURE_EVERY == 0))
        gauge = _gauged(model, memory, direction, due)
        rate *= pace_rules.rate(gauge.pace, steps, model.point)
        rate *= pace_rules.annealing(gauge.pace, steps) if self.anneals else 1
        step = direction(-rate * gauge.units)
        sizes = jnp.asarray(stacks.by_kind(lambda kind: kind.rows * kind.columns), rate.dtype)
        squares = jnp.where(to_unit == 0, 0, (rate * gauge.units) ** 2 + 0 * to_unit)
        if not (isinstance(self.weight_decay, int | float) and self.weight_decay == 0):
            decays = np.array(parameters.flags(model.point, self.mask, "mask"))[stacks.leaf_of]
            shrink = jnp.where(decays, -rate * tree.scalar(self.weight_decay, rate), 0)
            step = tree.add(step, stacks.scale(shrink, stacks.gather(model.point)))
            squares = stacks.means(step, jnp.square)
        verdict = acceptance.untried(stacks.scatter(step), rate, sound & (gauge.sound > 0))
        # The run begins with the first gradient that is not zero.
        steps = jnp.where(
            verdict.accepted & ((steps > 0) | (gauge.pace.greedy > 0)),
            optax.safe_increment(steps),
            steps,
        )
        paced = gauge._replace(pace=pace_rules.after_step(gauge.pace, rate))
        gauge = tree.select(verdict.accepted, paced, gauge)
        length = jnp.sqrt(jnp.sum(sizes * squares))
        return Outcome(verdict, memory._replace(steps=steps, gauge=gauge), due, step_norm=length)


def whitened_descent(
    learning_rate: LearningRate = 1.0,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any = None,
    momentum: ArrayLike = 0.9,
    value_fn: Callable | None = None,
    curvature: str | None = None,
    trainable: Trainable = None,
    axis_name: AxisName = None,
) -> Optimizer:
    """The optimizer to try first for a network on mini-batches. It needs no tuning.

    The direction u is Nesterov momentum, whitened on both sides of each weight matrix and scaled
    to the size of that matrix's weights. The step is -η (u + `weight_decay` w). At one step in
    sixteen a curvature product measures uᵀCu, and η is set so that ½ η² uᵀCu is a small share of
    what the loss has fallen. It warms up by itself, and `info(state).rate` shows η.

    Steps are not tried on their batch. A batch that is not finite changes nothing, a wild one is
    clipped, and a rising loss lowers the rate. If you pass `value=` to `update`, the loss is
    evaluated only for those products.

    Args:
        learning_rate: A number or schedule that multiplies the rate it finds. If you know the
            length of the run, give `optax.linear_schedule(1.0, 0.0, steps)`. With a number, the
            rate falls by itself as 1/√t on a noisy loss.
        weight_decay: Decoupled, as in AdamW: each step shrinks the weights by η times this.
        mask: The leaves that decay, as in `optax.adamw`. By default, all.
        momentum: The share of the momentum that a step keeps.

    Examples:
        >>> import jax, jax.numpy as jnp, krylax, optax
        >>> loss = krylax.LeastSquares(lambda w: w - jnp.eye(2))
        >>> opt = krylax.whitened_descent(optax.linear_schedule(1.0, 0.0, 300), value_fn=loss)
        >>> def step(_, carry):
        ...     updates, state = opt.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        ...     return optax.apply_updates(carry[0], updates), state
        >>> w = jnp.ones((2, 2))
        >>> w, _ = jax.lax.fori_loop(0, 300, step, (w, opt.init(w)))
        >>> abs(w).round(2).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    validation.in_range("weight_decay", weight_decay)
    validation.in_range("momentum", momentum, 0, 0.999)
    validation.mask("mask", mask)
    method = _WhitenedDescent(momentum, weight_decay, mask, anneals=not callable(learning_rate))
    return optimizer(
        method.step,
        method.init,
        learning_rate=learning_rate,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
        prepared=(),
        guards_memory=True,
        reads_value=True,
    )
