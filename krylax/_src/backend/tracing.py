"""Sparing the time that it takes to trace and compile a user's model."""

from collections.abc import Callable
from typing import Any

import jax

from krylax._src.backend import jaxprs, switch

_LOOPS = ("scan", "while")


def _has_open_rule(program: jaxprs.Program, in_jit: bool = False) -> bool:
    """A custom rule is traced later, and may close over what is traced now.

    JAX itself forbids that for a forward rule inside a `jit`.
    """

    def is_open(equation: jaxprs.Equation) -> bool:
        name, inner = equation.primitive.name, jaxprs.inner_programs(equation)
        if name.startswith(("custom", "call_hi")) and not (in_jit and name == "custom_jvp_call"):
            return True
        return any(_has_open_rule(each, in_jit or name == "jit") for each in inner)

    return any(map(is_open, program.eqns))


def replayed(function: Callable[[Any], list], takes_data: bool = False) -> Callable[[Any], list]:
    """The same function of a pytree of arrays, whose Python runs once for each type of argument.

    With `takes_data`, a custom rule in the function may close over the argument.
    """
    programs: dict[tuple, jaxprs.Program] = {}

    def replay(argument: Any) -> list:
        leaves = jax.tree.leaves(argument)
        types = (*map(jax.typeof, leaves), jax.config.values["jax_default_matmul_precision"])
        if types not in programs:
            programs[types] = jax.make_jaxpr(function)(argument)
        if takes_data and _has_open_rule(programs[types]):
            raise NotImplementedError("A custom rule may need the values of this very call.")
        return jaxprs.evaluate(programs[types], programs[types].consts, *leaves)

    return lambda argument: switch.attempt(lambda: replay(argument), lambda: function(argument))


def shared(function: Callable[[Any], list], is_whole: bool) -> Callable[[Any], list]:
    """The same function, which JAX differentiates and batches once for all its callers.

    If it `is_whole`, and so gains little by fusing with them, XLA too optimizes it only once.
    """
    if not switch.is_on():
        return function
    late = getattr(getattr(jax, "Inline", None), "XLA_LATE", False)  # JAX 0.10 has no such option.
    return jax.jit(function, inline=late if is_whole else False)


def _loop_depth(program: jaxprs.Program) -> int:
    return max(
        (
            (equation.primitive.name in _LOOPS) + _loop_depth(inner)
            for equation in program.eqns
            for inner in jaxprs.inner_programs(equation)
        ),
        default=0,
    )


def has_nested_loops(function: Callable, point: Any) -> bool:
    """A solver that checkpoints has them, and its reverse mode takes minutes to compile."""
    return switch.attempt(lambda: _loop_depth(jax.make_jaxpr(function)(point)) > 2, lambda: False)
