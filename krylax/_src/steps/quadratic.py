"""The loss's quadratic model at a place, diagonalized, from a Hessian or from a Jacobian.

Everything is held in the scaled step z = Dδ, where the diagonal D removes the parameters' units.
"""

from typing import Any, NamedTuple

from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.tree import matmul
from krylax._src.linalg import dense, spectrum
from krylax._src.steps.method import Place, only

_SQUARE = 256  # parameters, up to which a wide Jacobian's null space is held too
_NEGLIGIBLE = 4  # times the rounding of a slope


class Quadratic(NamedTuple):
    """Σ slopes z + ½ curvatures z², along the orthonormal columns of `basis`."""

    scale: Array
    free: Array | None
    basis: Array
    curvatures: Array
    slopes: Array
    resolved: Array  # whether a curvature stands above the matrix's rounding
    steep: Array  # whether it does, or else the slope does above its own
    stiffness: Array  # the curvatures' magnitudes, kept above that rounding
    images: Any = None  # of the basis under J
    leftover: Any = None  # the residuals after a Gauss-Newton step

    @property
    def gain(self) -> Array:
        """The fall that the whole Newton step promises."""
        return 0.5 * matmul(xp.where(self.steep, self.slopes, 0.0), self.slopes / self.stiffness)

    def along(self, gradient: Array) -> Array:
        return matmul(only(self.free, gradient) / self.scale, self.basis)

    def solve(self, slopes: Array, shift: Any = 0.0) -> Array:
        """The scaled step against these slopes."""
        lengths = xp.where(self.steep, slopes / (self.stiffness + shift), 0.0)
        return -only(self.free, matmul(self.basis, lengths))

    def times(self, z: Array) -> Array:
        return matmul(self.basis, self.curvatures * matmul(z, self.basis))

    def fall(self, z: Array) -> Array:
        lengths = matmul(z, self.basis)
        return -matmul(self.slopes + 0.5 * self.curvatures * lengths, lengths)


def of_hessian(place: Place, scale: Array, free: Any, eps: float, error: float) -> Quadratic:
    """`eps` is the rounding of the gradient, and `error` that of the matrix."""
    matrix = dense.rescaled(place.matrix, scale)
    values, basis = dense.eigh(matrix if free is None else dense.restricted(matrix, free))
    floor = xp.maximum(spectrum.resolution(error, len(scale)) * xp.max(xp.abs(values)), error**2)
    slopes, resolved = matmul(only(free, place.gradient) / scale, basis), xp.abs(values) > floor
    roots = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    noise = tree.norm(slopes) + tree.norm(roots * scale * place.point)
    steep = resolved | (xp.abs(slopes) > _NEGLIGIBLE * eps * noise)
    stiffness = xp.maximum(xp.abs(values), floor)
    return Quadratic(scale, free, basis, values, slopes, resolved, steep, stiffness)


def columns(rows: int, size: int) -> int:
    """Those of the basis, for a Jacobian of this shape."""
    return size if size <= _SQUARE else min(rows, size)


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    rows, size = matrix.shape
    if rows < columns(rows, size):
        matrix = xp.concatenate([matrix, xp.zeros((size - rows, size), matrix.dtype)])
    left, singular, right = xp.linalg.svd(matrix, full_matrices=False)
    return left[:rows], singular, right.T


def _with_light_rows(matrix: Array, basis: Array, eps: float) -> Any:
    """A direction that heavy rows leave alone is resolved if it stands out in the light ones.

    Along the first SVD's basis the columns are graded, so a second one keeps the small values.
    """
    left, singular, turn = _svd(matmul(matrix, basis))
    basis, least = matmul(basis, turn), spectrum.resolution(eps, len(basis))
    rows = tree.divide(matrix, xp.max(xp.abs(matrix), axis=1, keepdims=True))
    seen = spectrum.column_norms(matmul(rows, basis))
    stands_out = (seen > least * xp.max(seen)) & (singular > eps**2 * singular[0])
    return left, singular, basis, stands_out | (singular > least * singular[0])


def of_jacobian(place: Place, scale: Array, free: Array | None, eps: float) -> Quadratic:
    """It forms neither JᵀJ nor Jᵀr, in which a heavy row's rounding would hide the others."""
    matrix = place.matrix / scale[None, :]
    matrix = matrix if free is None else xp.where(free[None, :], matrix, 0.0)
    left, singular, basis = _svd(matrix)
    resolved = singular > spectrum.resolution(eps, len(scale)) * singular[0]
    rank = min(matrix.shape) if free is None else xp.minimum(len(matrix), free.sum())
    left, singular, basis, resolved = lazy.when(
        resolved.sum() < rank,
        lambda: _with_light_rows(matrix, basis, eps),
        (left, singular, basis, resolved),
    )
    parts, squares = xp.where(resolved, matmul(place.residuals, left), 0.0), singular**2
    leftover = place.residuals - matmul(left, parts)
    stiffness = xp.where(resolved, squares, 1.0)
    numbers = squares, singular * parts, resolved, resolved, stiffness
    return Quadratic(scale, free, basis, *numbers, left * singular[None, :], leftover)


def with_rest(local: Quadratic, rest: Array, eps: float, error: Array) -> Quadratic:
    """A Jacobian's quadratic, plus the residuals' own curvature along its basis.

    There the sum is graded, so scaling it keeps its small eigenvalues.
    """
    squares = xp.where(local.resolved, local.curvatures, 0.0)
    least = spectrum.resolution(error, len(rest))
    doubt = xp.maximum(tree.max_abs(rest), xp.where(xp.any(rest != 0), eps * xp.max(squares), 0.0))
    grades = xp.where(squares > least * doubt, squares + xp.abs(xp.diagonal(rest)), doubt)
    grades = dense.usable_scale(xp.sqrt(grades))
    values, turn = dense.eigh(dense.rescaled(xp.diag(squares) + rest, grades))
    resolved, turn = xp.abs(values) > least, turn / grades[:, None]
    slopes = xp.where(resolved, matmul(local.slopes, turn), 0.0)
    numbers = values, slopes, resolved, resolved, xp.maximum(xp.abs(values), least)
    return Quadratic(local.scale, local.free, matmul(local.basis, turn), *numbers)
