"""Profile intervals. A parameter is held by equal bounds, so nothing more is compiled for it."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from krylax._src.core.arrays import xp
from krylax._src.core.status import Status
from krylax._src.minimize.loop import Tolerances
from krylax._src.minimize.solver import Solver
from krylax._src.model.model import Model
from krylax._src.objectives.box import Box

_ACCURACY = 1e-4  # of the rise's root
_MOST_FITS, _FURTHEST = 60, 1e12  # for one end; the second is in first steps
# The lowest loss is all that matters here, even if it is not attained.
_USABLE = (Status.OK, Status.DEGENERATE, Status.STALLED, Status.IMPRECISE)


def _end(height: Callable[[float], float], first: float, room: float) -> float:
    """The distance at which `height`, which is about distance / first, reaches one."""
    near, far, distance = (0.0, 0.0), (math.inf, math.nan), first
    for count in range(_MOST_FITS):
        distance = min(distance, room)
        found = height(distance)
        if math.isnan(found) or abs(found - 1) <= _ACCURACY:
            return distance / found
        last = near
        near, far = ((distance, found), far) if found < 1 else (near, (distance, found))
        if near[0] >= min(room, _FURTHEST * first):
            return room
        if far[0] - near[0] <= _ACCURACY * near[0]:
            return near[0]
        low, high = (last, near) if far[0] == math.inf else (near, far)
        slope = (high[1] - low[1]) / (high[0] - low[0])
        distance = low[0] + (1 - low[1]) / slope if slope > 0 else math.inf
        if far[0] == math.inf:
            distance = min(distance, 8 * near[0])
        elif count % 3 == 2 or not near[0] < distance < far[0]:  # The secant may creep.
            distance = (near[0] + far[0]) / 2
    return math.nan


class _Profile:
    """The lowest loss as one entry moves along `way`, in which it is 1 or -1."""

    def __init__(
        self, model: Model, box: Box, point: Any, entry: int, way: Any, rise: float, fall: Callable
    ):
        self._model, self._box, self._way, self._rise, self._fall = model, box, way, rise, fall
        self._is_held, self._known = np.arange(model.size) == entry, {0.0: point}

    def height(self, distance: float) -> float:
        """The root of the loss's rise, as a share of the one that is wanted."""
        nearest = min(self._known, key=lambda other: abs(other - distance))
        last, rise, held = self._known[nearest], self._rise, copy.copy(self._model)
        start: Any = held.moved(last, (distance - nearest) * self._way)
        held.box = Box(*(np.where(self._is_held, start, side) for side in self._box))
        fit = Solver().run(held, Tolerances(), start, rise)
        if fit.status == Status.NONFINITE:
            fit = Solver().run(held, Tolerances(), xp.where(self._is_held, start, last), rise)
        if fit.status in (Status.NONFINITE, Status.INFEASIBLE):  # beyond the loss's domain
            return math.inf
        self._known[distance], risen = fit.point, -self._fall(fit.point)
        if fit.status not in _USABLE and risen >= rise or risen < -0.01 * rise:
            return math.nan
        return math.sqrt(max(risen, 0) / rise)


def intervals(model: Model, point: Any, found: Any, sigmas: float, is_estimated: bool) -> Any:
    """If the noise `is_estimated`, Student's t stands in for `sigmas`, as in an F-test."""
    box = model.box or Box(np.full(model.size, -np.inf), np.full(model.size, np.inf))
    if is_estimated and found.spare > 0:
        sigmas = -scipy.special.stdtrit(found.spare, scipy.special.ndtr(-sigmas))
    if not np.isfinite(rise := 0.5 * (sigmas * found.noise) ** 2):
        return np.stack(box)
    errors, ends = np.where(np.isfinite(found.errors), found.errors, 0), np.stack(box)
    fall = Solver.fall_from(model, point)
    for entry, (side, sign) in itertools.product(range(model.size), enumerate((-1, 1))):
        # The other parameters start where the last fit and the covariance expect them.
        way = np.nan_to_num(found.correlations[entry] * errors / (errors[entry] or np.inf))
        way[entry] = 1
        profile = _Profile(model, box, point, entry, sign * way, rise, fall)
        first = sigmas * errors[entry] or 1e-3 * (abs(point[entry]) or 1)
        room = abs(box[side][entry] - point[entry])
        distance = _end(profile.height, first, room) if room and rise else 0
        if distance != room:
            ends[side, entry] = point[entry] + sign * distance
    return ends
