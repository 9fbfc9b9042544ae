"""Two-sided factors for each weight matrix: the metric of `whitened_descent`, and a preconditioner.

For samples Y of a matrix, the factors A and B make the rows and the columns of AYB uncorrelated and
of equal size. Each side learns from the samples as the other has whitened them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src.core import tree, validation
from krylax._src.core.tree import PyTree
from krylax._src.linalg import dense
from krylax._src.preconditioners.interface import Curvature, Preconditioner
from krylax._src.whitened import layouts, sides
from krylax._src.whitened.matrices import Stacks

_LEAST_RANK, _RANK = 8, 32  # of a side too long for a full factor
_SHORT, _LONGEST = 320, 1024  # A full factor costs the cube of its side to refresh.
_ROOM = 2.8  # numbers in all factors, for each parameter
_SPARE_ROOM = 2**14  # numbers that even the smallest model can afford


class Pair(NamedTuple):
    """The sides of one stack. Their arrays have a leading axis for its layers."""

    rows: sides.Side | None
    columns: sides.Side | None

    @property
    def is_table(self) -> bool:
        return None not in self and not all(isinstance(side, sides.Full) for side in self)


def ranks(stacks: Stacks) -> list[tuple[int, int]]:
    """A matrix's shorter side gets a full factor. So do longer ones, while there is room."""

    def rank(size: int, other: int, most: int) -> int:
        if size <= min(other, _LONGEST) or size <= min(most, max(_SHORT, 2 * other)):
            return size
        return min(_RANK, max(other // 2, _LEAST_RANK), size // 4)

    def up_to(most: int) -> list[tuple[int, int]]:
        kinds = stacks.kinds
        return [(rank(m, n, most) * kernel, rank(n, m, most) * kernel) for m, n, kernel in kinds]

    def numbers(most: int) -> int:
        each = zip(stacks.depths, stacks.kinds, up_to(most), strict=True)
        return sum(2 * n * (k.rows * left + k.columns * right) for n, k, (left, right) in each)

    room = max(_ROOM * stacks.entries.sum(), numbers(0) + _SPARE_ROOM)
    lengths = {n for kind in stacks.kinds for n in (kind.rows, kind.columns) if n <= _LONGEST}
    return up_to(max((size for size in lengths if numbers(size) <= room), default=0))


def init(stacks: Stacks, dtype: jnp.dtype, chosen: list[tuple[int, int]]) -> Iterator[Pair]:
    """One stack at a time, so that each can be shared out before the next is made."""

    def side(depth: int, size: int, rank: int) -> sides.Side | None:
        return sides.new(depth, size, rank, dtype) if size > 1 else None

    each = zip(stacks.depths, stacks.kinds, chosen, strict=True)
    return (Pair(side(n, k.rows, left), side(n, k.columns, right)) for n, k, (left, right) in each)


def _half(side: sides.Side | None, x: Array, transposed: bool) -> Array:
    return x if side is None else side.whiten(x, transposed)


def accumulate(stacks: Stacks, factors: list[Pair], sample: list[Array]) -> list[Pair]:
    """Adds a sample, of moderate size, to the covariances of the layers in which it is not zero."""

    def learn(own: tuple, others: tuple, transposed: bool) -> list:
        halves = [
            _half(other, x, not transposed) if side else x
            for side, other, x in zip(own, others, sample, strict=True)
        ]
        # Every sample counts the same, so a wild one cannot take over.
        sizes = stacks.means(halves, jnp.square)
        is_lost = sizes < jnp.finfo(sizes.dtype).tiny / tree.eps(sizes)  # 1 / sizes could overflow.
        weights = stacks.by_stack(tree.divide(1.0, jnp.where(is_lost, 0, sizes)))
        return [
            side and side.accumulate(half, transposed, weight)
            for side, half, weight in zip(own, halves, weights, strict=True)
        ]

    rows, columns = zip(*factors, strict=True)
    return list(map(Pair, learn(rows, columns, False), learn(columns, rows, True)))


def refresh(factors: list[Pair]) -> list[Pair]:
    """Brings each root up to date. A diagonal's always is."""
    renew: dict = {sides.Full: sides.next_root, sides.Long: sides.next_subspace}
    return [Pair(*(renew[type(x)](x) if type(x) in renew else x for x in pair)) for pair in factors]


def whiten(factors: list[Pair], stacks: list[Array]) -> list[Array]:
    """AXB for each matrix X."""
    pairs = zip(factors, stacks, strict=True)
    return [_half(pair.columns, _half(pair.rows, x, False), True) for pair, x in pairs]


def stacks_of(point: PyTree) -> Stacks:
    return Stacks(point, layouts.from_siblings(point))


class KroneckerState(NamedTuple):
    factors: list[Pair]
    levels: Array  # of each layer's whitened curvature
    gains: Array  # what whitening does to each layer of a random vector, and so to the damping
    draws: Array


def kronecker(*, num_probes: int = 2, seed: int = 0) -> Preconditioner:
    """The two-sided factors of `whitened_descent`, learned from curvature products.

    For random v, the product Cv has covariance C², so the factors that whiten it approximate C⁻¹
    on each weight matrix. It suits networks, on large or full batches.

    Args:
        num_probes: Products spent a step. The factors are decomposed once a step.
        seed: Seeds the probes.
    """
    validation.integer("num_probes", num_probes)

    def start(point: PyTree) -> KroneckerState:
        stacks, dtype = stacks_of(point), tree.working_dtype(point)
        blank = stacks.zeros(dtype)
        factors = list(init(stacks, dtype, ranks(stacks)))
        return KroneckerState(factors, blank, blank + 1, jnp.uint32(0))

    def update(state: KroneckerState, curvature: Curvature) -> tuple[KroneckerState, int]:
        stacks = stacks_of(curvature.point)

        def learn(number: Array, last: tuple) -> tuple:
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), state.draws), number)
            probe = tree.random_like(key, curvature.point, jax.random.rademacher)
            image = stacks.gather(curvature.product(probe))
            sample = stacks.scale(tree.divide(1.0, stacks.means(image, jnp.abs)), image)
            return accumulate(stacks, last[0], sample), stacks.gather(probe), image

        zeros = tree.zeros_like(stacks.gather(curvature.point))
        seen, *last_pair = jax.lax.fori_loop(0, num_probes, learn, (state.factors, zeros, zeros))
        factors = refresh(seen)
        gains, levels = (stacks.means(whiten(factors, x), jnp.abs) for x in last_pair)
        return KroneckerState(factors, levels, gains, state.draws + jnp.uint32(1)), num_probes

    def apply(state: KroneckerState, vector: PyTree, damping: Array) -> PyTree:
        stacks = stacks_of(vector)
        inverse = 1 / dense.usable_scale(state.levels + damping * state.gains)
        return stacks.scatter(stacks.scale(inverse, whiten(state.factors, stacks.gather(vector))))

    return Preconditioner(start, update, apply)
