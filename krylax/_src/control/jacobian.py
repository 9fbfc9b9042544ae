"""Explicit Jacobians of least-squares residuals, weighted so that JᵀJ is the curvature."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from krylax._src import sharding, tree
from krylax._src.backend import fast_convolutions
from krylax._src.curvature import batches, derivatives, replicas
from krylax._src.curvature.problem import Problem
from krylax._src.linalg import dense
from krylax._src.tree import PyTree

_ENTRIES_AT_ONCE = 2**19
_MIN_ROWS_AT_ONCE = 1024


class Jacobian:
    """The Jacobian of a problem's residuals at one point, whole or in sweeps."""

    def __init__(self, problem: Problem, point: PyTree):
        self.problem, self.point = problem, problem.own(point)
        self.rows, self.columns = problem.count, tree.size(point)

    def _residuals(self, point: PyTree, piece: PyTree) -> Array:
        return dense.flatten(
            tree.cast(self.problem.outputs(point, piece), self.problem.space.dtype)
        )

    def _weighted(self, array: Array) -> Array:
        return array if self.problem.weight == 1 else math.sqrt(self.problem.weight) * array

    def residuals(self, point: PyTree) -> Array:
        """All the residuals, in the order of the Jacobian's rows."""
        batch = self.problem.batch
        if not self.problem.objective.separable:
            return self._weighted(self._residuals(point, batch))
        by_example = self.problem.for_example(lambda one: self._residuals(point, one), batch)
        return self._weighted(dense.flatten(by_example))

    def _sweep_basis(self, piece: PyTree) -> Array:
        residuals, forward, backward = derivatives.linearize(
            lambda x: self._residuals(x, piece), self.point
        )
        if residuals.size < self.columns:
            return dense.images(backward, residuals)
        return dense.images(forward, self.point).T

    def _of(self, piece: PyTree) -> Array:
        if not self.problem.objective.separable:
            return self._sweep_basis(piece)
        return self.problem.for_example(self._sweep_basis, piece).reshape(-1, self.columns)

    def whole(self) -> Array:
        return self._weighted(sharding.replicated(self._of(self.problem.batch)))

    def _pieces(self) -> batches.Pieces | None:
        """How to cut the batch so that only a block of the Jacobian exists at a time."""
        objective = self.problem.objective
        if not objective.separable:
            return None
        examples = batches.count_rows(self.problem.batch)
        rows = max(_MIN_ROWS_AT_ONCE, _ENTRIES_AT_ONCE // self.columns)
        size = objective.microbatch_size or max(1, rows * examples // self.rows)
        return batches.Pieces(self.problem.batch, size) if size < examples else None

    @property
    def rows_at_once(self) -> int:
        pieces = self._pieces()
        return self.rows if pieces is None else self.rows * pieces.size // pieces.rows

    def _fold(self, absorb: Callable[[Array, Array], Array]) -> Array:
        """Feeds the blocks of the Jacobian into a square matrix that starts at zero."""
        flat = dense.flatten(self.point)
        start = jnp.zeros_like(flat)[None].repeat(self.columns, axis=0)
        step = fast_convolutions(lambda matrix, piece: absorb(matrix, self._of(piece)))
        pieces = self._pieces()
        return step(start, self.problem.batch) if pieces is None else pieces.fold(step, start)

    def gram(self) -> Array:
        """JᵀJ."""
        gram = self._fold(lambda matrix, block: matrix + dense.gram(block))
        return self.problem.weight * replicas.total(gram, self.problem.axis_name)

    def root(self) -> Array:
        """A triangular R with RᵀR = JᵀJ, computed without forming that product."""
        root = self._weighted(self._fold(dense.triangular_root))
        if self.problem.axis_name is None:
            return root
        return dense.triangular_root(*replicas.gather(root, self.problem.axis_name))

    def pull_back_nonlinearity(self, step: PyTree) -> PyTree:
        """Jᵀ(r(w + δ) - r(w) - Jδ), by products."""
        step = self.problem.own(step)

        def pull_back(piece: PyTree) -> PyTree:
            residuals, forward, backward = derivatives.linearize(
                lambda x: self._residuals(x, piece), self.point
            )
            moved = self._residuals(tree.add(self.point, step), piece)
            return backward(moved - residuals - forward(step))

        return self.problem.reduce(fast_convolutions(pull_back))
