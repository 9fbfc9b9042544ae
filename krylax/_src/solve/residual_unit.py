"""Bringing residuals whose squares would underflow or overflow into range."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import tree
from krylax._src.curvature import keywords
from krylax._src.curvature.objectives import LeastSquares
from krylax._src.curvature.parameters import ParameterSpace
from krylax._src.curvature.problem import Problem, problems
from krylax._src.curvature.sums import Sum
from krylax._src.curvature.term import Term
from krylax._src.status import Status, first_status
from krylax._src.tree import PyTree


def _factor(problem: Problem) -> Array:
    """One, unless the loss would overflow or its rounding underflow. Then it brings in r⁸.

    It goes no further, since the parameters may be as small as the residuals, and J would overflow.
    """
    point = problem.space.point

    def size(term: Term) -> Array:
        total = term.reduce(lambda piece: tree.total_abs(term.outputs(point, piece)), True)
        return total * (term.weight / term.count) ** 0.5

    exponent = jnp.frexp(jax.lax.stop_gradient(tree.add_all(map(size, problem.terms))))[1]
    room = jnp.finfo(problem.space.dtype).maxexp // 4
    shift = jnp.where(
        (exponent < -room) | (exponent > 2 * room - 8),
        jnp.sign(exponent) * (room // 2) - exponent,
        0,
    )
    return jnp.ldexp(tree.scalar(1, point), shift)


def _times(factor: Array, objective: Any) -> LeastSquares | Sum:
    if isinstance(objective, Sum):
        terms = {name: _times(factor, term) for name, term in objective.terms.items()}
        return Sum(terms, objective.weights)

    def scaled(leaf: Any) -> Any:
        return factor.astype(jnp.result_type(leaf)) * leaf if tree.is_float(leaf) else leaf

    @functools.wraps(objective.residual_fn)
    def residuals(*args: Any, **kwargs: Any) -> PyTree:
        result = objective.residual_fn(*args, **kwargs)
        if objective.has_aux:
            return jax.tree.map(scaled, result[0]), result[1]
        return jax.tree.map(scaled, result)

    def regularizer(params: PyTree) -> Array:
        return factor * (factor * objective.regularizer(params))

    return dataclasses.replace(
        objective,
        residual_fn=residuals,
        regularizer=objective.regularizer and regularizer,
        f_scale=factor * objective.f_scale,
    )


class Posed(NamedTuple):
    """A loss and its problem, with the residuals times a factor."""

    loss: Callable
    problem: Problem
    factor: Array

    def checked(self, status: Array, value: Array) -> Array:
        """Residuals that were scaled down, and have since shrunk, lose their gradient."""
        limits = jnp.finfo(value.dtype)
        least = jnp.maximum(jnp.sqrt(2 * jnp.abs(value)) * limits.eps, limits.tiny**0.5 / 256)
        underflows = (status == Status.OK) & (self.factor * least < limits.tiny)
        return first_status((underflows, Status.IMPRECISE), otherwise=status)

    def restored(self, values: PyTree) -> PyTree:
        """Values of this loss, in the units of the user's."""
        return jax.tree.map(lambda value: value / self.factor / self.factor, values)


def in_range(value_fn: Callable, kwargs: dict[str, Any], space: ParameterSpace) -> Posed:
    """The factor is exactly one for residuals of an ordinary size, and for any other loss."""

    def problem_of(loss: Callable) -> Problem:
        return problems(keywords.resolve(loss, kwargs, strict=True), space)[0]

    if not (problem := problem_of(value_fn)).is_least_squares:
        return Posed(value_fn, problem, tree.scalar(1, space.point))
    factor = _factor(problem)
    loss = _times(factor, keywords.as_objective(value_fn))
    return Posed(loss, problem_of(loss), factor)
