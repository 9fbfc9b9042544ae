"""A dense symmetric matrix, scaled and diagonalized, that knows which directions it has resolved.

Everything is held for Ã = D⁻¹AD⁻¹, where the diagonal D removes the unknowns' units. A direction
is resolved if its curvature stands above the rounding error of the matrix that was factored.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import mode, xp
from krylax._src.core.tree import matmul
from krylax._src.linalg import dense

_EDGE = 1.05  # times a radius, which a step may reach
_LEAK = 2  # times the first-order bound on how far rounding turns a direction
_FOR_SOLVES = 32  # times the rounding, since that of a right-hand side grows with the condition
_MOST_LEAK = 0.01  # beyond which a part in an unresolved direction is never put down to rounding
_ACCURACY = 0.05  # that an inverse must have along a direction


def resolution(error: ArrayLike, size: int) -> ArrayLike:
    """The least eigenvalue that stands out, over the largest, given the entries' relative error."""
    return 4 * error * size**0.5


def error_near_minimum(
    error: ArrayLike, roots: Array, point: Array, gradient: Array, eps: float
) -> Array:
    """The relative error of a Hessian, whose diagonal has these `roots`, as that of the minimum.

    Just off the floor of a curved valley, the difference passes for curvature along the valley. It
    is about the stiff part of the Newton step over the point, up to a limit.
    """
    share = tree.divide(tree.max_abs(tree.divide(gradient, roots)), tree.max_abs(roots * point))
    return xp.fmax(xp.minimum(share, eps ** (2 / 3)), error)


class Spectrum(NamedTuple):
    """Unit directions B that make BᵀÃB diagonal.

    Attributes:
        scale: D.
        directions: B's columns.
        curvatures: The diagonal of BᵀÃB, or NaN if the matrix is not finite.
        resolved: For each direction.
        leak: How much of each resolved direction rounding may have mixed into the unresolved ones.
            It is also the relative error of its curvature.
    """

    scale: Array
    directions: Array
    curvatures: Array
    resolved: Array
    leak: Array

    def components(self, b: Array) -> Array:
        return matmul(b / self.scale, self.directions)

    def combined(self, lengths: Array) -> Array:
        return matmul(self.directions, lengths) / self.scale

    def is_undetermined(self, components: Array) -> Array:
        """Whether bᵀA⁻¹ depends on an unresolved direction, from the `components` of each b."""
        is_accurate = self.resolved & (self.leak <= _ACCURACY)
        parts = tree.divide(components, xp.max(xp.abs(components), axis=-1, keepdims=True))
        lost = matmul(parts**2, (~is_accurate).astype(parts.dtype))
        leaked = matmul(parts**2, xp.where(is_accurate, self.leak, 0) ** 2)
        return lost > xp.minimum(leaked, _MOST_LEAK**2)


def of_matrix(matrix: Array, error: ArrayLike, scale: Array | None = None) -> Spectrum:
    """By eigenvalues, in ascending order. By default Ã has a unit diagonal."""
    scale = dense.balance(matrix) if scale is None else scale
    values, vectors = dense.eigh(dense.rescaled(matrix, scale))
    top = xp.max(xp.abs(values))
    resolved = ~(xp.abs(values) <= resolution(error, len(matrix)) * top)
    leak = xp.where(resolved, _LEAK * error * top / xp.abs(values), 0)
    return Spectrum(scale, vectors, values, resolved, leak)


def shift_for(slopes: Array, curvatures: Array, radius: Array) -> Array:
    """About the least λ ≥ 0 that brings slopes / (curvatures + λ) within the radius."""

    def too_long(shift: Array) -> Array:
        return tree.norm(tree.divide(slopes, curvatures + shift)) > _EDGE * radius

    def improved(shift: Array) -> Array:
        """Newton's method on 1/‖z‖, which approaches its root from below (Moré and Sorensen)."""
        unit, length = tree.normalize(tree.divide(slopes, curvatures + shift))
        return shift + (length / radius - 1) / tree.dot(unit, tree.divide(unit, curvatures + shift))

    least = xp.maximum(xp.max(xp.abs(slopes) / radius - curvatures), 0)
    return lazy.while_loop(too_long, improved, least)


def column_norms(matrix: Array) -> Array:
    if mode.is_host:  # Unless a square has left the range, they need no scaling.
        norms = np.sqrt(np.vecdot(matrix.T, matrix.T))
        if ((norms > 1e-140) & (norms < np.inf)).all():
            return norms
    return lazy.vmap(tree.norm)(matrix.T)


def root_with(root: Array, penalty: Array) -> Array:
    """A root of RᵀR plus the part of a regularizer's Hessian that is not negative."""
    scale, vectors, values, *_ = of_matrix(penalty, tree.eps(penalty))
    rows = xp.sqrt(xp.maximum(values, 0))[:, None] * vectors.T * scale[None, :]
    return dense.triangular_root(root, rows)


def of_root(root: Array, scale: Array | None = None, eps: float | None = None) -> Spectrum:
    """A = RᵀR, from the SVD of R with unit columns, which does not square its condition number."""
    scale = dense.usable_scale(column_norms(root)) if scale is None else scale
    finite, eps = tree.all_finite(root), eps or tree.eps(root)
    _, singular, right = xp.linalg.svd(xp.where(finite, root / scale[None, :], 0))
    singular = xp.where(finite, singular, xp.nan)
    resolved = ~(singular <= resolution(eps, len(root)) * singular[0])
    leak = xp.where(resolved, _LEAK * eps * singular[0] / singular, 0)
    return Spectrum(scale, right.T, singular**2, resolved, leak)


def of_root_and_rest(
    root: Array, rest: Array, error: ArrayLike, doubt: Array, scale: Array
) -> Spectrum:
    """Ã = R̃ᵀR̃ + S̃, given R̃ and S̃, which `scale` has already been divided out of.

    Along R̃'s singular vectors the sum is graded, so scaling it again keeps its small eigenvalues.
    `error` is S̃'s relative one, and up to `doubt` of its entries may be spurious altogether.
    """
    squares = column_norms(root) ** 2 + xp.max(xp.abs(rest), axis=1)
    again = dense.usable_scale(xp.sqrt(squares))
    first = of_root(root, again, _FOR_SOLVES * tree.eps(root))
    rest = dense.rescaled(rest, again)
    axes, rest_size = first.directions, tree.max_abs(rest)
    rest_error = error * rest_size + xp.minimum(rest_size, doubt)
    turned = matmul(axes.T, matmul(rest, axes))
    along = first.curvatures + xp.diagonal(turned)
    top = xp.max(xp.abs(along))
    is_clear = first.resolved & (first.curvatures > resolution(rest_error, len(root)))
    grades = xp.where(is_clear, first.curvatures + xp.abs(xp.diagonal(turned)), top)
    graded = of_matrix(
        xp.diag(first.curvatures) + turned, error, dense.usable_scale(xp.sqrt(grades))
    )
    directions = matmul(axes, graded.directions / graded.scale[:, None])
    lengths = column_norms(directions)
    curvatures = graded.curvatures / lengths**2
    softness = top / xp.abs(curvatures)
    leak = _LEAK * (tree.eps(root) * xp.sqrt(softness) + rest_error / xp.abs(curvatures))
    leak = xp.where(graded.resolved, leak, 0)
    return Spectrum(scale * again, directions / lengths[None, :], curvatures, graded.resolved, leak)
