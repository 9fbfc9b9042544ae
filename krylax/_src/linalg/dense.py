"""Dense matrices for small problems: building them from products, and damped solves."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from krylax._src import sharding, tree, validation
from krylax._src.tree import Operator, PyTree

SOLVERS = ("cholesky", "qr", "svd")
MAX_MATRIX_SIZE = 2**26
COLUMNS_AT_ONCE = 64
_MIN_PANEL_WIDTH, _MAX_PANELS = 120, 4
# Under `vmap` LAPACK is called once for each matrix, and for tiny ones the call is the cost.
_TINY = 4


def require_small(rows: int, columns: int, max_matrix_size: Any, instead: str) -> None:
    limit = MAX_MATRIX_SIZE
    if max_matrix_size is not None:
        limit = validation.static_integer("max_matrix_size", max_matrix_size)
    if rows * columns > limit:
        raise ValueError(
            f"This method would form a {rows:,} by {columns:,} matrix, above its limit of "
            f"{limit:,} entries. Use the matrix-free {instead}, or raise `max_matrix_size`."
        )


def flatten(vector: PyTree) -> Array:
    return sharding.ravel(vector)[0]


def images(operator: Operator, like: PyTree, at_once: int = COLUMNS_AT_ONCE) -> Array:
    """The images of the unit vectors as rows: the transpose of the operator's matrix."""
    flat, unflatten = sharding.ravel(like)
    indices = jnp.arange(flat.size)

    def image(index: Array) -> Array:
        unit = jnp.zeros_like(flat) + (indices == index).astype(flat.dtype)
        return flatten(tree.cast(operator(unflatten(unit)), flat.dtype))

    if flat.size == 1:
        return image(indices[0])[None]
    # Whole chunks, because a ragged last one would compile the operator a second time.
    chunks = -(-flat.size // at_once)
    padded = jnp.arange(flat.size + -flat.size % chunks).reshape(chunks, -1)
    return jax.lax.map(jax.vmap(image), padded).reshape(padded.size, -1)[: flat.size]


def symmetric_matrix(operator: Operator, like: PyTree, at_once: int = COLUMNS_AT_ONCE) -> Array:
    matrix = images(operator, like, at_once)
    return 0.5 * matrix + 0.5 * matrix.T


def usable_scale(scale: Array) -> Array:
    """Replaces zeros, which belong to parameters without curvature, by the largest scale."""
    largest = jnp.max(scale)
    return jnp.where(scale > 0, scale, jnp.where(largest > 0, largest, 1))


def rescaled(matrix: Array, scale: Array) -> Array:
    """D⁻¹AD⁻¹."""
    return matrix * (1 / scale)[:, None] * (1 / scale)[None, :]


def restricted(matrix: Array, free: Array) -> Array:
    """The rows and columns of the free entries, with those of the identity for the others."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(free[:, None] & free[None, :], matrix, identity)


def balance(matrix: Array) -> Array:
    """The scale D that gives D⁻¹AD⁻¹ a unit diagonal."""
    scale = usable_scale(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
    # An indefinite matrix can have a tiny diagonal beside large entries.
    return scale * jnp.sqrt(jnp.maximum(jnp.max(jnp.abs(rescaled(matrix, scale)), axis=1), 1))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues are NaN if the matrix is not finite."""
    values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(matrix), matrix, 0))
    return jnp.where(tree.all_finite(matrix), values, jnp.nan), vectors


def gram(block: Array) -> Array:
    """BᵀB. XLA has no symmetric product, so a large one is built from its lower panels."""
    product = functools.partial(tree.matmul, out_sharding=sharding.everywhere(block))
    count = min(_MAX_PANELS, block.shape[1] // _MIN_PANEL_WIDTH)
    if count < 2:
        return product(block.T, block)
    panels = [panel.T for panel in jnp.array_split(block, count, axis=1)]
    lower = [[product(a, b.T) for b in panels[: i + 1]] for i, a in enumerate(panels)]
    return jnp.block(
        [[*row, *(below[i].T for below in lower[i + 1 :])] for i, row in enumerate(lower)]
    )


def _gram_schmidt(matrix: Array) -> Array:
    """R by modified Gram-Schmidt, which for R alone is as stable as Householder's method."""
    columns, rows = list(matrix.T), []
    for done in range(len(columns)):
        unit, length = tree.normalize(columns[0])
        overlaps = [tree.dot(unit, column) for column in columns[1:]]
        columns = [c - overlap * unit for c, overlap in zip(columns[1:], overlaps, strict=True)]
        rows.append(jnp.pad(jnp.stack([length, *overlaps]), (done, 0)))
    return jnp.stack(rows)


def triangular_root(*blocks: Array) -> Array:
    """An upper triangular R with RᵀR = Σ BᵀB."""
    matrix = jnp.concatenate(sharding.replicated(blocks))
    matrix = jnp.pad(matrix, ((0, max(matrix.shape[1] - len(matrix), 0)), (0, 0)))
    return _gram_schmidt(matrix) if matrix.shape[1] <= _TINY else jnp.linalg.qr(matrix, mode="r")


def _root_solver(upper: Array) -> Callable[[Array], Array]:
    """`b -> (RᵀR)⁻¹b`."""
    if len(upper) > _TINY:
        return lambda b: jax.scipy.linalg.cho_solve((upper, False), b)
    inverse = jax.scipy.linalg.solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))
    return lambda b: tree.matmul(inverse, tree.matmul(b, inverse))


class Shifted(NamedTuple):
    """Solves with A + λI for any λ: `factor(λ)` returns `b -> x`."""

    factor: Callable[[Array], Callable[[Array], Array]]
    floor: Array  # below this, λ no longer keeps rounding error out of the solution


def from_matrix(matrix: Array) -> Shifted:
    """By Cholesky factorization. The solution is NaN if A + λI is not positive definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def factor(damping: Array) -> Callable[[Array], Array]:
        # The matrix is symmetric, and its transpose is already in LAPACK's column order.
        lower = jax.lax.linalg.cholesky((matrix + damping * identity).T, symmetrize_input=False)
        return lambda b: jax.scipy.linalg.cho_solve((lower, True), b)

    return Shifted(factor, 2 * tree.eps(matrix) * jnp.max(jnp.abs(jnp.diagonal(matrix))))


def from_root(root: Array, solver: str) -> Shifted:
    """For A = RᵀR, by QR or SVD. These do not square R's condition number."""
    eps, size = tree.eps(root), len(root)
    top = jnp.max(jnp.abs(root))
    negligible = 4 * eps * size**0.5 * top
    if solver == "svd":
        _, singular, right = jnp.linalg.svd(jnp.where(jnp.isfinite(root), root, 0))

        def by_svd(damping: Array) -> Callable[[Array], Array]:
            gains = jnp.where(singular > negligible, 1 / (singular**2 + damping), 0)
            return lambda b: tree.matmul(gains * tree.matmul(right, b), right)

        return Shifted(by_svd, negligible**2)

    def by_qr(damping: Array) -> Callable[[Array], Array]:
        upper = triangular_root(root, jnp.sqrt(damping) * jnp.eye(size, dtype=root.dtype))
        return _root_solver(upper)

    deficient = jnp.min(jnp.abs(jnp.diagonal(root))) <= 10 * negligible
    return Shifted(by_qr, jnp.where(deficient, 10 * eps * top**2, negligible**2))
