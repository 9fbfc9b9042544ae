"""Moves of projected L-BFGS on one batch, each found by backtracking at one gradient a trial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import tree
from krylax._src.control.acceptance import MAX_TRIALS
from krylax._src.curvature import products
from krylax._src.curvature.local_model import LocalModel
from krylax._src.linalg import curvature_pairs
from krylax._src.linalg.curvature_pairs import Pairs
from krylax._src.tree import PyTree

_SUFFICIENT = 1e-4  # Armijo's usual constant
_GROWTH = 4  # of the next trial, after a move along which the loss had no curvature


class Walk(NamedTuple):
    step: PyTree  # all the moves together
    value: Array  # This and the gradient are the loss's own, after the step.
    gradient: PyTree
    pairs: Pairs
    direction: PyTree
    length: Array  # t of the next trial
    moves: Array
    gradients: Array
    failures: Array  # since the last move
    is_lost: Array  # whether the last trial promised no more than rounding error


def free_entries(model: LocalModel, point: PyTree, gradient: PyTree) -> PyTree:
    return None if model.space.box is None else model.space.box.free(point, gradient)


def direction(model: LocalModel, pairs: Pairs, point: PyTree, gradient: PyTree) -> PyTree:
    free = free_entries(model, point, gradient)
    inverse = products.on_face(lambda v: curvature_pairs.inverse_times(pairs, v), free)
    return tree.scale(-1, inverse(gradient))


def walk(model: LocalModel, own: PyTree, pairs: Pairs, first: PyTree, moves: Array) -> Walk:
    """Makes up to `moves` moves along the `first` direction and then -Hg, and keeps their pairs.

    `own` is the loss's gradient. What a chain has added to that goes on steering every move.
    """
    space, added = model.space, tree.subtract(model.gradient, own)
    # A loss whose terms cancel may have lost a third of its digits.
    hidden = jnp.maximum(model.resolution, tree.eps(own) ** (2 / 3) * jnp.abs(model.value))

    def steering(gradient: PyTree) -> PyTree:
        return gradient if model.has_own_gradient else tree.add(gradient, added)

    def trial(last: Walk) -> Walk:
        point, gradient = space.moved(model.point, last.step), steering(last.gradient)
        step = tree.add_scaled(last.step, last.length, last.direction)
        if space.box is not None:
            step = space.box.around(model.point).project(step)
        reached = space.moved(model.point, step)
        value, new = model.problem.value_and_gradient(reached)
        move = tree.subtract(reached, point)
        slope, fall = -tree.dot(gradient, move), last.value - value
        is_lost = jnp.abs(slope) <= 2 * model.resolution
        # Where rounding may hide the fall, the trapezoidal rule gives it from the gradients.
        is_hidden = jnp.maximum(jnp.abs(fall), jnp.abs(slope)) <= hidden
        measured = jnp.where(is_hidden, -0.5 * tree.dot(tree.add(last.gradient, new), move), fall)
        accepted = (measured >= _SUFFICIENT * jnp.abs(slope)) & (value <= model.value + hidden)
        accepted &= jnp.isfinite(fall) & tree.all_finite(new)
        change = jax.tree.map(
            lambda s, after, before: jnp.where(accepted & (s != 0), after - before, 0),
            *(move, new, last.gradient),
        )
        pairs = curvature_pairs.reshaped(curvature_pairs.added(last.pairs, move, change))
        vertex = jnp.clip(tree.divide(0.5 * slope, slope - fall), 0.1, 0.5)
        shorter = last.length * jnp.where(jnp.isfinite(fall + vertex), vertex, 0.1)
        longer = jnp.where(pairs.total > last.pairs.total, 1, _GROWTH * last.length)
        now = tree.select(accepted, (step, value, new), (last.step, last.value, last.gradient))
        onwards = direction(model, pairs, tree.select(accepted, reached, point), steering(now[2]))
        return Walk(
            now[0],
            now[1],
            now[2],
            pairs,
            tree.select(accepted, onwards, last.direction),
            jnp.where(accepted, longer, shorter),
            last.moves + accepted.astype(jnp.int32),
            last.gradients + 1,
            jnp.where(accepted, 0, last.failures + 1),
            is_lost,
        )

    def goes_on(last: Walk) -> Array:
        # A flat stretch is crossed within one step, since the next would start short again.
        wanted = jnp.where(last.length > 1, moves + MAX_TRIALS, moves)
        return (last.moves < wanted) & ~last.is_lost & (last.failures < MAX_TRIALS)

    zeros, zero, none = tree.zeros_like(own), jnp.zeros_like(model.value), jnp.int32(0)
    start = Walk(zeros, model.value, own, pairs, first, zero + 1, none, none, none, moves == 0)
    return jax.lax.while_loop(goes_on, trial, start)
