"""Preconditioners for the Krylov methods, and the interface for writing one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from krylax._src import lazy, sharding, tree, validation
from krylax._src.linalg import dense, low_rank, scaling, stack
from krylax._src.tree import Operator, PyTree


class Curvature(Protocol):
    """What a preconditioner may ask about the current step."""

    point: PyTree
    gradient: PyTree
    product: Operator

    def squared_gradients(self) -> PyTree:
        """The examples' squared gradients, reduced as their losses are."""


class Preconditioner(NamedTuple):
    """Three pure functions. Vectors are shaped like the parameters, with None where frozen.

    Attributes:
        init: `init(vector)` returns a state of arrays.
        update: `update(state, curvature)` runs once a step, and returns the new state and the
            number of products that it used. `curvature` is a `Curvature`.
        apply: `apply(state, vector, damping)` approximates (C + damping I)⁻¹ vector, and must
            be symmetric positive definite.
    """

    init: Callable[[PyTree], PyTree]
    update: Callable[[Any, Curvature], tuple[PyTree, ArrayLike]]
    apply: Callable[[Any, PyTree, Array], PyTree]


class Prepared(NamedTuple):
    """A preconditioner, or the lack of one, made ready for this step."""

    state: PyTree
    products: ArrayLike
    with_damping: Callable[[Array], Operator | None]


def check(preconditioner: Any) -> None:
    if preconditioner is not None and not all(
        callable(getattr(preconditioner, name, None)) for name in Preconditioner._fields
    ):
        raise TypeError(
            "`preconditioner` must be None or a `krylax.preconditioners.Preconditioner`, such as "
            f"`krylax.preconditioners.nystrom()`, but is {preconditioner!r}."
        )


def initial_state(preconditioner: Preconditioner | None, point: PyTree) -> PyTree:
    return () if preconditioner is None else preconditioner.init(point)


def prepare(preconditioner: Preconditioner | None, state: PyTree, curvature: Curvature) -> Prepared:
    if preconditioner is None:
        return Prepared(state, 0, lambda damping: None)
    state, products = preconditioner.update(state, curvature)
    return Prepared(
        state, products, lambda damping: lambda vector: preconditioner.apply(state, vector, damping)
    )


def _divide_by(diagonal: PyTree, vector: PyTree) -> PyTree:
    """Entries without curvature are treated like the stiffest, which is the cautious choice."""
    top = tree.max_abs(diagonal)
    fallback = jnp.where(top > 0, top, 1)
    return jax.tree.map(lambda d, v: v / jnp.where(d > 0, d, fallback), diagonal, vector)


def _apply_diagonal(diagonal: PyTree, vector: PyTree, damping: Array) -> PyTree:
    return _divide_by(jax.tree.map(lambda d: d + damping, diagonal), vector)


def _key(draws: Array, seed: int) -> Array:
    return jax.random.fold_in(jax.random.key(seed), draws)


def martens(*, exponent: float = 0.75) -> Preconditioner:
    """Martens's diagonal, (mean squared per-example gradient + λ)^exponent.

    It needs a `separable` objective, and costs one pass of per-example gradients a step.
    Because it adds a squared gradient to λ, it depends on the units of the loss.
    """
    validation.in_range("exponent", exponent, 0, 1)

    def apply(squares: PyTree, vector: PyTree, damping: Array) -> PyTree:
        return _divide_by(jax.tree.map(lambda s: (s + damping) ** exponent, squares), vector)

    return Preconditioner(
        tree.zeros_like, lambda _, curvature: (curvature.squared_gradients(), 0), apply
    )


class DiagonalState(NamedTuple):
    mean: PyTree  # of v ⊙ Cv
    spread: PyTree  # its mean absolute deviation
    samples: Array  # the effective number of them
    draws: Array


