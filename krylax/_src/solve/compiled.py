"""Reusing a compiled solve for as long as the loss traces to the same program.

`jax.jit` goes by a function's identity, and so would miss a change in a value that the loss closes
over. Here the loss is traced again at each call, which takes milliseconds.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from krylax._src import backend, lazy, tree, validation
from krylax._src.curvature import keywords, parameters, products
from krylax._src.curvature.parameters import ParameterSpace, Trainable
from krylax._src.curvature.problem import problems
from krylax._src.solve import lost_digits
from krylax._src.tree import PyTree

_KEPT = 16  # programs


@dataclasses.dataclass(frozen=True)
class _Function:
    """Equal to any other, so that `jit` reuses its program, but traces the newest if it must."""

    call: Callable = dataclasses.field(compare=False)


@functools.lru_cache(_KEPT)
def _jitted(key: Hashable) -> Callable:
    return jax.jit(lambda function, *args: function.call(*args), static_argnums=0)


def call(key: Hashable, function: Callable, inputs: PyTree, *arrays: PyTree) -> Any:
    """`function(inputs, *arrays)` under `jit`, compiled once for each key other than None.

    Leaves of `inputs` that are not arrays stay as Python sees them.
    """
    given, join = lazy.split(inputs)

    def of_arrays(given: list, *arrays: PyTree) -> Any:
        return function(join(given), *arrays)

    if key is None:
        return jax.jit(of_arrays)(given, *arrays)
    return _jitted((key, jax.tree.structure(inputs)))(_Function(of_arrays), given, *arrays)


def as_arrays(values: PyTree) -> PyTree:
    """So that a change in a Python number needs no new program."""
    return jax.tree.map(lambda x: x if isinstance(x, Array) else np.asarray(x, float), values)


def loss_key(value_fn: Callable, params: PyTree, trainable: Trainable, kwargs: dict) -> Hashable:
    """All that a compiled program takes from the loss, or None if that cannot be told."""
    arrays, join = lazy.split((params, kwargs))
    if not all(map(validation.known, arrays)):
        return None

    def resolved(arrays: list) -> tuple[PyTree, keywords.Call]:
        params, kwargs = join(arrays)
        return params, keywords.resolve(value_fn, kwargs, strict=True)

    def pieces(arrays: list) -> list:
        params, found = resolved(arrays)
        results = []
        for objective, batch, _, own, weight in found.parts:
            outputs = objective.run(params, batch, own)[0]
            losses = objective.losses(outputs, batch)
            results.append((lazy.split(outputs)[0], losses, objective.penalty(params), weight))
        return results

    def derivatives(arrays: list) -> PyTree:
        """A custom rule shows only once it is applied, and may itself have a custom rule."""
        params, found = resolved(arrays)
        space = ParameterSpace(params, trainable)
        problem = problems(found, space)[0]
        return problem.gradient(space.point), [
            products.operator(problem, space.point, kind)(space.point) for kind in (None, "hessian")
        ]

    if (seen := backend.fingerprint(pieces, arrays)) is None:
        return None
    lost_digits.check_constants(seen.constants)
    rules = backend.fingerprint(derivatives, arrays) if seen.has_rules else seen
    settings = tuple(
        (type(each), each.reduction, each.separable, each.microbatch_size, each.regularizer is None)
        for each, *_ in resolved(arrays)[1].parts
    )
    dynamic = tuple(map(tree.is_array, jax.tree.leaves((params, kwargs))))
    flags = tuple(parameters.flags(params, trainable))
    return rules and (seen.key, rules.key, settings, dynamic, flags)
