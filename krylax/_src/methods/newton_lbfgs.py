"""L-BFGS, and truncated Newton preconditioned by it, on one memory of curvature pairs."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src.core import lazy, tree, validation
from krylax._src.core.replicas import AxisName
from krylax._src.core.status import Status, counted, first_status
from krylax._src.core.tree import PyTree
from krylax._src.linalg import cg, curvature_pairs
from krylax._src.linalg.curvature_pairs import Pairs
from krylax._src.methods.control import acceptance, quasi_newton
from krylax._src.methods.control.acceptance import Proposal, Verdict
from krylax._src.methods.control.quasi_newton import MEMORY, Walk
from krylax._src.methods.frame import LearningRate, Optimizer, Outcome, optimizer
from krylax._src.objectives import products
from krylax._src.objectives.box import Bounds
from krylax._src.objectives.local_model import LocalModel
from krylax._src.objectives.parameters import Trainable

_QUADRATIC = 1e-4  # the share of a step's decrease that a parabola may miss, for Newton to follow
_EARLIEST_NEWTON = 512  # passes; in a shorter run, CG does not gain back what its restarts cost
_SLOW = 0.1  # of CG's mean gain so far; an iteration that gains less is the last
# A step's passes, as a share of those so far. They bound how far a run overshoots a user's goal.
_SECANT_SHARE, _NEWTON_SHARE = 16, 4
_LEAST_SECANTS = 4  # A step's own bookkeeping costs about as much as a move.
_MOST_SECANTS, _MOST_PRODUCTS = 100, 10_000  # so that Python soon gets its turn


class NewtonLbfgsMemory(NamedTuple):
    pairs: Pairs
    passes: Array  # gradients and products so far
    is_quadratic: Array  # whether the last step found the loss so


def _newton_step(model: LocalModel, pairs: Pairs, limit: Array) -> tuple[Proposal, Pairs, Array]:
    """CG, until it slows down (Nash and Sofer's rule) or leaves the box. Its products are kept."""
    box, free = model.space.box, quasi_newton.free_entries(model, model.point, model.gradient)

    def watch(last: Array, it: cg.Iterate) -> tuple[Array, Array]:
        stop = it.iterations.astype(last.dtype) * (it.decrease - last) < _SLOW * it.decrease
        if box is not None:
            reached = tree.add(model.point, it.x)
            stop |= tree.total_abs(tree.subtract(box.project(reached), reached)) > 0
        return it.decrease, stop

    descent = tree.scale(-1, model.gradient)
    solved, _ = cg.solve(
        products.on_face(products.operator(model.curvature_problem, model.point, model.kind), free),
        descent if free is None else tree.masked(free, descent),
        max_iterations=limit,
        preconditioner=products.on_face(lambda v: curvature_pairs.inverse_times(pairs, v), free),
        watcher=cg.Watcher(jnp.zeros_like(model.value), watch),
        recorder=cg.Recorder(pairs, curvature_pairs.added),
    )
    proposal = acceptance.from_solve(model, solved)
    # The curvature may be infinite where the gradient is not, as that of |w|^1.5 at zero.
    length = tree.divide(model.fallback_length, model.gradient_norm)
    steepest = acceptance.first_order(model, tree.scale(length, model.gradient))
    is_finite = jnp.isfinite(proposal.predicted)
    return tree.select(is_finite, proposal, steepest), solved.recorded, solved.iterations


def _verdict(model: LocalModel, walk: Walk, predicted: Array, is_finite: Array) -> Verdict:
    decrease, one = model.value - walk.value, jnp.ones_like(model.value)
    ratio = acceptance.reduction_ratio(decrease, predicted)
    status = first_status((~is_finite, Status.NONFINITE), (walk.moves == 0, Status.REJECTED))
    measurable = jnp.abs(predicted) > model.resolution
    return Verdict(walk.step, one, one, decrease, ratio, ratio, measurable, status, counted())


def _guarded(model: LocalModel, verdict: Verdict, proposal: Proposal, rate: Array) -> Verdict:
    """The shared guard tries a share of the step, or allows for a loss that is rough."""
    wanted = ((rate != 1) | ~verdict.accepted) & (verdict.status != Status.NONFINITE)
    return lazy.when(
        wanted,
        lambda: tree.cast_like(  # A secant's curvature is too crude to hold beyond the step.
            acceptance.backtrack(model, proposal, rate, stretch=1, accepts_rounding=True), verdict
        ),
        verdict,
    )


@dataclasses.dataclass(frozen=True)
class _NewtonLbfgs:
    memory: int
    has_full_rate: bool

    def init(self, point: PyTree) -> NewtonLbfgsMemory:
        pairs = curvature_pairs.empty(self.memory, point)
        return NewtonLbfgsMemory(pairs, jnp.int32(0), jnp.int32(0))

    def step(self, model: LocalModel, memory: NewtonLbfgsMemory, rate: Array) -> Outcome:
        own = model.problem.gradient(model.point)
        is_finite = tree.all_finite((model.value, model.gradient, own))
        is_newton = ((memory.is_quadratic > 0) | (memory.pairs.total == 0)) & is_finite
        limit = jnp.clip(memory.passes // _NEWTON_SHARE, 1, _MOST_PRODUCTS)
        pairs, zero = memory.pairs, jnp.zeros_like(model.value)
        first, pairs, spent = lazy.update(
            is_newton,
            lambda last: _newton_step(model, last[1], limit),
            (Proposal(tree.zeros_like(own), zero, zero), pairs, jnp.int32(0)),
        )
        secants = jnp.minimum(_LEAST_SECANTS + memory.passes // _SECANT_SHARE, _MOST_SECANTS)
        moves = jnp.where(is_finite, jnp.where(is_newton, 1, secants), 0)
        walk = quasi_newton.walk(model, own, pairs, moves, first.step, is_newton)
        slopes = [-tree.dot(gradient, walk.step) for gradient in (own, walk.gradient)]
        predicted = jnp.where(is_newton, first.predicted, 0.5 * (slopes[0] + slopes[1]))
        verdict = _verdict(model, walk, predicted, is_finite)
        passes = jnp.minimum(memory.passes + spent + walk.gradients, 2**30)
        allowed = jnp.where(passes > _EARLIEST_NEWTON, _QUADRATIC * verdict.decrease, 0)
        is_quadratic = jnp.abs(verdict.decrease - predicted) <= allowed + model.resolution
        has_failed = is_newton & ~verdict.accepted
        is_quadratic = jnp.where(is_finite, is_quadratic | walk.is_lost, memory.is_quadratic > 0)
        if model.may_be_rough or not self.has_full_rate:
            whole = Proposal(walk.step, slopes[0], slopes[0] - slopes[1])
            way = quasi_newton.direction(model, walk.pairs, model.point, model.gradient)
            way = tree.select(is_newton, first.step, way)
            slope = -tree.dot(model.gradient, way)
            proposal = tree.select(verdict.accepted, whole, Proposal(way, slope, slope))
            verdict = _guarded(model, verdict, proposal, rate)
        pairs = curvature_pairs.forgotten(walk.pairs, has_failed & verdict.measurable)
        memory = NewtonLbfgsMemory(pairs, passes, is_quadratic.astype(jnp.int32))
        return Outcome(verdict, memory, 1 + spent + walk.gradients)


def newton_lbfgs(
    memory: int | None = None,
    *,
    bounds: Bounds = None,
    learning_rate: LearningRate = 1.0,
    value_fn: Callable | None = None,
    curvature: str | None = None,
    trainable: Trainable = None,
    axis_name: AxisName = None,
) -> Optimizer:
    """L-BFGS while the curvature changes, and truncated Newton while it holds. For large losses.

    It keeps pairs (s, y) with y ≈ Cs, from its moves and from CG's exact products. BFGS makes an
    inverse H of them, starting from the diagonal Dᵢ ∝ √(Σsᵢ² / Σyᵢ²). A step is one of two kinds:

    - Up to 100 moves x ← P(x - tHg), where P projects onto the bounds and t is found by
      backtracking. Each costs one gradient.
    - One such move along CG's solution of Cδ = -g, preconditioned by H. This kind follows a step
      whose decrease a parabola predicted to one part in 10,000.

    Steps grow with the run, and work on one batch throughout. So the method is for a loss that
    does not change, and its `Info.products` counts its own gradients too.

    Args:
        memory: The pairs that it keeps, of two vectors each: an integer, 12 by default.
        bounds: `(lower, upper)`, as in `krylax.minimize`. Every step stays within them.
        learning_rate: A number or schedule that scales the step.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> loss = lambda w: 100 * (w[1] - w[0] ** 2) ** 2 + (1 - w[0]) ** 2
        >>> result = krylax.minimize(loss, jnp.zeros(2), krylax.newton_lbfgs(), bounds=(0, 0.5))
        >>> result.params.round(3).tolist()
        [0.5, 0.25]
    """
    if callable(memory) or np.dtype(getattr(memory, "dtype", type(memory))).kind == "f":
        raise TypeError(
            f"The first argument of `newton_lbfgs` is `memory`, a number of pairs, but is "
            f"{memory!r}. Pass an integer, or write a rate as `newton_lbfgs(learning_rate=...)`."
        )
    has_full_rate = isinstance(learning_rate, int | float) and learning_rate == 1
    method = _NewtonLbfgs(
        validation.static_integer("memory", MEMORY if memory is None else memory), has_full_rate
    )
    return optimizer(
        method.step,
        method.init,
        bounds=bounds,
        takes_bounds=True,
        prepared=(),
        guards_memory=True,
        learning_rate=learning_rate,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
    )
