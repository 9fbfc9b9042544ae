"""A Krylov subspace step that sets its own order and damping."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from krylax._src import tree, validation
from krylax._src.control import acceptance, sampling_noise
from krylax._src.control import damping as damping_rules
from krylax._src.control.acceptance import Proposal
from krylax._src.curvature.local_model import LocalModel
from krylax._src.curvature.packed_model import PackedModel
from krylax._src.curvature.parameters import Trainable
from krylax._src.curvature.replicas import AxisName
from krylax._src.linalg import preconditioners, warm_cg, whitening
from krylax._src.linalg.preconditioners import Preconditioner
from krylax._src.linalg.scaling import FEW
from krylax._src.optimizers.base import LearningRate, Optimizer, Outcome, optimizer
from krylax._src.tree import Operator, PyTree

_FIRST_DAMPING = 10.0  # times the curvature along the first gradient
# As shares of the decrease so far: the least that an iteration must promise, and the most that may
# be left to gain. Where the next batch will differ, a damped solve is not worth finishing.
_SLOW, _LEFT = 0.03, 0.03
_SAMPLED_SLOW, _SAMPLED_LEFT = 0.01, 1.0


class AdaptiveKrylovMemory(NamedTuple):
    next_damping: Array  # zero before the first step
    last_step: PyTree  # before the learning rate
    last_rate: Array
    last_gain: Array  # what the last step gained on its own batch
    last_value: Array  # the loss that it left there
    trend: sampling_noise.Trend
    preconditioner: PyTree


def _stop_when_slow(same_batch: Array) -> warm_cg.Stop:
    """Stops once an iteration, or all that can follow, adds little to the model's decrease."""

    def is_enough(found: warm_cg.Correction, gain: Array, at_most_left: Array) -> Array:
        decrease = found.slope - 0.5 * found.bend
        promise = found.iterations.astype(gain.dtype) * gain
        slow = promise <= jnp.where(same_batch, _SLOW, _SAMPLED_SLOW) * decrease
        return slow | (at_most_left <= jnp.where(same_batch, _LEFT, _SAMPLED_LEFT) * decrease)

    return is_enough


