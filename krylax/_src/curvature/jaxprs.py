"""Looking inside traced programs, and rewriting them."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from krylax._src.tree import PyTree


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, those of nested programs included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def uses(jaxpr: core.Jaxpr, primitive_prefix: str) -> bool:
    return any(eqn.primitive.name.startswith(primitive_prefix) for eqn in equations(jaxpr))


def count_entries(function: Callable, point: PyTree) -> int:
    """How many numbers `function` computes on its way: a rough measure of its cost."""
    found = equations(jax.make_jaxpr(function)(point).jaxpr)
    return sum(getattr(result.aval, "size", 0) for eqn in found for result in eqn.outvars)


def rewrite(value: Any, matches: Callable[[core.JaxprEqn], bool], replacement: Callable) -> Any:
    """Calls `replacement(equation, *operands)` in place of each equation that matches.

    `value` is a program, or a parameter of an equation, which may hold some.
    """
    again = functools.partial(rewrite, matches=matches, replacement=replacement)

    def rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
        if not matches(equation):
            return equation.replace(params={k: again(v) for k, v in equation.params.items()})
        instead = jax.jit(functools.partial(replacement, equation))
        (call,) = jax.make_jaxpr(instead)(*(operand.aval for operand in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=again(value.jaxpr))
    if isinstance(value, core.Jaxpr) and any(map(matches, equations(value))):
        return value.replace(eqns=[rewritten(equation) for equation in value.eqns])
    return tuple(map(again, value)) if type(value) is tuple else value


def half_precision_eps(function: Callable, point: PyTree) -> float:
    """The rounding error of the coarsest 16-bit arithmetic in `function`, or zero."""
    results = (
        var for eqn in equations(jax.make_jaxpr(function)(point).jaxpr) for var in eqn.outvars
    )
    dtypes = {str(getattr(var.aval, "dtype", None)) for var in results}
    return max((float(jnp.finfo(name).eps) for name in dtypes & {"bfloat16", "float16"}), default=0)


def is_reverse_only(function: Callable, point: PyTree) -> bool:
    """Whether `function` contains a `custom_vjp`, which forward mode cannot pass."""
    return uses(jax.make_jaxpr(function)(point).jaxpr, "custom_vjp")
