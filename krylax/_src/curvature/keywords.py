"""Deciding which keywords of `update` belong to the objective."""

import difflib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from krylax._src.curvature.objectives import Objective, Plain, as_objective
from krylax._src.tree import PyTree

_OWN = ("value_fn", "batch", "curvature_batch")
_FROM_OPTAX = ("value", "grad")


class Call(NamedTuple):
    """An objective, with everything that it needs but the parameters."""

    objective: Objective
    batch: PyTree
    curvature_batch: PyTree
    kwargs: dict[str, Any]


def _parameters(function: Callable) -> list[inspect.Parameter]:
    """The parameters after the first, which takes the model's parameters."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    variadic = parameters and parameters[0].kind is inspect.Parameter.VAR_POSITIONAL
    return parameters if variadic else parameters[1:]


def _refuse_misspellings(unknown: list[str], expected: list[str]) -> None:
    for name in unknown:
        if close := difflib.get_close_matches(name, expected, n=1, cutoff=0.75):
            raise TypeError(f"Unexpected keyword `{name}`. Did you mean `{close[0]}`?")


def resolve(default_fn: Callable | None, keywords: dict[str, Any], *, strict: bool = False) -> Call:
    """Sorts keywords by the signature of the user's function.

    Those that it does not take may be meant for another member of an `optax.chain`, so unless
    `strict` they are dropped. One that resembles a missing keyword is refused either way.
    """
    given = {name: value for name, value in keywords.items() if name not in _OWN}
    value_fn = keywords.get("value_fn")
    if (value_fn := default_fn if value_fn is None else value_fn) is None:
        _refuse_misspellings([name for name in given if name not in _FROM_OPTAX], ["value_fn"])
        raise ValueError(
            "This optimizer needs the loss as well as its gradient. Write `opt.update(grads, "
            "state, params, value_fn=loss, batch=batch)`, or give `value_fn=loss` to the factory. "
            "`optax.lookahead` and `optax.contrib.sam` pass on no keywords, and need the second."
        )
    objective = as_objective(value_fn)
    batch, curvature_batch = keywords.get("batch"), keywords.get("curvature_batch")
    parameters = _parameters(objective.function)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    unused = []
    if isinstance(objective, Plain):
        if batch is not None and not takes_any and all(p.name != "batch" for p in named):
            batch, unused = None, ["batch"]
            for p in named:
                if (
                    p.kind is not p.KEYWORD_ONLY
                    and p.default is not p.empty
                    and p.name not in given
                ):
                    raise TypeError(
                        f"The loss does not take `batch`, and would use its default `{p.name}`. "
                        f"Pass `{p.name}=...` instead."
                    )
        named = [p for p in named if p.name != "batch" or batch is None]
    elif batch is not None:
        named = named[1:] if named and named[0].kind is not named[0].KEYWORD_ONLY else named

    names = [p.name for p in named]
    unknown = [name for name in given if name not in names and name not in _FROM_OPTAX]
    _refuse_misspellings(unknown, [name for name in (*_OWN[1:], *names) if name not in keywords])
    kwargs = {k: v for k, v in given.items() if k in names or (takes_any and k in unknown)}
    unused += [] if takes_any else unknown
    if missing := [p.name for p in named if p.default is p.empty and p.name not in kwargs]:
        first_is_batch = not isinstance(objective, Plain) and batch is None
        name = "batch" if first_is_batch and missing[0] == names[0] else missing[0]
        raise TypeError(
            f"The loss needs `{name}`. Pass `{name}=...` as a keyword."
            + (f" It does not take {unused}." if unused else "")
        )
    if strict and unused:
        raise TypeError(f"The loss does not take the keywords {unused}. It takes {names}.")
    if curvature_batch is not None and batch is None:
        raise TypeError("`curvature_batch` stands in for `batch`, so the loss must take `batch=`.")
    return Call(objective, batch, curvature_batch, kwargs)
