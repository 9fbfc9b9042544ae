"""The matrix-free trust region of Mizutani and Demmel."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from krylax._src import tree, validation
from krylax._src.control import acceptance
from krylax._src.control import radius as radius_rules
from krylax._src.curvature.local_model import LocalModel
from krylax._src.curvature.packed_model import PackedModel
from krylax._src.curvature.parameters import Trainable
from krylax._src.curvature.replicas import AxisName
from krylax._src.linalg import cg, preconditioners
from krylax._src.linalg.preconditioners import Preconditioner
from krylax._src.linalg.scaling import FEW
from krylax._src.optimizers.base import LearningRate, Optimizer, Outcome, optimizer
from krylax._src.status import Status
from krylax._src.tree import PyTree


class KrylovDoglegMemory(NamedTuple):
    next_radius: Array  # zero until the first step sets it
    on_plateau: Array  # whether the last step's gain was too small to measure
    preconditioner: PyTree


def krylov_dogleg(
    *,
    initial_radius: ArrayLike | None = None,
    max_radius: ArrayLike | None = None,
    forcing: ArrayLike | None = None,
    boundary: str = "auto",
    shrink_to_step: bool = False,
    max_iterations: int = 100,
    learning_rate: LearningRate = 1.0,
    preconditioner: Preconditioner | str | None = "auto",
    value_fn: Callable | None = None,
    curvature: str | None = None,
    trainable: Trainable = None,
    axis_name: AxisName = None,
) -> Optimizer:
    """Follows the conjugate-gradient path until it leaves a trust region. Serves any objective.

    From Mizutani and Demmel, "On Iterative Krylov-Dogleg Trust-Region Steps for Solving Neural
    Networks Nonlinear Least Squares Problems". A step that raises the loss is shortened, and the
    ratio of actual to predicted reduction sets the next radius. Negative curvature is followed
    to the edge. Their algorithm 3.1 is `krylov_dogleg(boundary="radial", shrink_to_step=True,
    forcing=0.01, initial_radius=1.0, max_radius=1.0, preconditioner=None)`.

    Args:
        initial_radius: By default, the length of the first Cauchy step.
        max_radius: An upper bound on the radius.
        forcing: CG stops once its residual is this fraction of the gradient. The default is
            0.01, but zero up to 32 parameters and after a step too small to measure.
        boundary: `"radial"` scales the first outside iterate back to the edge, and does better on
            networks. `"steihaug"` stops where the path crosses it, and does better on badly scaled
            fits. `"auto"` is Steihaug's up to 32 parameters and radial above.
        shrink_to_step: When CG converges inside the region, makes its length the radius.
        max_iterations: The most CG iterations in a step.
        learning_rate: A number or schedule that scales the step.
        preconditioner: The radius is measured in its norm. `"auto"` is
            `preconditioners.jacobi()` up to 32 parameters if no radius is given, else none.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> fit = krylax.LeastSquares(lambda w: jnp.array([10 * (w[1] - w[0] ** 2), 1 - w[0]]))
        >>> result = krylax.minimize(fit, jnp.array([-1.2, 1.0]), krylax.krylov_dogleg())
        >>> result.params.round(3).tolist()
        [1.0, 1.0]
    """
    validation.positive("initial_radius", initial_radius)
    validation.positive("max_radius", max_radius)
    if forcing is not None:
        validation.in_range("forcing", forcing, 0, 1)
    validation.flags(shrink_to_step=shrink_to_step)
    validation.choice("boundary", boundary, ("auto", *cg.BOUNDARIES))
    validation.integer("max_iterations", max_iterations)
    if not (isinstance(preconditioner, str) and preconditioner == "auto"):
        preconditioners.check(preconditioner)

    def chosen(point: PyTree) -> Preconditioner | None:
        if not isinstance(preconditioner, str):
            return preconditioner
        unit_free = initial_radius is None and max_radius is None
        return preconditioners.jacobi() if unit_free and tree.size(point) <= FEW else None

    def init(point: PyTree) -> KrylovDoglegMemory:
        state = preconditioners.initial_state(chosen(point), point)
        return KrylovDoglegMemory(tree.scalar(0, point), jnp.int32(0), state)

    def step(local: LocalModel, memory: KrylovDoglegMemory, rate: Array) -> Outcome:
        model = PackedModel(local)
        size = tree.size(model.point)
        prepared = preconditioners.prepare(chosen(local.point), memory.preconditioner, local)
        radius = radius_rules.current(memory.next_radius, initial_radius, max_radius)
        # On a plateau, only a thorough solve finds the long, flat direction that leads off it.
        thorough = (memory.on_plateau > 0) | (size <= FEW)
        solved, _ = cg.solve(
            model.product,
            tree.scale(-1, model.gradient),
            max_iterations=jnp.where(jnp.isfinite(radius), max_iterations, 1),
            rtol=jnp.where(thorough, 0.0, 0.01) if forcing is None else forcing,
            preconditioner=model.preconditioner(prepared.with_damping(jnp.zeros_like(radius))),
            radius=radius,
            boundary=("steihaug" if size <= FEW else "radial") if boundary == "auto" else boundary,
            basis_size=size if size <= FEW else 0,
        )
        # Rejecting steps too small to measure would repeat the same solve for ever.
        proposal = acceptance.from_solve(model, solved)
        verdict = acceptance.judge(model, proposal, rate, wander=size > FEW)
        length = solved.length
        at_edge = (solved.status == Status.BOUNDARY) | ~jnp.isfinite(radius)
        radius = jnp.where(jnp.isfinite(radius), radius, length)
        base = radius
        if shrink_to_step:
            converged = (solved.status == Status.OK) & (length > 0)
            base, at_edge = jnp.where(converged, length, radius), at_edge | converged
        memory = KrylovDoglegMemory(
            radius_rules.next_radius(base, length, at_edge, verdict, max_radius),
            ~verdict.measurable & ~thorough,
            prepared.state,
        )
        verdict = verdict._replace(step=model.unpack(verdict.step))
        return Outcome(verdict, memory, solved.iterations + prepared.products, radius=radius)

    return optimizer(
        step,
        init,
        learning_rate=learning_rate,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
    )
