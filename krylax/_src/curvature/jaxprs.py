"""Looking inside traced programs."""

from collections.abc import Callable, Iterator

import jax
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


def is_reverse_only(function: Callable, point: PyTree) -> bool:
    """Whether `function` contains a `custom_vjp`, which forward mode cannot pass."""
    return uses(jax.make_jaxpr(function)(point).jaxpr, "custom_vjp")
