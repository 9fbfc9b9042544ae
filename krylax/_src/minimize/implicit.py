"""Derivatives of a minimum, by the implicit function theorem.

The gradient g(x, θ) vanishes at the minimum x for every θ, so dx = -H⁻¹ (∂g/∂θ) dθ. An entry that
is held on a bound follows that bound instead.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from krylax._src.core import tree
from krylax._src.core.status import is_success
from krylax._src.core.tree import Operator, PyTree
from krylax._src.linalg import cg, scaled
from krylax._src.minimize import hessian
from krylax._src.minimize.loop import Found
from krylax._src.model.model import Model
from krylax._src.objectives.constraints import Penalty
from krylax._src.objectives.problem import Problem


class _Face(NamedTuple):
    free: Array  # the entries that no bound holds
    is_low: Array  # those that their lower one holds
    gradient: Array
    is_held: Array  # for each constraint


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


def _penalized(model: Model, known: Found) -> Model:
    """With the last penalty, but the user's sides, which may have derivatives."""
    if model.penalty is None:
        return model
    sides = tree.cast(model.penalty[:2], known.point.dtype)
    return model.with_penalty(Penalty(*sides, *known.penalty[2:]))


def _conditions(model: Model, known: Found, face: _Face, both: tuple) -> tuple:
    """What vanishes at the minimum, whose Jacobian is symmetric.

    An entry that is held follows its bound, and a constraint that is held follows its side.
    """
    point, multipliers = both[0]
    on_face, excess = point, multipliers
    if model.box is not None:
        on_face = jnp.where(face.free, point, jnp.where(face.is_low, *model.box))
    slope = model.problem.gradient(on_face)
    if model.penalty is not None:
        values, pull = jax.vjp(model.problem.constraints, on_face)
        slope += pull(jnp.where(face.is_held, multipliers - known.penalty.multipliers, 0))[0]
        excess = jnp.where(face.is_held, model.penalty.held(values)[1], multipliers)
    return (jnp.where(face.free, slope, point - on_face), excess), tree.subtract(both[1], both[0])


def _eliminated(face: _Face, root: Array, product: Callable, solve: Callable, pair: tuple) -> tuple:
    """What is left of the first side, and the multipliers, by CG on the Schur complement."""
    (b, y), is_held = pair, face.is_held

    def reach(b: Array) -> Array:
        return root * product((solve(b).x, 0 * y))[1]

    def pull(z: Array) -> Array:
        return product((0 * b, jnp.where(is_held, root * z, 0)))[0]

    target = jnp.where(is_held, reach(b) - root * y, 0)
    limits: dict = {"max_iterations": 10 * len(y), "rtol": tree.eps(b) ** 0.75}
    z = cg.solve(lambda z: reach(pull(z)), target, **limits)[0].x
    return b - pull(z), jnp.where(is_held, root * z, y)


def _tangents(model: Model, known: Found, face: _Face, linear: Operator, rhs: tuple) -> tuple:
    """The solution for the conditions' Jacobian twice: for the value, and for the parameters.

    The value does not depend on a direction that H leaves unresolved. Parameters that do get NaN.
    """
    free, system = face.free, hessian.at(model.problem, known.point, face.gradient, face.free)

    def product(pair: tuple) -> tuple:
        return linear((pair, pair))[0]

    def inverse(b: Array) -> scaled.Solved:
        found = system.solve(jnp.where(free, b, 0))
        return found._replace(x=jnp.where(free, found.x, b))

    def answer(pair: tuple, is_unknown: Callable[[Array], Array]) -> tuple:
        b, y = pair
        if known.penalty is not None:
            b, y = _eliminated(face, jnp.sqrt(known.penalty.weights), product, inverse, pair)
        x, is_determined = inverse(b)
        x = jnp.where(free & is_unknown(is_determined), jnp.nan, x)
        # A run that is left out of a sum must not poison it, even if its Hessian is not finite.
        return tree.select(tree.max_abs(pair) == 0, pair, (x, y))

    # As one vector, since JAX cannot transpose the solve if a whole leaf is a constant.
    flat, unflatten = ravel_pytree(rhs[0])

    def joined(function: Callable, *more: Any) -> Callable:
        return lambda *given: jnp.concatenate(function(unflatten(given[-1]), *more))

    def solve(*tests: Callable) -> tuple:
        """With a test of what is unknown for forward mode, and perhaps another for reverse."""
        linear_solve = functools.partial(jax.lax.custom_linear_solve, symmetric=True)
        return unflatten(linear_solve(joined(product), flat, *(joined(answer, t) for t in tests)))

    return solve(jnp.zeros_like), tree.add(solve(system.undetermined, jnp.logical_not), rhs[1])


@jax.custom_jvp
def _unless_failed(point: PyTree, success: Array) -> PyTree:
    """The point, whose derivative is NaN if it is no minimum. A zero derivative stays zero."""
    return point


@_unless_failed.defjvp
def _poison(primals: tuple, tangents: tuple) -> tuple:
    def solve(_: Operator, b: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.where((primals[1] > 0) | (x == 0), x, jnp.nan), b)

    return primals[0], jax.lax.custom_linear_solve(lambda x: x, tangents[0], solve, symmetric=True)


def _at_minimum(model: Model, known: Found) -> tuple[tuple, tuple]:
    """Two copies of the minimum and its multipliers, with the derivatives of `_tangents`."""
    problem, point = model.problem, known.point
    # An empty array in place of no multipliers would make XLA lose its LAPACK calls.
    pair = point, known.penalty.multipliers if known.penalty else jnp.zeros(1, point.dtype)
    if any(term.modes.second != "forward" for term in problem.terms):
        anchor = _refusing_derivatives(problem.value(problem.space.point))
        return (jax.tree.map(lambda x: _with_derivative_of(x, anchor * x), pair),) * 2
    gradient = problem.gradient(point)
    # A bound holds whatever lies on it, since a slight pull there may be rounding of either sign.
    lower, upper = model.box or (-jnp.inf, jnp.inf)
    low, high = point <= lower, point >= upper
    is_low = low & (~high | (gradient > 0))
    is_held = known.penalty and known.penalty.held(problem.constraints(point))[0]
    face = _Face(~(low | high), is_low, jax.lax.stop_gradient(gradient), is_held)
    conditions, solve = (functools.partial(f, model, known, face) for f in (_conditions, _tangents))
    return jax.lax.custom_root(conditions, (pair, pair), lambda _, both: both, solve)


def differentiable(model: Model, search: Callable[[], Found]) -> Found:
    """`search()`, with derivatives for its point, its value and its multipliers.

    The search itself is never differentiated.
    """
    dtypes = []

    def solve(*_: Any) -> tuple:
        found = search()
        dtypes.append(jax.tree.map(jnp.result_type, found))
        # `custom_root` gives its auxiliary results tangents, which integers cannot have.
        return found.point, tree.cast(found, model.layout.dtype)

    found = jax.lax.custom_root(lambda x: x, model.start, solve, lambda _, b: b, has_aux=True)[1]
    known = jax.tree.map(jnp.astype, jax.lax.stop_gradient(found), dtypes[-1])
    success = is_success(known.status).astype(known.value.dtype)
    flat, unflatten = ravel_pytree(_at_minimum(_penalized(model, known), known))
    (for_value, _), (point, multipliers) = unflatten(_unless_failed(flat, success))
    value = _with_derivative_of(known.value, Problem(model.problem.own_terms).value(for_value))
    penalty = known.penalty and known.penalty._replace(multipliers=multipliers)
    return known._replace(point=point, value=value, penalty=penalty)
