"""Derivatives of a minimum, by the implicit function theorem.

The gradient g(x, θ) vanishes at the minimum x for every θ, so dx = -H⁻¹ (∂g/∂θ) dθ. An entry that
is held on a bound follows that bound instead.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import sharding, tree
from krylax._src.curvature.problem import Problem
from krylax._src.linalg import cg, dense
from krylax._src.preconditioners import diagonal
from krylax._src.solve.survey import DENSE_LIMIT
from krylax._src.status import Status
from krylax._src.tree import Operator, PyTree


@jax.custom_jvp
def _with_derivative_of(value: Array, source: Array) -> Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


@jax.custom_jvp
def _refusing_derivatives(value: Array) -> Array:
    return value


@_refusing_derivatives.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "The derivative of a minimum needs the loss's second derivative in forward mode, which "
        "this model does not have. With diffrax, use `adjoint=diffrax.DirectAdjoint()`. If you do "
        "not need it, apply `jax.lax.stop_gradient` to what goes into `minimize`."
    )


def _condition(problem: Problem, point: PyTree) -> PyTree:
    """What vanishes at the minimum. Its Jacobian is symmetric."""
    if (box := problem.space.box) is None:
        return problem.gradient(point)
    fixed = jax.lax.stop_gradient(point)
    gradient = jax.lax.stop_gradient(problem.gradient(fixed))
    free = box.free(fixed, gradient)
    held_at = jax.tree.map(lambda g, low, high: jnp.where(g > 0, low, high), gradient, *box)
    on_face = jax.tree.map(jnp.where, free, point, held_at)
    return jax.tree.map(jnp.where, free, problem.gradient(on_face), tree.subtract(point, on_face))


def _dense_solve(product: Operator, rhs: PyTree) -> PyTree:
    """Redundant parameters get the shortest solution."""
    b, unflatten = sharding.ravel(rhs)
    scale, values, vectors = dense.balanced_eigh(dense.symmetric_matrix(product, rhs))
    flat = jnp.abs(values) <= 4 * tree.eps(b) * len(b) ** 0.5 * jnp.max(jnp.abs(values))
    lengths = jnp.where(flat, 0, tree.matmul(b / scale, vectors) / values)
    return unflatten(tree.matmul(vectors, lengths) / scale)


def _iterative_solve(product: Operator, rhs: PyTree) -> PyTree:
    typical = dense.usable_scale(diagonal.by_leaf(product, rhs))
    solved, _ = cg.solve(
        product,
        rhs,
        max_iterations=min(10 * tree.size(rhs), 2**30),
        rtol=tree.eps(rhs) ** 0.75,
        preconditioner=functools.partial(tree.leafwise, jnp.min(typical) / typical),
    )
    converged = solved.residual_norm <= tree.eps(rhs) ** (1 / 3) * tree.norm(rhs)
    return tree.scale(jnp.where(converged, 1, jnp.nan), solved.x)


def _solve(product: Operator, rhs: PyTree) -> PyTree:
    method = _dense_solve if tree.size(rhs) <= DENSE_LIMIT else _iterative_solve

    def solve(product: Operator, b: PyTree) -> PyTree:
        # A run that is left out of a sum must not poison it, even if its Hessian is not finite.
        return tree.select(tree.max_abs(b) == 0, b, method(product, b))

    return jax.lax.custom_linear_solve(product, rhs, solve, symmetric=True)


@jax.custom_jvp
def _unless_failed(point: PyTree, success: Array) -> PyTree:
    """The point, whose derivative is NaN if it is no minimum. A zero derivative stays zero."""
    return point


@_unless_failed.defjvp
def _poison(primals: tuple, tangents: tuple) -> tuple:
    def solve(_: Operator, b: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.where((primals[1] > 0) | (x == 0), x, jnp.nan), b)

    return primals[0], jax.lax.custom_linear_solve(lambda x: x, tangents[0], solve, symmetric=True)


def differentiable(problem: Problem, search: Callable[[], tuple]) -> tuple:
    """`search()`, which gives (point, value, status, the rest), with derivatives for the first two.

    The search itself is never differentiated.
    """
    shapes: list[Any] = []

    def solve(*_: Any) -> tuple:
        point, *others = search()
        shapes.append(jax.tree.map(jnp.result_type, others))
        # `custom_root` gives its auxiliary results tangents, which integers cannot have.
        return point, tree.cast(others, problem.space.dtype)

    condition = functools.partial(_condition, problem)
    if any(term.modes.second != "forward" for term in problem.terms):
        anchor = _refusing_derivatives(problem.value(problem.space.point))
        condition = functools.partial(tree.scale, anchor)
    point, others = jax.lax.custom_root(condition, problem.space.point, solve, _solve, has_aux=True)
    value, status, rest = jax.tree.map(jnp.astype, jax.lax.stop_gradient(others), shapes[-1])
    point = _unless_failed(point, (status == Status.OK).astype(value.dtype))
    return point, _with_derivative_of(value, problem.value(point)), status, rest
