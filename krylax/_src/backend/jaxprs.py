"""Looking inside traced programs, and rewriting them. Call these only through `switch.attempt`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

# An import while tracing would change JAX's cache key. If this one fails, so does each attempt.
with contextlib.suppress(ImportError):
    import jax.extend.core

# The types of `jax.extend` change between releases, so they are not named here.
Program = Any
Equation = Any


def is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def body(program: Program) -> Program:
    """The equations and variables. JAX 0.10 wraps them in a second class with the constants."""
    return program if isinstance(program, jax.extend.core.Jaxpr) else program.jaxpr


def inner_programs(equation: Equation) -> Iterator[Program]:
    for value in equation.params.values():
        yield from filter(is_program, value if isinstance(value, tuple) else (value,))


def equations(program: Program) -> Iterator[Equation]:
    """Every equation, those of nested programs included."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def evaluate(program: Program, constants: Sequence, *arguments: Any) -> list:
    return jax.core.eval_jaxpr(body(program), constants, *arguments)


def require_pure(program: Program) -> None:
    """Effects are tied to a program's variables, and a rewrite could part them."""
    if program.effects or any(equation.effects for equation in equations(program)):
        raise NotImplementedError("The program has effects.")


def rewrite(value: Any, matches: Callable[[Equation], bool], replacement: Callable) -> Any:
    """Calls `replacement(equation, *operands)` in place of each equation that matches.

    `value` is a program, or a parameter of an equation, which may hold some.
    """
    again = functools.partial(rewrite, matches=matches, replacement=replacement)

    def rewritten(equation: Equation) -> Equation:
        if not matches(equation):
            return equation.replace(params={k: again(v) for k, v in equation.params.items()})
        instead = jax.jit(functools.partial(replacement, equation))
        with jax.disable_jit(False):
            (call,) = jax.make_jaxpr(instead)(*(operand.aval for operand in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    if not is_program(value):
        return tuple(map(again, value)) if type(value) is tuple else value
    if not any(map(matches, equations(value))):
        return value
    if body(value) is not value:
        return value.replace(jaxpr=again(body(value)))
    return value.replace(eqns=[rewritten(equation) for equation in value.eqns])
