"""Solving with a symmetric matrix in the scale that balances it, densely or from products.

Both forms solve only in the directions that the working precision resolves, and say if that is all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import mode, xp
from krylax._src.core.status import Status
from krylax._src.core.tree import Operator
from krylax._src.linalg import cg, dense, spectrum

_PROBES, _MOST_ROUNDS, _BALANCED = 8, 10, 30  # of the equilibration; the last is a ratio of rows
_MOST_PASSES = 12  # of CG, those that only raise the shift included
_RAISE = 8  # times the shift
_ACCURACY = 0.01  # of an accepted solution, in the scaled norm


class Solved(NamedTuple):
    x: Array
    is_determined: Array  # whether what x leaves of the right-hand side is only rounding error


class Dense(NamedTuple):
    spectrum: spectrum.Spectrum

    def solve(self, b: Array) -> Solved:
        found, parts = self.spectrum, self.spectrum.components(b)
        x = found.combined(xp.where(found.resolved, parts / found.curvatures, 0))
        return Solved(x, ~found.is_undetermined(parts))

    def undetermined(self, is_determined: Array) -> Array:
        """Which entries of a solution depend on an unresolved direction."""
        return self.spectrum.is_undetermined(self.spectrum.directions)


@functools.lru_cache(32)
def _few(seed: int, shape: tuple[int, ...]) -> np.ndarray:
    draws = np.random.default_rng(seed).random(shape)
    return 2 * draws - np.where(draws < 0.5, 1.5, 0.5)


def _on_host(seed: int, shape: tuple[int, ...]) -> np.ndarray:
    return (_few if np.prod(shape) < 1000 else _few.__wrapped__)(seed, shape)


def probe(seed: int | Array, like: Array) -> Array:
    """Random signs. Their sizes vary, so that the entries of a short row cannot cancel."""
    if mode.is_host:  # JAX's generator would have to be compiled.
        return _on_host(int(seed), like.shape)  # type: ignore[return-value]
    draws = tree.random_like(jax.random.key(seed), like, jax.random.uniform)
    return 2 * draws - xp.where(draws < 0.5, 1.5, 0.5).astype(draws.dtype)


def equilibrated(product: Operator, like: Array) -> tuple[Array, Array, Array]:
    """The D that gives D⁻¹AD⁻¹ rows of about unit length; D with zero for empty rows; the products.

    Each round divides by the roots of the rows' lengths, which random products estimate.
    """

    def again(carry: tuple) -> tuple:
        scale, _, _, rounds = carry

        def add(number: Array, sums: Array) -> Array:
            signs = probe(rounds * _PROBES + number, like)
            return sums + xp.abs(product(signs / scale) / scale / signs) / _PROBES

        rows = lazy.fold(_PROBES, add, xp.zeros_like(like))
        roots, spread = scale * xp.sqrt(rows), xp.max(rows) * xp.max(tree.divide(1, rows))
        return dense.usable_scale(roots), roots, spread > _BALANCED, rounds + 1

    start = xp.ones_like(like), xp.ones_like(like), xp.array(True), xp.int32(0)
    *scales, _, rounds = lazy.while_loop(lambda c: c[2] & (c[3] < _MOST_ROUNDS), again, start)
    return scales[0], scales[1], _PROBES * rounds


class _Refinement(NamedTuple):
    x: Array
    residual: Array
    shift: Array
    change: Array  # of x in the last pass, as a share of it
    passes: Array
    products: Array
    done: Array


class Iterative(NamedTuple):
    """CG on Ã + μI. The shift μ is at the level of rounding, unless Ã has negative curvature."""

    product: Operator
    scale: Array
    error: float | Array  # of a product
    max_iterations: int
    inverse: Callable[[Array], Operator] | None = None  # from μ, one close to that of Ã + μI

    def _times(self, z: Array) -> Array:
        return self.product(z / self.scale) / self.scale

    def _pass(self, rhs: Array, shift: Array) -> cg.Iterate:
        shifted = cg.damped(self._times, shift)
        inverse = None if self.inverse is None else self.inverse(shift)
        limits: dict = {"max_iterations": self.max_iterations, "rtol": 0.0}
        solved, _ = cg.solve(shifted, rhs, preconditioner=inverse, **limits)
        if inverse is None:
            return solved
        # CG has measured its curvatures against the preconditioner.
        unit = tree.normalize(solved.direction)[0]
        rayleigh = tree.dot(unit, shifted(unit))
        return solved._replace(rayleigh=rayleigh, top_rayleigh=xp.ones_like(rayleigh))

    def _raised(self, shift: Array, solved: cg.Iterate) -> Array:
        """After a pass that met no curvature, or negative curvature."""
        least = xp.maximum(2 * (shift - solved.rayleigh), 4 * self.error * solved.top_rayleigh)
        return xp.maximum(_RAISE * shift, least)

    def _refined(self, rhs: Array) -> _Refinement:
        """Solves for the true residual again and again, while that gains."""

        def refine(last: _Refinement) -> _Refinement:
            size, solved = tree.norm(last.residual), self._pass(last.residual, last.shift)
            is_flat = solved.status == Status.NEGATIVE_CURVATURE
            x = xp.where(is_flat, last.x, last.x + solved.x)
            residual = rhs - self._times(x)
            left, change = tree.norm(residual), tree.divide(tree.norm(solved.x), tree.norm(x))
            settled = (left == 0) | (left > 0.5 * size) & (change > 0.5 * last.change)
            settled |= (change <= self.error**0.5) | (solved.status != Status.OK)
            spent, most = last.products + solved.iterations, self.max_iterations
            return _Refinement(
                x,
                residual,
                xp.where(is_flat, self._raised(last.shift, solved), last.shift),
                xp.where(is_flat, last.change, xp.where(solved.status == Status.OK, change, 1)),
                last.passes + 1,
                spent,
                (settled & ~is_flat) | (last.passes + 1 >= _MOST_PASSES) | (spent >= most),
            )

        one, zero, done = tree.scalar(1, rhs), xp.int32(0), tree.norm(rhs) == 0
        start = _Refinement(xp.zeros_like(rhs), rhs, self.error * one, 4 * one, zero, zero, done)
        return lazy.while_loop(lambda last: ~last.done, refine, start)

    def solve(self, b: Array) -> Solved:
        last = self._refined(rhs := b / self.scale)
        left = tree.norm(last.residual)
        # Rounding keeps the residual of a soft solution large, but then the corrections vanish.
        is_determined = (last.change <= _ACCURACY) | (left <= 10 * self.error * tree.norm(rhs))
        return Solved(xp.where(xp.isfinite(left), last.x / self.scale, xp.nan), is_determined)

    def undetermined(self, is_determined: Array) -> Array:
        """The entries in which a solve misses a known, random solution.

        If it misses that as a whole, some direction is unresolved, and even a small part in it can
        dominate an entry. If the solution in question is not determined, all entries count.
        """
        known = probe(0, self.scale)
        missed = xp.where(is_determined, known - self._refined(self._times(known)).x, known)
        allowed = xp.where(tree.norm(missed) <= _ACCURACY, _ACCURACY, self.error**0.5)
        return ~(xp.abs(missed) <= allowed)


System = Dense | Iterative
