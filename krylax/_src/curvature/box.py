"""Lower and upper bounds on the parameters."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from krylax._src import tree, validation
from krylax._src.tree import PyTree

Bounds = tuple[PyTree, PyTree] | None
_PAIRS = (
    "For scipy's list of a (min, max) for each parameter, pass `tuple(map(list, zip(*pairs)))`."
)


class Box(NamedTuple):
    """Two vectors, infinite where an entry is free."""

    lower: PyTree
    upper: PyTree

    @property
    def is_valid(self) -> Array:
        def faults(low: Array, high: Array) -> Array:
            return ~(low <= high) | (low == jnp.inf) | (high == -jnp.inf)

        return tree.total(jax.tree.map(faults, *self)) == 0

    def project(self, point: PyTree) -> PyTree:
        return jax.tree.map(jnp.clip, point, *self)

    def around(self, point: PyTree) -> "Box":
        """The bounds on a step from `point`."""
        return Box(*(tree.subtract(side, point) for side in self))

    def moved(self, point: PyTree, step: PyTree) -> PyTree:
        """`point + step`, projected. A step that reaches a bound but for rounding ends on it."""
        reach = 1 - 4 * tree.eps(point)

        def move(x: Array, d: Array, low: Array, high: Array) -> Array:
            inside = jnp.clip(x + d, low, high)
            inside = jnp.where((d > 0) & (d >= reach * (high - x)), high, inside)
            return jnp.where((d < 0) & (d <= reach * (low - x)), low, inside)

        return jax.tree.map(move, point, step, *self)

    def inwards(self, point: PyTree) -> PyTree:
        """For entries on a bound, a point well inside."""

        def inside(x: Array, low: Array, high: Array) -> Array:
            distance = jnp.minimum(0.5 * (high - low), jnp.maximum(abs(x), 1))
            return jnp.where(x <= low, x + distance, x - distance)

        return jax.tree.map(inside, point, *self)

    def update_to(self, target: PyTree, params: PyTree) -> PyTree:
        """The update that takes `params` to `target`, or to just inside where rounding forbids."""

        def update(to: Array, x: Array, low: Array, high: Array) -> Array:
            d = (to - x).astype(jnp.result_type(x))
            landed = x + d
            inwards = jnp.where(landed < low, jnp.inf, jnp.where(landed > high, -jnp.inf, d))
            return jnp.nextafter(d, inwards.astype(d.dtype))

        return jax.tree.map(update, target, params, *self)

    def free(self, point: PyTree, gradient: PyTree, even_idle: ArrayLike = False) -> PyTree:
        """False for the entries that are fixed, or that the gradient presses against a bound.

        With `even_idle`, a gradient of zero counts as pressing.
        """

        def is_free(x: Array, g: Array, low: Array, high: Array) -> Array:
            idle = (g == 0) & even_idle
            return ~((x <= low) & ((g > 0) | idle) | (x >= high) & ((g < 0) | idle) | (low >= high))

        return jax.tree.map(is_free, point, gradient, *self)

    def stencil(self, point: PyTree, offset: PyTree) -> tuple[PyTree, PyTree]:
        """The two points of a central difference, shifted so that both lie in the box."""
        centre = jax.tree.map(
            lambda x, d, low, high: jnp.clip(x, low + abs(d), high - abs(d)), point, offset, *self
        )
        return self.project(tree.subtract(centre, offset)), self.project(tree.add(centre, offset))


def check_pair(bounds: Any) -> None:
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"`bounds` must be a pair, `(lower, upper)`, but is {bounds!r}. {_PAIRS}")


def warn_of_pairs(bounds: Any, params: PyTree) -> None:
    """For two parameters, scipy's list of a pair for each can also be read as (lower, upper)."""
    if not isinstance(bounds, tuple | list) or sum(map(jnp.size, jax.tree.leaves(params))) != 2:
        return
    if not all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds):
        return
    numbers = [entry for side in bounds for entry in side]
    # `least_squares` takes a tuple of lists, and the sides for a tuple of parameters are tuples.
    is_usual = isinstance(bounds, tuple) and isinstance(bounds[0], list | type(params))
    if is_usual or not all(entry is None or np.isscalar(entry) for entry in numbers):
        return
    low, high = np.array(numbers, float).reshape(2, 2).T
    if not np.any(low >= high) and numbers[1] != numbers[2]:
        warnings.warn(
            f"`bounds` is read as lower = {bounds[0]} and upper = {bounds[1]}. If you meant that, "
            f"give the sides as arrays to silence this. {_PAIRS}",
            stacklevel=3,
        )


def _as_array(entry: Any) -> Any:
    known = all(map(validation.known, jax.tree.leaves(entry)))
    return np.asarray(entry, float) if known else jnp.asarray(entry)


def _spread(side: PyTree, params: PyTree, name: str) -> list:
    """One entry of `side` for each leaf of `params`."""
    found: list = []

    def of_prefix(bound: Any, part: PyTree) -> None:
        found.extend([bound] * len(jax.tree.leaves(part)))

    try:
        jax.tree.map(of_prefix, side, params, is_leaf=lambda node: node is None)
    except ValueError as error:
        try:  # A list of numbers may stand for an array, as in scipy.
            lists: list = []
            jax.tree.map(lambda _, entry: lists.append(entry), params, side)
            return [None if entry is None else _as_array(entry) for entry in lists]
        except (TypeError, ValueError):
            raise ValueError(
                f"The {name} side of `bounds` must be a number, or a pytree like `params` or a "
                f"prefix of it: {error}"
            ) from error
    return found


def leaves(bounds: Any, params: PyTree, trainable: list[bool]) -> tuple[list, list]:
    """Each side as a list of arrays like the trainable leaves, with None for the others."""
    check_pair(bounds)
    paths = jax.tree.leaves_with_path(params)

    def shaped(bound: Any, path: tuple, leaf: Any, default: float) -> Array:
        bound = jnp.asarray(default if bound is None else bound, jnp.result_type(leaf))
        try:
            return jnp.zeros_like(leaf) + jnp.broadcast_to(bound, jnp.shape(leaf))
        except ValueError as error:
            raise ValueError(
                f"`bounds` has shape {bound.shape} for params{jax.tree_util.keystr(path)}, "
                f"whose shape is {jnp.shape(leaf)}."
            ) from error

    given = [_spread(bounds[0], params, "lower"), _spread(bounds[1], params, "upper")]
    lower, upper = (
        [
            shaped(bound, *at, default) if flag else None
            for bound, at, flag in zip(side, paths, trainable, strict=True)
        ]
        for side, default in zip(given, (-np.inf, np.inf), strict=True)
    )
    for low, high, (path, _), flag in zip(*given, paths, trainable, strict=True):
        if flag:
            _require_order(low, high, f"params{jax.tree_util.keystr(path)}")
    return lower, upper


def _require_order(low: Any, high: Any, where: str) -> None:
    if not (validation.known(low) and validation.known(high)):
        return
    low = np.asarray(-np.inf if low is None else low, float)
    high = np.asarray(np.inf if high is None else high, float)
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(
            f"`bounds` are crossed or NaN for {where}: from {low} to {high}. Each lower bound "
            f"must be at most its upper one. Use infinity where there is none. {_PAIRS}"
        )
