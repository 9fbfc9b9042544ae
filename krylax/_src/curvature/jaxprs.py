"""Looking inside traced programs."""

from collections.abc import Callable, Iterator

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
