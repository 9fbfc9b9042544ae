"""Moves of projected L-BFGS on one batch, each found by backtracking at one gradient a trial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src.core import tree
from krylax._src.core.arrays import xp
from krylax._src.core.tree import PyTree
from krylax._src.linalg import curvature_pairs
from krylax._src.linalg.curvature_pairs import Pairs
from krylax._src.methods.control.acceptance import MAX_TRIALS, is_noise
from krylax._src.objectives import products
from krylax._src.objectives.local_model import LocalModel

MEMORY = 12  # pairs; more save few passes, and cost time and memory
_SUFFICIENT = 1e-4  # Armijo's usual constant
GROWTH = 4  # of the next trial, after a move along which the loss had no curvature


class Walk(NamedTuple):
    step: PyTree  # all the moves together
    value: Array  # This and the gradient are the loss's own, after the step.
    gradient: PyTree
    pairs: Pairs
    length: Array  # t of the next move's first trial
    moves: Array
    gradients: Array
    is_lost: Array  # whether the last trial promised no more than rounding error
    has_failed: Array  # whether no trial of the last move was accepted


class _Trial(NamedTuple):
    step: PyTree  # from the model's point
    value: Array
    gradient: PyTree
    length: Array
    next_length: Array
    number: Array
    is_lost: Array
    accepted: Array


def free_entries(model: LocalModel, point: PyTree, gradient: PyTree) -> PyTree:
    return None if model.space.box is None else model.space.box.free(point, gradient)


def direction(model: LocalModel, pairs: Pairs, point: PyTree, gradient: PyTree) -> PyTree:
    free = free_entries(model, point, gradient)
    inverse = products.on_face(lambda v: curvature_pairs.inverse_times(pairs, v), free)
    return tree.scale(-1, inverse(gradient))


def armijo(fall: Array, slope: Array, trapezoid: Array, hidden: Array) -> tuple[Array, ...]:
    """A trial's fall, the fall that it needs, and the share of its length to try if it fails.

    Where rounding may have `hidden` the fall, the trapezoidal rule gives it from the gradients.
    """
    fall = xp.where(xp.maximum(xp.abs(fall), xp.abs(slope)) <= hidden, trapezoid, fall)
    vertex = xp.clip(tree.divide(0.5 * slope, slope - fall), 0.1, 0.5)
    return fall, _SUFFICIENT * xp.abs(slope), xp.where(xp.isfinite(fall + vertex), vertex, 0.1)


def _backtrack(model: LocalModel, start: Walk, gradient: PyTree, way: PyTree) -> _Trial:
    """Armijo's rule along the projection of `way`, for the slope that `gradient` gives."""
    space, point = model.space, model.space.moved(model.point, start.step)
    # A loss whose terms cancel may have lost a third of its digits.
    hidden = jnp.maximum(model.resolution, tree.eps(way) ** (2 / 3) * jnp.abs(model.value))

    def attempt(last: _Trial) -> _Trial:
        step = tree.add_scaled(start.step, last.next_length, way)
        if space.box is not None:
            step = space.box.around(model.point).project(step)
        reached = space.moved(model.point, step)
        value, new = model.problem.value_and_gradient(reached)
        move = tree.subtract(reached, point)
        slope, fall = -tree.dot(gradient, move), start.value - value
        trapezoid = -0.5 * tree.dot(tree.add(start.gradient, new), move)
        fall, needed, share = armijo(fall, slope, trapezoid, hidden)
        accepted = (fall >= needed) & (value <= model.value + hidden)
        accepted &= jnp.isfinite(fall + trapezoid)
        shorter, is_lost = share * last.next_length, jnp.abs(slope) <= 2 * model.resolution
        return _Trial(
            step, value, new, last.next_length, shorter, last.number + 1, is_lost, accepted
        )

    no, length = jnp.array(False), start.length
    untried = _Trial(way, start.value, way, length, length, jnp.int32(0), no, no)
    return jax.lax.while_loop(
        lambda last: ~last.accepted & ~last.is_lost & (last.number < MAX_TRIALS), attempt, untried
    )


def walk(
    model: LocalModel, own: PyTree, pairs: Pairs, moves: Array, given: PyTree, is_given: Array
) -> Walk:
    """Makes up to `moves` moves along -Hg, and keeps their pairs. The first way may be `given`.

    `own` is the loss's gradient. What a chain has added to that goes on steering every move.
    """
    space, added = model.space, tree.subtract(model.gradient, own)
    is_graded = curvature_pairs.is_graded(pairs)

    def move(last: Walk) -> Walk:
        point = space.moved(model.point, last.step)
        gradient = tree.add(last.gradient, added)
        way = direction(model, last.pairs, point, gradient)
        found = _backtrack(
            model, last, gradient, tree.select(is_given & (last.moves == 0), given, way)
        )
        step, value, new = tree.select(found.accepted, found[:3], last[:3])
        moved = tree.subtract(space.moved(model.point, step), point)
        # On a rough loss a move is cut short by chance, and its gradients differ only by noise.
        is_chance = model.may_be_rough and is_noise(model, last.value - value, found.number > 2)
        change = jax.tree.map(
            lambda s, a, b: jnp.where((s == 0) | is_chance, 0, a - b), moved, new, last.gradient
        )
        pairs = curvature_pairs.reshaped(
            curvature_pairs.added(last.pairs, moved, change), is_graded
        )
        length = jnp.where((pairs.total > last.pairs.total) | is_chance, 1, GROWTH * found.length)
        spent = (last.moves + found.accepted.astype(jnp.int32), last.gradients + found.number)
        return Walk(step, value, new, pairs, length, *spent, found.is_lost, ~found.accepted)

    def goes_on(last: Walk) -> Array:
        # A flat stretch is crossed within one step, since the next would start short again.
        wanted = jnp.where(last.length > 1, moves + MAX_TRIALS, moves)
        return (last.moves < wanted) & ~last.is_lost & ~last.has_failed

    one, none = jnp.ones_like(model.value), jnp.int32(0)
    start = Walk(
        tree.zeros_like(own), model.value, own, pairs, one, none, none, moves == 0, moves == 0
    )
    return jax.lax.while_loop(goes_on, move, start)
