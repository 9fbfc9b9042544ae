"""The damped Gauss-Newton system of the dense least-squares methods, in its cheapest form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from krylax._src import sharding, tree
from krylax._src.control import row_sample
from krylax._src.control.acceptance import Proposal
from krylax._src.control.jacobian import Jacobian
from krylax._src.control.secants import Coordinates
from krylax._src.curvature import derivatives
from krylax._src.curvature.local_model import LocalModel
from krylax._src.curvature.objectives import LeastSquares
from krylax._src.linalg import dense, scaling
from krylax._src.linalg.inverse_root import inverse_root
from krylax._src.tree import PyTree, matmul

_INSTEAD = "`krylov_dogleg()`"


def _by_inverse_root(root: Array) -> Callable[[Array], Array]:
    return lambda b: matmul(matmul(root, b), root)


class NormalEquations:
    """(D⁻¹CD⁻¹ + λI) z = -D⁻¹g in the scaled step z = Dδ.

    D comes from `linalg.scaling`. The uniform one is the root mean square of the norms of J's
    columns, so λ never has units. Given the λ of the coming step as `sample_for`, C may come
    from a sample of the examples.

    Attributes:
        scale: D.
        scaling_memory: What the next step's D needs.
        gradient: D⁻¹g.
        extent: ‖Dx‖.
        floor: The least useful λ.
        sound: Whether the curvature is finite.
    """

    _root: Array | None

    def __init__(
        self,
        model: LocalModel,
        solver: str,
        scaling_memory: scaling.ScalingMemory,
        max_matrix_size: Any,
        sample_for: Array | None = None,
    ) -> None:
        problem = model.curvature_problem
        if not isinstance(problem.objective, LeastSquares):
            raise TypeError(
                "This method needs the residuals. Write the loss as "
                "`krylax.LeastSquares(residual_fn)`, or use `newton()` or `krylov_dogleg()`."
            )
        self._model, self.scaling_memory = model, scaling_memory
        self._jacobian = jacobian = Jacobian(problem, model.point)
        flat_gradient, self.unflatten = sharding.ravel(model.gradient)
        size = jacobian.columns
        plain = problem.objective.regularizer is None and problem.axis_name is None
        self._wide = plain and jacobian.rows < size and not model.may_be_indefinite
        dense.require_small(
            jacobian.rows if self._wide else max(size, jacobian.rows_at_once),
            size,
            max_matrix_size,
            _INSTEAD if problem.objective.separable else f"{_INSTEAD}, declare `separable=True`",
        )
        if self._wide:
            self._shifted = self._in_residual_space(solver)
        elif solver == "cholesky":
            self._shifted = self._from_matrix(sample_for)
        elif model.may_be_indefinite:
            raise ValueError("QR and SVD factor J, so they need Gauss-Newton curvature.")
        else:
            self._shifted = self._from_root(solver)
        self.gradient = flat_gradient / self.scale
        self.extent = tree.norm(self.scale * dense.flatten(model.point))
        self.floor = self._shifted.floor

    def _set_scale(self, squared_norms: Array) -> None:
        norms = jnp.sqrt(jnp.abs(squared_norms))
        self.sound = tree.all_finite(norms)
        self.scaling_memory = scaling.update(self.scaling_memory, norms, self._model.point)
        if self.scaling_memory.column_norms is None:
            typical = tree.norm(norms) / len(norms) ** 0.5
            self.scale = dense.usable_scale(jnp.zeros_like(norms) + typical)
        else:
            self.scale = scaling.diagonal(self.scaling_memory)

    def _penalty_matrix(self) -> Array:
        problem, point = self._model.problem, self._model.point
        return dense.symmetric_matrix(derivatives.hessian(problem.penalty, point), point)

    def _from_matrix(self, sample_for: Array | None) -> dense.Shifted:
        model, uniform = self._model, self.scaling_memory.column_norms is None
        if model.may_be_indefinite:
            matrix = dense.symmetric_matrix(model.product, model.point)
        elif model.problem.objective.regularizer is not None:
            matrix = self._jacobian.gram() + self._penalty_matrix()
        elif sample_for is not None and uniform and row_sample.is_worthwhile(model):
            matrix = row_sample.gram(model, sample_for)
        else:
            matrix = self._jacobian.gram()
        self._set_scale(jnp.diagonal(matrix))
        self._matrix, self._root = dense.rescaled(matrix, self.scale), None
        return dense.from_matrix(self._matrix)

    def _from_root(self, solver: str) -> dense.Shifted:
        root = self._jacobian.root()
        if self._model.problem.objective.regularizer is not None:
            scale, values, vectors = dense.balanced_eigh(self._penalty_matrix())
            rows = jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * scale[None, :]
            root = dense.triangular_root(root, rows)
        self._set_scale(jnp.sum(root * root, axis=0))
        self._root = root / self.scale[None, :]
        return dense.from_root(self._root, solver)

    def _in_residual_space(self, solver: str) -> dense.Shifted:
        whole = self._jacobian.whole()
        self._set_scale(jnp.sum(whole * whole, axis=0))
        self._root = whole / self.scale[None, :]
        self._residuals = self._jacobian.residuals(self._model.point)
        if solver == "cholesky":
            return dense.from_matrix(dense.gram(self._root.T))
        return dense.from_root(dense.triangular_root(self._root.T), solver)

    def step(self, z: Array) -> PyTree:
        return self.unflatten(z / self.scale)

    def bend(self, z: Array) -> Array:
        """δᵀCδ."""
        if self._root is None:
            return matmul(z, matmul(self._matrix, z))
        image = matmul(self._root, z)
        return matmul(image, image)

    def proposal(self, z: Array) -> Proposal:
        return Proposal(self.step(z), -matmul(self.gradient, z), self.bend(z))

    @property
    def matrix(self) -> Array | None:
        """D⁻¹CD⁻¹, if the system is held in that form."""
        return self._matrix if self._root is None else None

    def inverse_root(self, damping: Array) -> Array:
        """Z with ZᵀZ = (`matrix` + λI)⁻¹."""
        identity = jnp.eye(len(self._matrix), dtype=damping.dtype)
        return inverse_root(self._matrix + damping * identity)

    def whitened(self, root: Array, damping: Array) -> Coordinates:
        """The coordinates in which the damped matrix is the identity, given its inverse root."""

        def of(step: PyTree) -> Array:
            z = self.scale * dense.flatten(step)
            return matmul(root, matmul(self._matrix, z) + damping * z)

        return Coordinates(
            step=lambda u: self.step(matmul(u, root)),
            gradient=lambda g: matmul(root, dense.flatten(g) / self.scale),
            of=of,
            extent=self.extent,
        )

    def factor(
        self, damping: Array, root: Array | None = None
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The damped Gauss-Newton step, and a function from a step to its geodesic correction.

        The correction cancels, through the same factorization, the part of the residuals'
        change that the linearization misses. An `inverse_root`, if given, is that factorization.
        """
        solve = self._shifted.factor(damping) if root is None else _by_inverse_root(root)
        if not self._wide:

            def correct(z: Array) -> Array:
                pulled = self._jacobian.pull_back_nonlinearity(self.step(z))
                return -solve(dense.flatten(pulled) / self.scale)

            return -solve(self.gradient), correct

        wide = self._root
        assert wide is not None

        def correct_wide(z: Array) -> Array:
            moved = self._jacobian.residuals(tree.add(self._model.point, self.step(z)))
            return -matmul(solve(moved - self._residuals - matmul(wide, z)), wide)

        # Woodbury's identity divides a difference by λ, and loses everything when λ is small.
        # The multiple of Jᵀr in g, usually all of it, has a form that does not.
        own, own_norm = tree.normalize(matmul(self._residuals, wide))
        along = matmul(own, self.gradient)
        rest = self.gradient - along * own
        rounding = (
            100 * self._model.problem.space.eps * tree.norm(self._residuals) * len(own) ** 0.5
        )
        rest = jnp.where(tree.norm(rest) > rounding, rest, 0)
        rows = tree.divide(along, own_norm) * self._residuals - matmul(wide, rest) / damping
        return -(matmul(solve(rows), wide) + rest / damping), correct_wide