def diagonal(*, num_probes: int = 2, decay: float = 0.95, seed: int = 0) -> Preconditioner:
    """A running estimate of the curvature's diagonal, the mean of v ⊙ Cv over random signs v.

    No entry is taken to be smaller than its own standard error, so noise cannot make one vanish.

    Args:
        num_probes: Products spent a step.
        decay: The weight that a step leaves to the earlier ones.
        seed: Seeds the probes.
    """
    validation.integer("num_probes", num_probes)
    validation.in_range("decay", decay, 0, 1)

    def init(point: PyTree) -> DiagonalState:
        zeros = tree.zeros_like
        return DiagonalState(zeros(point), zeros(point), tree.scalar(0, point), jnp.uint32(0))

    def update(state: DiagonalState, curvature: Curvature) -> tuple[DiagonalState, int]:
        def absorb(_: Array, state: DiagonalState) -> DiagonalState:
            signs = tree.random_like(_key(state.draws, seed), state.mean, jax.random.rademacher)
            error = tree.subtract(tree.multiply(signs, curvature.product(signs)), state.mean)
            samples = state.samples + 1
            excess = tree.subtract(jax.tree.map(jnp.abs, error), state.spread)
            return DiagonalState(
                tree.add_scaled(state.mean, 1 / samples, error),
                tree.add_scaled(state.spread, 1 / samples, excess),
                samples,
                state.draws + jnp.uint32(1),
            )

        aged = state._replace(samples=decay * state.samples)
        return jax.lax.fori_loop(0, num_probes, absorb, aged), num_probes

    def apply(state: DiagonalState, vector: PyTree, damping: Array) -> PyTree:
        error = tree.scale(jax.lax.rsqrt(state.samples), state.spread)
        estimate = jax.tree.map(lambda d, e: jnp.maximum(jnp.abs(d), e), state.mean, error)
        return _apply_diagonal(estimate, vector, damping)

    return Preconditioner(init, update, apply)


def jacobi(*, relative: bool = True) -> Preconditioner:
    """The exact diagonal, at one product a parameter a step. It removes the parameters' units.

    Args:
        relative: Chooses the `"relative"` scaling of `levenberg_marquardt` over `"more"`.
    """

    def init(point: PyTree) -> scaling.ScalingMemory:
        dense.require_small(tree.size(point), tree.size(point), None, "`diagonal()` preconditioner")
        return scaling.init("relative" if relative else "more", point)

    def update(memory: scaling.ScalingMemory, curvature: Curvature) -> tuple[PyTree, int]:
        exact = jnp.abs(jnp.diagonal(dense.images(curvature.product, curvature.point)))
        return scaling.update(memory, jnp.sqrt(exact), curvature.point), exact.size

    def apply(memory: scaling.ScalingMemory, vector: PyTree, damping: Array) -> PyTree:
        flat, unflatten = sharding.ravel(vector)
        root = jnp.hypot(scaling.diagonal(memory), jnp.sqrt(damping))
        return unflatten(flat / root / root)

    return Preconditioner(init, update, apply)


class NystromState(NamedTuple):
    vectors: PyTree
    values: Array
    steps_left: Array
    draws: Array


def nystrom(*, rank: int = 20, refresh_every: int = 10, seed: int = 0) -> Preconditioner:
    """A randomized Nyström sketch of the curvature's top eigenpairs, reused across steps.

    It lowers those eigenvalues to the smallest of them (Frangella, Tropp and Udell, "Randomized
    Nyström Preconditioning"). Each refresh starts from the last sketch's vectors, and so
    sharpens them.

    Args:
        rank: Vectors stored, and products spent on a refresh.
        refresh_every: Steps that a sketch serves.
        seed: Seeds the probes.
    """
    rank = validation.static_integer("rank", rank)
    validation.integer("refresh_every", refresh_every)

    def init(point: PyTree) -> NystromState:
        size = min(rank, tree.size(point))
        values = jnp.zeros(size, tree.working_dtype(point))
        return NystromState(stack.zeros(size, point), values, jnp.int32(0), jnp.uint32(0))

    def update(state: NystromState, curvature: Curvature) -> tuple[NystromState, Array]:
        def refresh() -> NystromState:
            # The noise finds directions that the last sketch lacked.
            noise = tree.random_like(_key(state.draws, seed), state.vectors)
            share = 0.1 / tree.size(curvature.point) ** 0.5
            probes = low_rank.orthonormalize(tree.add_scaled(state.vectors, share, noise))[0]
            vectors, values = low_rank.nystrom(probes, jax.lax.map(curvature.product, probes))
            return NystromState(
                vectors, values, jnp.int32(refresh_every), state.draws + jnp.uint32(1)
            )

        due = state.steps_left <= 0
        state = lazy.when(due, refresh, state)
        products = jnp.where(due, len(state.values), 0).astype(jnp.int32)
        return state._replace(steps_left=state.steps_left - 1), products

    def apply(state: NystromState, vector: PyTree, damping: Array) -> PyTree:
        level = low_rank.smallest_positive(state.values) + damping
        gains = jnp.where(state.values > 0, tree.divide(level, state.values + damping), 1)
        return tree.scale(
            tree.divide(1.0, level, 1), low_rank.reweight(state.vectors, gains, vector)
        )

    return Preconditioner(init, update, apply)
