"""The default method where a matrix is affordable: Newton's or Gauss-Newton's, in a trust region.

The loss judges a step where it can. Where it cannot, the gradient still shows whether the quadratic
model held, by the correction that the same factorization would add (Deuflhard's natural
monotonicity test). That correction also bends a step that failed, to follow a curved valley.
"""

import abc
import functools
from typing import Any, NamedTuple

from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Counts
from krylax._src.core.tree import matmul
from krylax._src.linalg import dense, spectrum
from krylax._src.methods.control import faces
from krylax._src.model.model import Model
from krylax._src.objectives.box import Box
from krylax._src.steps import method
from krylax._src.steps.method import Estimate, Goal, Place, Step, only
from krylax._src.steps.quadratic import Quadratic

_FIRST_DAMPING = 1e-2  # the damping that sets the first radius
_BEND = 0.75  # the longest correction worth trying, as a share of the step
_GROW = 0.1  # the model's relative error that a grown radius is meant for
_BOLD = 1e-3  # A step that gains this share of the loss must keep each parameter's effect.
_POOR, _GOOD = 0.25, 0.75  # ratios of the actual fall to the predicted one


class _State(NamedTuple):
    local: Quadratic
    roots: Array  # of the curvature's diagonal
    radius: Array
    bend: Array  # what the next trial adds to its step
    miss: Array  # that of the trial which asked for the bend
    is_noisy: Array  # whether a whole Newton step has failed by rounding alone


class _Memory(NamedTuple):
    radius: Array  # zero before the first step
    noisy_rank: Array  # the resolved directions if the state was noisy, and otherwise -1


class _Verdict(NamedTuple):
    ratio: Array  # of the actual fall to the predicted one, or what stands in for it
    radius: Array  # This and the next three are those of the next `_State`.
    bend: Array
    miss: Array
    is_noisy: Array
    is_steady: Array  # whether the step was Newton's whole one, and the matrix held over it


def _unbent(like: Array) -> tuple[Array, Array]:
    return xp.zeros_like(like), tree.scalar(xp.inf, like)


