"""Levenberg-Marquardt with Moré's scaling, a geodesic correction and quasi-Newton sequels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from krylax._src import tree, validation
from krylax._src.control import acceptance, secants
from krylax._src.control import damping as damping_rules
from krylax._src.control.acceptance import Proposal
from krylax._src.control.normal_equations import NormalEquations
from krylax._src.curvature.local_model import LocalModel
from krylax._src.curvature.parameters import Trainable
from krylax._src.curvature.replicas import AxisName
from krylax._src.linalg import dense
from krylax._src.linalg import scaling as scalings
from krylax._src.optimizers.base import LearningRate, Optimizer, Outcome, optimizer
from krylax._src.tree import PyTree

# A correction beyond this share of the step shows that the linearization no longer holds.
_MAX_CORRECTION = 0.5
_MAX_ROUNDS = 8
_SETTLED = 1e-3  # of the step


class LevenbergMarquardtMemory(NamedTuple):
    next_damping: Array  # zero before the first step
    scaling: scalings.ScalingMemory


def _settled(correct: Callable[[Array], Array], z: Array, most: ArrayLike) -> Array:
    """Repeats the correction at the corrected step for as long as that converges.

    Each round raises its order. Together they should not cost much more than a new Jacobian.
    """

    def again(carry: tuple) -> tuple:
        old, last_change, rounds = carry
        new = correct(z + old)
        change = tree.norm(new - old)
        converges = (rounds == 0) | (change < last_change)
        return jnp.where(converges, new, old), jnp.where(converges, change, 0), rounds + 1

    def unsettled(carry: tuple) -> Array:
        correction, change, rounds = carry
        hopeful = tree.norm(correction) <= _MAX_CORRECTION * length
        return (change > _SETTLED * length) & hopeful & (rounds < most)

    length = tree.norm(z)
    return jax.lax.while_loop(unsettled, again, (jnp.zeros_like(z), length, jnp.int32(0)))[0]


def levenberg_marquardt(
    solver: str = "cholesky",
    *,
    initial_damping: ArrayLike = 1e-2,
    scaling: str = "auto",
    geodesic: bool = True,
    secant_steps: int | None = None,
    sample_rows: bool | None = None,
    max_matrix_size: int | None = None,
    learning_rate: LearningRate = 1.0,
    value_fn: Callable | None = None,
    curvature: str | None = None,
    trainable: Trainable = None,
    axis_name: AxisName = None,
) -> Optimizer:
    """Solves (JᵀJ + λD²) δ = -g for `LeastSquares`, in the smaller of JᵀJ and JJᵀ.

    A rejected step raises λ and tries again with the same J. Declare `separable=True` where it
    holds: J then costs about one gradient an example, and is never held whole.

    Args:
        solver: `"cholesky"`, `"qr"` or `"svd"`, as in `direct_dogleg`. `"svd"` serves every λ
            from one factorization.
        initial_damping: The first λ. It has no units.
        scaling: D. `"more"` is the largest norm that each column of J has had (Moré, "The
            Levenberg-Marquardt Algorithm: Implementation and Theory"). `"relative"` also holds
            back large relative changes, which helps from poor starts. With either, the
            parameters' units do not matter. `"uniform"`, a multiple of the identity, suits
            networks. `"auto"` is relative up to 32 parameters and uniform above.
        geodesic: Bends each step to follow a curved valley, and refuses one that bends too much
            (after Transtrum and Sethna). It costs up to eight rounds of about two gradients.
            False gives the classical method, unless one of the next two is set.
        secant_steps: The most quasi-Newton iterations, of one gradient each, that carry on a
            step that lowered the loss by less than a fifth, or look for a way off a plateau. By
            default as many as take about as long as JᵀJ does, and none up to 32 parameters.
        sample_rows: Builds JᵀJ from 16 examples a parameter, if a separable batch has three
            times as many and the sample proves accurate along the step. It needs uniform scaling
            and no regularizer, and is on by default above 32 parameters. Like `secant_steps`, it
            applies only where Cholesky's method factors JᵀJ.
        max_matrix_size: The most entries in a matrix; 2²⁶ by default.
        learning_rate: A number or schedule that scales the step.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> t = jnp.linspace(0.0, 1.0, 20)
        >>> fit = krylax.LeastSquares(lambda w: w[0] * jnp.exp(w[1] * t) - 2 * jnp.exp(-4 * t))
        >>> krylax.minimize(fit, jnp.ones(2), krylax.levenberg_marquardt()).params.round(3).tolist()
        [2.0, -4.0]
    """
    validation.flags(geodesic=geodesic, sample_rows=False if sample_rows is None else sample_rows)
    if secant_steps is not None:
        secant_steps = validation.static_integer("secant_steps", secant_steps, 0)
    validation.positive("max_matrix_size", max_matrix_size)
    validation.choice("solver", solver, dense.SOLVERS)
    validation.choice("scaling", scaling, scalings.SCALINGS)
    validation.positive("initial_damping", initial_damping)

    def init(point: PyTree) -> LevenbergMarquardtMemory:
        return LevenbergMarquardtMemory(tree.scalar(0, point), scalings.init(scaling, point))

    def step(model: LocalModel, memory: LevenbergMarquardtMemory, rate: Array) -> Outcome:
        hastens = geodesic and tree.size(model.point) > scalings.FEW
        samples = hastens if sample_rows is None else sample_rows
        intended = damping_rules.current(memory.next_damping, initial_damping, 0.0)
        system = NormalEquations(
            model, solver, memory.scaling, max_matrix_size, intended if samples else None
        )
        damping = damping_rules.bounded(intended, system.floor)
        # Below this length, the measured nonlinearity is rounding error.
        smooth = model.problem.space.eps**0.5 * system.extent
        count = 0
        if system.matrix is not None and (hastens or secant_steps):
            count = secants.affordable(model) if secant_steps is None else secant_steps
        extends = rate == 1  # They would undo any other rate.

        def path(fraction: Array) -> tuple[Proposal, ArrayLike, Array | None]:
            tried = damping / fraction**2
            root = system.inverse_root(tried) if count else None
            z, correct = system.factor(tried, root)
            proposal = system.proposal(z)
            if not geodesic or model.may_be_indefinite:
                return proposal, True, root
            # Secant steps do the work of the later rounds, and for less.
            followed = (count >= _MAX_ROUNDS) & extends & secants.is_slow(model, proposal.predicted)
            rounds = jnp.where(followed, 1, min(_MAX_ROUNDS, len(z)))
            correction = jnp.where(tree.norm(z) > smooth, _settled(correct, z, rounds), 0)
            fit = tree.norm(correction) <= _MAX_CORRECTION * tree.norm(z)
            return proposal._replace(step=system.step(z + rate * correction)), fit, root

        like_root = system.matrix if count else None
        verdict, root = acceptance.search(model, path, rate, like_root, sound=system.sound)
        used = jnp.minimum(damping / verdict.fraction**2, 1 / tree.eps(damping))
        if count:
            verdict = secants.extend(model, verdict, system.whitened(root, used), count, extends)
        memory = LevenbergMarquardtMemory(
            damping_rules.nielsen(used, verdict), system.scaling_memory
        )
        return Outcome(verdict, memory, damping=used)

    return optimizer(
        step,
        init,
        learning_rate=learning_rate,
        value_fn=value_fn,
        curvature=curvature,
        trainable=trainable,
        axis_name=axis_name,
    )