def adaptive_krylov(
    learning_rate: LearningRate = 1.0,
    *,
    max_order: int = 50,
    momentum: ArrayLike = 0.8,
    preconditioner: Preconditioner | None = None,
    value_fn: Callable | None = None,
    curvature: str | None = None,
    trainable: Trainable = None,
    axis_name: AxisName = None,
) -> Optimizer:
    """The optimizer to try first, on mini-batches or a full batch. It needs no tuning.

    With p the last step, it minimizes s gᵀδ + ½ δᵀCδ + ½ λ ‖δ - βp‖² over a Krylov subspace that
    grows until the model's progress is slow. The norm is a metric learned from the gradients.
    s is one on a full batch, and fades to 0.3 on changing ones.
    λ rises when the last step gained much more on its own batch than it does on the new one, or
    when the model predicted badly, and otherwise falls. A step that raises its batch's loss is
    shortened or rejected. Nothing depends on the units of the loss.

    Args:
        learning_rate: A number or schedule that scales the step. A decay to zero helps when the
            length of the run is known.
        max_order: The most CG iterations in a step. One more product goes to the momentum.
        momentum: β, which shrinks while many batches oppose it.
        preconditioner: Replaces the learned metric. The norm is then the Euclidean one.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> loss = lambda w: 100 * (w[1] - w[0] ** 2) ** 2 + (1 - w[0]) ** 2
        >>> result = krylax.minimize(loss, jnp.array([-1.2, 1.0]), krylax.adaptive_krylov())
        >>> result.params.round(3).tolist()
        [1.0, 1.0]
    """
    validation.integer("max_order", max_order)
    validation.in_range("momentum", momentum, 0, 1)
    preconditioners.check(preconditioner)

    def init(point: PyTree) -> AdaptiveKrylovMemory:
        return AdaptiveKrylovMemory(
            next_damping=tree.scalar(0, point),
            last_step=tree.zeros_like(point),
            last_rate=tree.scalar(0, point),
            last_gain=tree.scalar(0, point),
            last_value=tree.scalar(0, point),
            trend=sampling_noise.no_trend(point),
            preconditioner=(preconditioner.init if preconditioner else whitening.init)(point),
        )

    def step(local: LocalModel, memory: AdaptiveKrylovMemory, rate: Array) -> Outcome:
        model = PackedModel(local)
        unit_gradient = tree.scale(tree.divide(1.0, model.gradient_norm), model.gradient)
        last, last_length = tree.normalize(model.pack(memory.last_step))
        # With no last step, the same product measures the curvature along the gradient.
        probe = tree.select(last_length > 0, last, unit_gradient)
        halves = model.halves()
        stiffness, begun = halves.begin(probe)
        along_last = Proposal(probe, -tree.dot(model.gradient, probe), stiffness)

        new_gain = -along_last.times(-memory.last_rate * last_length).predicted
        rounding = 10 * (model.resolution + tree.eps(probe) * jnp.abs(model.value))
        unchanged = jnp.abs(model.value - memory.last_value) <= 0.01 * memory.last_gain + rounding
        same_batch = unchanged & (last_length > 0)
        own, new = (tree.divide(gain, memory.last_rate) for gain in (memory.last_gain, new_gain))
        trend = sampling_noise.follow(memory.trend, model.value, own)
        change = jnp.where(same_batch, -1, sampling_noise.log_damping_change(own, new, trend))
        natural = jnp.maximum(jnp.abs(stiffness), model.gradient_norm / model.fallback_length)
        damping = damping_rules.current(
            memory.next_damping * jnp.exp(change),
            _FIRST_DAMPING * natural,
            tree.eps(probe) ** 2 * natural,
        )

        length = tree.scalar(momentum, probe) * sampling_noise.momentum_share(trend) * last_length
        start = along_last.times(length)
        share = jnp.where(same_batch | (last_length == 0), 1, sampling_noise.gradient_share(trend))
        spent: ArrayLike
        precondition: Operator | None
        if preconditioner is None:
            metric, spent = whitening.update(memory.preconditioner, model.unpack(unit_gradient)), 0
            precondition = whitening.inverse(metric)
        else:
            metric, spent, with_damping = preconditioners.prepare(
                preconditioner, memory.preconditioner, local
            )
            precondition = with_damping(damping)
        found = warm_cg.solve(
            halves,
            tree.scale(-share, model.gradient),
            begun,
            length,
            scale=model.gradient_norm + jnp.abs(length * stiffness),
            damping=damping,
            preconditioner=model.preconditioner(precondition),
            euclidean=preconditioner is not None,
            max_iterations=max_order,
            is_enough=_stop_when_slow(same_batch),
        )
        alone = Proposal(found.x, -tree.dot(model.gradient, found.x), found.bend)
        coupling = share * alone.slope - found.slope  # of the start with the correction, by C
        joint = Proposal(
            tree.add(start.step, alone.step),
            start.slope + alone.slope,
            start.bend + alone.bend + 2 * coupling,
        )
        # Momentum that this batch opposes is dropped, so that the step still goes downhill.
        opposed = ~(joint.predicted > 0)
        proposal = tree.select(opposed, alone, joint)
        sound = jnp.isfinite(stiffness)
        # On a plateau, rejecting steps too small to measure would repeat one solve for ever.
        wander = unchanged & (tree.size(probe) > FEW)
        verdict = acceptance.judge(model, proposal, rate, sound=sound, wander=wander)
        verdict = verdict._replace(step=model.unpack(verdict.step))

        memory = AdaptiveKrylovMemory(
            next_damping=damping_rules.after_mismatch(damping, verdict, found.rayleigh, same_batch),
            last_step=tree.scale(tree.divide(1.0, rate), verdict.step),
            last_rate=rate,
            # A clipped gradient will understate the next gain, so it must limit this one too.
            last_gain=jnp.maximum(jnp.minimum(verdict.rate * proposal.slope, verdict.decrease), 0),
            last_value=model.value - verdict.decrease,
            trend=sampling_noise.note_opposition(trend, opposed & ~same_batch),
            preconditioner=metric,
        )
        return Outcome(verdict, memory, 1 + found.iterations + spent, damping)

    return optimizer(
        step,
        init,
        learning_rate=learning_rate,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
    )