class TrustRegion(abc.ABC):
    is_fine = has_matrix = True
    cost: Counts

    def __init__(self, model: Model):
        self.model, self.eps, self.weak_columns = model, model.facts.eps, model.size
        self._diagonalize = lazy.shared_if_traced(self._diagonalized)
        self.evaluate = lazy.shared_if_traced(self._evaluate)

    @abc.abstractmethod
    def _evaluate(self, point: Array) -> Place: ...

    @abc.abstractmethod
    def _scales(self, place: Place, old: Array | None) -> tuple[Array, Array]:
        """The roots of the curvature's diagonal, and D."""

    @abc.abstractmethod
    def _diagonalized(self, place: Place, scale: Array, free: Array | None) -> Quadratic: ...

    @abc.abstractmethod
    def _pull(self, place: Place, local: Quadratic) -> Array:
        """The gradient that the model expects after its Newton step."""

    @abc.abstractmethod
    def _errors(self, place: Place, trial: Place, local: Quadratic, z: Array) -> tuple:
        """As slopes: what the model missed of the trial, what it leaves out on purpose, and the
        part of both that the change in its matrix explains."""

    def _local(self, place: Place, scale: Array, holds_idle: Any = False) -> Quadratic:
        """An entry leaves its bound if it is pulled inwards once the others have settled."""
        if self.model.box is None:
            return self._diagonalized(place, scale, None)
        inside = method.free_entries(self.model, place.point, place.gradient, True)
        local = self._diagonalize(place, scale, inside)
        free = method.free_entries(self.model, place.point, self._pull(place, local), holds_idle)
        is_other = xp.any(free != inside)
        return lazy.when(is_other, lambda: self._diagonalize(place, scale, free), local)

    def init(self, point: Array) -> _Memory:
        return _Memory(tree.scalar(0, point), xp.int32(-1))

    def memory(self, state: _State) -> _Memory:
        rank = xp.where(state.is_noisy, state.local.resolved.sum(), -1)
        return _Memory(state.radius, xp.int32(rank))

    def start(self, place: Place, memory: _Memory, has_leapt: Array, holds_idle: Array) -> _State:
        """The scale is fresh, so that an old one cannot hide a direction from an examination."""
        roots, scale = self._scales(place, None)
        local = self._local(place, scale, holds_idle)
        is_first = has_leapt | ~(memory.radius > 0)
        radius = lazy.when(is_first, lambda: self._first_radius(place, local), memory.radius)
        is_noisy = ~has_leapt & (memory.noisy_rank == local.resolved.sum())
        return _State(local, roots, radius, *_unbent(scale), is_noisy)

    def _first_radius(self, place: Place, local: Quadratic) -> Array:
        return tree.norm(local.solve(local.slopes, _FIRST_DAMPING))

    def _within_bounds(self, place: Place, local: Quadratic, z: Array, shift: Array) -> Array:
        if (box := self.model.box) is None:
            return z
        assert local.free is not None
        room = Box(*(only(local.free, local.scale * (side - place.point)) for side in box))

        def descended() -> Array:
            stiffness = xp.where(local.steep, local.stiffness, xp.max(local.stiffness))
            least = tree.eps(z) * xp.max(stiffness)
            matrix = matmul(local.basis * (stiffness + shift + least)[None, :], local.basis.T)

            def on_face(free: Array, slope: Array, _: None) -> tuple[Array, None]:
                return -xp.linalg.solve(dense.restricted(matrix, free), slope), None

            slope = matmul(local.basis, xp.where(local.steep, local.slopes, 0.0))
            return faces.descend(room, slope, functools.partial(matmul, matrix), on_face).step

        return lazy.when(xp.any((z < room.lower) | (z > room.upper)), descended, z)

    def _verdict(
        self, place: Place, trial: Place, state: _State, z: Array, shift: Array, ratio: Array
    ) -> _Verdict:
        """From what the gradient shows, given the loss's ratio, or NaN for an unsound trial."""
        local, length, is_sound = state.local, tree.norm(z), ~xp.isnan(ratio)
        predicted, actual = local.fall(z), self._fall(place, trial)
        errors = self._errors(place, trial, local, z)
        bend, ignored, explained = (local.solve(slopes, shift) for slopes in errors)
        off = z + bend - local.scale * (trial.point - place.point)
        strain, miss, whole = (tree.norm(x) / length for x in (bend, off, off + ignored))
        # With a steady matrix, nothing but rounding keeps a Newton step from shrinking the next.
        is_steady = (shift == 0) & (tree.norm(explained) <= 0.1 * length) & is_sound
        is_noisy = is_steady & (whole > 0.5)
        is_hidden = xp.maximum(predicted, -actual) <= method.slack(self.eps, place, state.roots)
        ratio = xp.where(is_hidden & (whole <= 0.5), xp.maximum(ratio, 1 - whole), ratio)
        ratio = xp.where(is_sound, ratio, -1.0)
        bends = (ratio < _POOR) & (strain <= _BEND) & (miss < 0.7 * state.miss) & ~is_noisy
        bends &= 2 * matmul(off, local.times(off)) > predicted - actual  # or it could not mend much
        growth = xp.clip(_GROW / xp.maximum(strain, xp.abs(1 - ratio)), 2.0, 1e3)
        radius = xp.where(ratio >= _GOOD, xp.fmax(state.radius, growth * length), state.radius)
        shrunk = length * xp.where(strain <= 5, xp.clip(0.5 / strain, 0.25, 0.5), 0.1)
        radius = xp.where((ratio < _POOR) & ~bends, shrunk, radius)
        bend, miss = tree.select(bends, (bend, miss), _unbent(z))
        return _Verdict(ratio, radius, bend, miss, is_noisy, is_steady)

    def step(self, place: Place, state: _State, goal: Goal, fall: Array) -> Step:
        local, model = state.local, self.model
        slopes = xp.where(local.steep, local.slopes, 0.0)
        shift = spectrum.shift_for(slopes, local.stiffness, state.radius)
        z = self._within_bounds(place, local, local.solve(slopes, shift), shift)
        point = model.moved(place.point, (z + state.bend) / local.scale)
        trial = method.landed(model, self.evaluate, point, place.point)

        predicted, actual = local.fall(z), self._fall(place, trial)
        noise = method.rounding(self.eps, place, state.roots)
        ratio = xp.where(actual > noise, actual / predicted, -1.0)
        is_sound = method.is_finite(trial) & xp.isfinite(ratio)
        roots, scale = self._scales(trial, local.scale)
        is_bold = ~(predicted < _BOLD * place.value)
        keeps = functools.partial(self._keeps_effects, place, trial, state.roots, roots)
        is_sound = lazy.when(is_sound & is_bold, keeps, is_sound)
        grown = xp.maximum(state.radius, 2 * tree.norm(z))
        plain = _Verdict(ratio, grown, *_unbent(z), xp.array(False), xp.array(False))

        def examined() -> _Verdict:
            return self._verdict(place, trial, state, z, shift, xp.where(is_sound, ratio, xp.nan))

        verdict = lazy.when(~is_sound | (ratio < _GOOD) | (shift > 0), examined, plain)
        ratio, is_taken = verdict.ratio, (verdict.ratio > 0) & xp.isinf(verdict.miss)

        def moved_on() -> tuple[Place, Quadratic, Array]:
            return trial, self._local(trial, scale), roots

        place, new, roots = lazy.when(is_taken, moved_on, (place, local, state.roots))
        gained = xp.where(is_taken, xp.where(actual > noise, actual, predicted), 0.0)
        newton, gain = new.solve(new.slopes), new.gain
        # A factorization's rounding shows only in the next one, and can lead round in a circle.
        circles = verdict.is_steady & (actual <= noise) & (matmul(newton, z) < -0.5 * matmul(z, z))
        state = _State(new, roots, *verdict[1:4], xp.where(is_taken, circles, verdict.is_noisy))
        is_met = goal.is_met(newton / new.scale, gain, place, fall + gained, True)
        is_progress = (predicted > noise) | (gained > xp.maximum(0.01 * gain, 1e-16 * fall))
        is_settled = is_met | state.is_noisy
        return Step(place, state, gained, is_progress, is_settled, self.cost, ratio > _POOR)

    def _keeps_effects(self, place: Place, trial: Place, old: Array, new: Array) -> Array:
        return xp.array(True)

    def _fall(self, place: Place, trial: Place) -> Array:
        return place.value - trial.value


def estimate_from(state: _State, found: Quadratic, error: float) -> Estimate:
    """`found` has the true curvature along directions of any length, and the state the method's."""
    found, local, free = found._replace(steep=found.resolved), state.local, state.local.free
    curvatures = xp.where(found.resolved, found.curvatures, 0.0)
    lowest, least = xp.argmin(curvatures), error**0.5 * xp.max(xp.abs(local.curvatures))
    way = only(free, xp.where(curvatures[lowest] < 0, found.basis[:, lowest], 0.0))
    drift = only(free, matmul(found.basis, xp.where(found.resolved, 0.0, found.slopes)))
    is_weak = (xp.abs(local.curvatures) <= least)[None, :] & (free is None or free[:, None])
    return Estimate(
        step=found.solve(found.slopes) / local.scale,
        gain=found.gain,
        drift=tree.normalize(drift)[0],
        downhill=way / local.scale,
        is_saddle=curvatures[lowest] < -least * matmul(way, way),
        roots=state.roots if free is None else xp.where(free, state.roots, xp.inf),
        scale=local.scale,
        weak=xp.where(is_weak, local.basis, 0.0),
        is_final=state.is_noisy,
    )
