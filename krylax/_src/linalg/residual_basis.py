"""The residuals of a CG solve, kept so that each new one can be made orthogonal to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from krylax._src import lazy, tree
from krylax._src.linalg import stack
from krylax._src.tree import Operator, PyTree

_LARGE = 2**19  # entries; a larger basis is too slow to read at every iteration


class Basis(NamedTuple):
    """Vectors that are orthonormal under the preconditioner, and then zeros."""

    vectors: PyTree
    total: PyTree  # their sum, kept only for a large basis


def empty(size: int, like: PyTree) -> Basis:
    is_large = size * tree.size(like) >= _LARGE
    return Basis(stack.zeros(size, like), tree.zeros_like(like) if is_large else None)


def extend(basis: Basis, index: ArrayLike, residual: PyTree, alignment: Array) -> Basis:
    unit = tree.scale(jax.lax.rsqrt(alignment), residual)
    total = None if basis.total is None else tree.add(basis.total, unit)
    return Basis(stack.put(basis.vectors, index, unit), total)


def orthogonalize(
    basis: Basis, residual: PyTree, precondition: Operator, *, skip: Array
) -> tuple[PyTree, PyTree, Array]:
    """Returns r without its part in the basis, M⁻¹r and rᵀM⁻¹r.

    A large basis is read only once r has drifted towards the sum of its vectors. Overlaps that
    cancel in that sum grow apart in the next iteration, and are caught then.
    """

    def measured(vector: PyTree) -> tuple[PyTree, PyTree, Array]:
        preconditioned = precondition(vector)
        return vector, preconditioned, tree.dot(vector, preconditioned)

    def cleaned(found: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
        overlap = jnp.where(skip, 0, stack.project(basis.vectors, found[1]))
        return measured(tree.subtract(found[0], stack.combine(overlap, basis.vectors)))

    found = _, preconditioned, alignment = measured(residual)
    if basis.total is None:
        return cleaned(found)
    allowed = jnp.sqrt(tree.eps(residual) * alignment)  # Simon's semi-orthogonality
    return lazy.update(jnp.abs(tree.dot(basis.total, preconditioned)) > allowed, cleaned, found)
