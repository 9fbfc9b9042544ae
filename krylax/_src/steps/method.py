"""What the loop asks of a method, and the rules that its methods share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Counts
from krylax._src.model.model import Model

LAST_DIGITS = 32  # times eps; a solve leaves an error of several eps in each parameter
_RETREAT = 0.1  # of a step that ended on a bound where the slope is infinite
# What the default end leaves of the parameters and of the loss: with a matrix, where digits are
# cheap, and without one.
_FINE, _COARSE = (1e-6, 1e-12), (1e-4, 1e-10)


class Place(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    matrix: Any = None  # the Hessian or the Jacobian, in the form that the method works with
    residuals: Any = None


class Goal(NamedTuple):
    """When a Newton step is too small to be worth taking."""

    rtol: Array | None
    atol: Array
    start: Array
    eps: float

    def is_met(self, step: Array, gain: Array, place: Place, fall: Array, is_fine: bool) -> Array:
        """The default asks for a small share of both the answer and the way to it.

        A parameter's size grows with a distant origin, and the loss's with a constant. The way
        travelled and the `fall` so far do not, but grow with a distant start.
        """
        step, size, way = xp.abs(step), xp.abs(place.point), xp.abs(place.point - self.start)
        # A minimum at zero has no size, and only the way there gives it a scale.
        allowed = self.atol + self.eps ** (4 / 3) * xp.max(way)
        if self.rtol is not None:
            return xp.all(step <= allowed + self.rtol * size)
        (of_point, of_loss), size = _FINE if is_fine else _COARSE, xp.minimum(size, way)
        is_slight = (gain <= of_loss * abs(place.value)) & (gain <= of_loss * fall)
        if is_fine:
            return xp.all(step <= allowed + xp.where(is_slight, of_point, 0.0) * size)
        has_vanished = gain <= self.eps * fall
        share = xp.where(is_slight, of_point, xp.where(has_vanished, of_point**2, 0.0))
        return xp.max(step) <= allowed + share * xp.max(size)


class Step(NamedTuple):
    """What became of one trial."""

    place: Place
    state: Any
    fall: Array  # of the loss, even if that is too small for the loss to show
    is_progress: Array
    is_settled: Array  # whether the point is worth examining
    spent: Counts
    is_fair: Any = True  # whether the fall was about as predicted
    is_broken: Any = False
    is_idle: Any = False  # whether further steps would change nothing that the data can tell


class Estimate(NamedTuple):
    """What the true Hessian says is left to do."""

    step: Array  # Newton's, in the directions that the precision resolves
    gain: Array  # the fall that it promises
    drift: Array  # the unit direction, in `scale`, of any slope along the other directions
    downhill: Array  # the direction of the lowest curvature, if that is negative
    is_saddle: Array  # whether that curvature is strong
    roots: Array  # of the Hessian's diagonal; infinite for an entry that a bound holds
    scale: Array
    weak: Array | None  # orthonormal columns, in `scale`, along which there is next to no curvature
    products: Any = 0
    is_final: Any = np.False_  # whether the method has itself shown that nothing is left
    is_exact: Any = np.False_  # whether each residual is rounding error
    is_convex: Any = np.False_  # whether the curvature is known to hold well beyond the step


class Method(Protocol):
    """Its places are opaque to the loop, but for their first three fields."""

    is_fine: bool  # whether digits are cheap, as they are with a dense matrix
    has_matrix: bool  # in its places
    weak_columns: int  # those of `Estimate.weak`
    cost: Counts  # of one evaluation

    def evaluate(self, point: Array) -> Place: ...

    def init(self, point: Array) -> Any:
        """Its first memory: what it keeps while the loop examines a point."""

    def start(self, place: Place, memory: Any, has_leapt: Array, holds_idle: Array) -> Any:
        """A state for this place, to which the loop itself may have leapt."""

    def memory(self, state: Any) -> Any: ...

    def step(self, place: Place, state: Any, goal: Goal, fall: Array) -> Step: ...

    def estimate(self, place: Place, state: Any, counts: Counts, holds_idle: Array) -> Estimate:
        """With `holds_idle`, it leaves out every entry that lies on a bound."""


def rounding(eps: float, place: Place, roots: Array) -> Array:
    """About the least change in the loss that its own digits and the parameters' can show."""
    jitter, size = eps * tree.norm(roots * place.point), xp.abs(place.value)
    return eps * size + jitter * (xp.sqrt(2 * size) + jitter)


def slack(eps: float, place: Place, roots: Array) -> Array:
    """The most by which rounding may raise a loss whose terms cancel."""
    return eps**0.5 * xp.abs(place.value) + (eps**0.5 * tree.norm(roots * place.point)) ** 2


def reach(model: Model, point: Array) -> Array:
    """Each entry's size, or the way that it has come if that is longer."""
    return xp.maximum(xp.abs(point), xp.abs(point - model.start))


def is_finite(place: Place) -> Array:
    return xp.isfinite(place.value + 0 * place.gradient.sum())


def on_bounds(model: Model, point: Array) -> tuple[Array, Array]:
    """Which entries lie on the lower and on the upper one. An infinite slope keeps one just off."""
    assert model.box is not None
    near = model.facts.eps ** (4 / 3) * xp.abs(point - model.start)
    return point - model.box.lower <= near, model.box.upper - point <= near


def sides(model: Model, point: Array) -> Array:
    """-1 for an entry on its lower bound, 1 on its upper, and otherwise zero."""
    low, high = on_bounds(model, point)
    return xp.where(low, -1, xp.where(high, 1, 0)).astype(xp.int8)


def free_entries(model: Model, point: Array, slope: Array, holds_idle: Any = False) -> Array | None:
    """Those that the slope does not press against a bound, or None without bounds."""
    if model.box is None:
        return None
    low, high = on_bounds(model, point)
    return ~(low & (slope > 0) | high & (slope < 0) | low & high | (low | high) & holds_idle)


def only(free: Array | None, vector: Array) -> Array:
    return vector if free is None else xp.where(free, vector, 0.0)


def landed(model: Model, evaluate: Callable[[Array], Place], point: Array, origin: Array) -> Place:
    """If the gradient is not finite, entries on a bound go back a little, towards `origin`."""
    if (box := model.box) is None:
        return evaluate(point)
    is_on = (point <= box.lower) | (point >= box.upper)
    back = xp.where(is_on, _RETREAT * (origin - point), 0.0)

    def attempt(number: Array) -> Place:
        return evaluate(xp.where(number > 0, model.moved(point, back), point))

    return lazy.until(attempt, lambda place: is_finite(place) | xp.all(back == 0), 2)
