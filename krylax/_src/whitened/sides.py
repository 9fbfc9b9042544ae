"""The covariance of one side of a weight matrix's gradients, and its inverse square root.

Every array has a leading axis for the layers of a stack. The methods take matrices whose rows
belong to this side or, with `transposed`, whose columns do. `accumulate` also takes a weight for
each layer's squares, which leaves the layer alone if it is zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src import backend
from krylax._src.core import tree
from krylax._src.linalg import low_rank
from krylax._src.whitened import newton_schulz
from krylax._src.whitened.newton_schulz import product as _product

_RIDGE, _DIAGONAL_RIDGE = 3e-4, 3e-3  # of the mean eigenvalue
_MEMORY = 0.95  # of a covariance, a sample
_SKETCH_MEMORY = 0.5  # a refresh
_SKETCH_RIDGE = 0.02  # of the mean eigenvalue; it bounds the gains where the sketch holds all
# A diagonal or a sketch is a coarse estimate. Its full root of 0.5 would blow up rare inputs.
_COARSE_ROOT = 0.4
_WORTH_EIGENVALUES = 100  # the size from which a CPU finds them sooner than it multiplies


def _scaled(x: Array, factors: Array, transposed: bool) -> Array:
    return x * jax.lax.broadcast_in_dim(factors, x.shape, (0, 2 if transposed else 1))


@jax.jit
def _averaged(old: Array, new: Array, weights: Array) -> Array:
    weights = jax.lax.broadcast_in_dim(weights, new.shape, (0,))
    return jnp.where(weights == 0, old, _MEMORY * old + weights * new)


def _seen(squares: Array) -> Array:
    """How many lines of each layer have had a gradient, as its padding never has."""
    return jnp.maximum(jnp.sum(squares > 0, 1, squares.dtype, keepdims=True), 1)


@jax.jit
def _relative_root(squares: Array) -> Array:
    mean = jnp.sum(squares, 1, keepdims=True) / _seen(squares)
    return (tree.divide(squares, mean) + _DIAGONAL_RIDGE) ** -_COARSE_ROOT


class Full(NamedTuple):
    root: Array
    covariance: Array

    def whiten(self, x: Array, transposed: bool) -> Array:
        return _product("ij,jk", x, self.root) if transposed else _product("ij,jk", self.root, x)

    def accumulate(self, x: Array, transposed: bool, weights: Array) -> "Full":
        gram = _product("ji,jk" if transposed else "ij,kj", x, x)
        return self._replace(covariance=_averaged(self.covariance, gram, weights))


class Diagonal(NamedTuple):
    squares: Array

    @property
    def root(self) -> Array:
        return _relative_root(self.squares)

    def whiten(self, x: Array, transposed: bool) -> Array:
        return _scaled(x, self.root, transposed)

    def accumulate(self, x: Array, transposed: bool, weights: Array) -> "Diagonal":
        squares = (x * x).sum(1 if transposed else 2)
        return Diagonal(_averaged(self.squares, squares, weights))


class Long(NamedTuple):
    """A diagonal, around the top eigenpairs of the correlations, tracked by subspace iteration."""

    diagonal: Diagonal
    vectors: Array  # as rows
    gains: Array
    sketch: Array  # `vectors` times the correlations
    trace: Array

    def whiten(self, x: Array, transposed: bool) -> Array:
        root = self.diagonal.root
        inner = _scaled(self.vectors, jnp.sqrt(root), True)
        outer = _scaled(inner, self.gains - 1, False)
        if transposed:
            return _scaled(x, root, True) + _product("ij,jk", _product("ij,kj", x, inner), outer)
        return _scaled(x, root, False) + _product("ji,jk", outer, _product("ij,jk", inner, x))

    def accumulate(self, x: Array, transposed: bool, weights: Array) -> "Long":
        diagonal = self.diagonal.accumulate(x, transposed, weights)
        # The vectors act between the two halves of the diagonal, so they are learned there.
        x = _scaled(x, jnp.sqrt(diagonal.root), transposed)
        there, back = ("ij,kj", "ij,jk") if transposed else ("ij,jk", "ij,kj")
        images = _product(there, self.vectors, x)
        sketch = self.sketch + _product(back, weights[:, None, None] * images, x)
        trace = self.trace + weights * (x * x).sum((1, 2))
        return self._replace(diagonal=diagonal, sketch=sketch, trace=trace)


Side = Full | Diagonal | Long


def new(depth: int, size: int, rank: int, dtype: jnp.dtype) -> Side:
    """A blank side. Its rank is the size for a full one, and zero for a diagonal."""
    blank = Diagonal(jnp.zeros((depth, size), dtype))
    if not rank:
        return blank
    zeros = jnp.zeros((depth, rank, size), dtype)
    if rank == size:
        return Full(zeros + jnp.eye(size, dtype=dtype)[None], zeros)
    start = np.linalg.qr(np.random.default_rng(0).normal(size=(size, rank)))[0].T.astype(dtype)
    return Long(blank, zeros + start[None], zeros[..., 0] + 1, zeros, zeros[:, 0, 0])


@jax.jit
def next_subspace(side: Long) -> Long:
    _, rank, size = side.vectors.shape
    known = jax.lax.stop_gradient(side)  # Eigenvectors have no derivative where values coincide.
    vectors, values = jax.vmap(low_rank.next_subspace)(known.sketch, known.vectors)
    shares = tree.divide(size * values, known.trace[:, None])
    rest = jnp.maximum(size - shares.sum(1, keepdims=True), 0) / (size - rank)
    gains = jnp.minimum(((shares + _SKETCH_RIDGE) / (rest + _SKETCH_RIDGE)) ** -_COARSE_ROOT, 1)
    sketch = _scaled(vectors, _SKETCH_MEMORY * values, False)
    return Long(side.diagonal, vectors, gains, sketch, _SKETCH_MEMORY * side.trace)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_eigenvalues(matrices: Array, least: float) -> Array:
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    return _product("ij,kj", _scaled(vectors, jnp.maximum(values, least) ** -0.5, True), vectors)


@_by_eigenvalues.defjvp
def _derivative(least: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative of `eigh` is NaN where eigenvalues coincide, as they do on the ridge."""
    return jax.jvp(lambda x: newton_schulz.inverse_square_roots(x, least), primals, tangents)


@jax.jit
def next_root(side: Full) -> Full:
    """Of each covariance over its mean eigenvalue, plus a ridge."""
    size, share = side.root.shape[1], 1 / (1 + _RIDGE)
    identity, least = jnp.eye(size, dtype=side.root.dtype)[None], share * _RIDGE / size
    diagonal = jnp.sum(side.covariance * identity, 2)
    factors, mean = tree.divide(share, diagonal.sum(1)), share / _seen(diagonal)[..., None]
    matrices = factors[:, None, None] * side.covariance + _RIDGE * mean * identity
    by_products = functools.partial(newton_schulz.inverse_square_roots, least=least)
    if size < _WORTH_EIGENVALUES:
        roots = by_products(matrices)
    else:
        roots = backend.by_platform(lambda x: _by_eigenvalues(x, least), by_products, matrices)
    is_finite = jnp.isfinite(roots.sum((1, 2), keepdims=True))
    return side._replace(root=jnp.where(is_finite, jnp.sqrt(mean) * roots, side.root))
