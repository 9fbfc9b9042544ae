"""Bringing residuals whose squares would underflow or overflow into range."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from krylax._src.core import tree
from krylax._src.core.arrays import xp
from krylax._src.core.tree import PyTree
from krylax._src.objectives import keywords
from krylax._src.objectives.losses import LeastSquares
from krylax._src.objectives.parameters import ParameterSpace
from krylax._src.objectives.problem import Problem, problems
from krylax._src.objectives.sums import Part, Sum
from krylax._src.objectives.term import Term


def factor_for(size: Array, dtype: Any) -> Array:
    """One, unless the loss would overflow or its rounding underflow. Then it brings in r⁸.

    It goes no further, since the parameters may be as small as the residuals, and J would overflow.
    """
    exponent, room = xp.frexp(size)[1], xp.finfo(dtype).maxexp // 4
    is_extreme = (exponent < -room) | (exponent > 2 * room - 8)
    shift = xp.where(is_extreme, xp.sign(exponent) * (room // 2) - exponent, 0)
    return xp.ldexp(tree.scalar(1, size), shift)


def _size(term: Term) -> Array:
    total = term.reduce(lambda piece: tree.total_abs(term.outputs(term.space.point, piece)), True)
    return jax.lax.stop_gradient(total * (term.weight / term.count) ** 0.5)


def _times(factor: Array, objective: Any) -> LeastSquares | Sum:
    if isinstance(objective, Sum):
        terms = {name: _times(factor, term) for name, term in objective.terms.items()}
        return Sum(terms, objective.weights)

    def times(leaf: Any) -> Any:
        return xp.asarray(factor, xp.result_type(leaf)) * leaf if tree.is_float(leaf) else leaf

    @functools.wraps(objective.residual_fn)
    def residuals(*args: Any, **kwargs: Any) -> PyTree:
        result = objective.residual_fn(*args, **kwargs)
        if objective.has_aux:
            return jax.tree.map(times, result[0]), result[1]
        return jax.tree.map(times, result)

    def regularizer(params: PyTree) -> Array:
        return factor * (factor * objective.regularizer(params))

    return dataclasses.replace(
        objective,
        residual_fn=residuals,
        regularizer=objective.regularizer and regularizer,
        f_scale=factor * objective.f_scale,
    )


def restored(factor: Array, values: PyTree) -> PyTree:
    """Values of a posed loss, in the units of the user's."""
    return jax.tree.map(lambda value: value / factor / factor, values)


def size(problem: Problem, point: Array) -> Array:
    """About that of the residuals, even if their squares overflow."""
    return tree.add_all(map(_size, problem.terms))


def scaled(objective: Any, factor: Any) -> Any:
    return objective if isinstance(factor, float) and factor == 1 else _times(factor, objective)


def in_range(
    objective: Any, kwargs: dict[str, Any], space: ParameterSpace, factor: Any, *more: Part
) -> Problem:
    """Without a `factor` it finds one, which is exactly one for residuals of an ordinary size."""
    call = keywords.resolve(objective, kwargs, strict=True)
    if not all(isinstance(part.objective, LeastSquares) for part in call.parts):
        factor = 1.0
    elif factor is None:
        unscaled = problems(call, space)[0]
        unscaled.limit_memory()
        factor = factor_for(size(unscaled, space.point), space.dtype)
    call = keywords.resolve(scaled(objective, factor), kwargs, strict=True)
    problem = problems(call._replace(parts=[*call.parts, *more]), space)[0]
    problem.factor, problem.kwargs = factor, kwargs
    return problem
