"""Profile intervals. A parameter is held by equal bounds, so nothing more is compiled for it."""

import copy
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
        last, near, far = (
            near,
            *(((distance, found), far) if found < 1 else (near, (distance, found))),
        )
        if near[0] >= min(room, _FURTHEST * first):
            return room
        if far[0] - near[0] <= _ACCURACY * near[0]:
            return near[0]
        low, high = (last, near) if far[0] == math.inf else (near, far)
        slope = (high[1] - low[1]) / (high[0] - low[0])
        distance = low[0] + (1 - low[1]) / slope if slope > 0 else math.inf
        if far[0] == math.inf:
            distance = min(distance, 8 * near[0])
        elif (
            count % 3 == 2 or not near[0] < distance < far[0]
        ):  # The secant may creep from one side.
            distance = (near[0] + far[0]) / 2
    return math.nan


def intervals(model: Model, point: Any, found: Any, sigmas: float, is_estimated: bool) -> Any:
    """If the noise `is_estimated`, Student's t stands in for `sigmas`, as in an F-test."""
    box = model.box or Box(np.full(model.size, -np.inf), np.full(model.size, np.inf))
    if is_estimated and found.spare > 0:
        sigmas = -scipy.special.stdtrit(found.spare, scipy.special.ndtr(-sigmas))
    rise, solver, tolerances = 0.5 * (sigmas * found.noise) ** 2, Solver(), Tolerances()
    if not np.isfinite(rise):
        return np.stack(box)
    fall = solver.fall_from(model, point)
    errors, ends = np.where(np.isfinite(found.errors), found.errors, 0), np.stack([point, point])
    for entry, sign in ((entry, sign) for entry in range(model.size) for sign in (-1, 1)):
        is_it, known = np.arange(model.size) == entry, {0.0: point}
        # The other parameters start where the last fit and the covariance expect them.
        way = np.where(
            is_it, 1, np.nan_to_num(found.correlations[entry] * errors / (errors[entry] or np.inf))
        )

        def height(
            distance: float,
            sign: int = sign,
            is_it: Any = is_it,
            way: Any = way,
            known: dict = known,
        ) -> float:
            nearest = min(known, key=lambda other: abs(other - distance))
            start: Any = model.moved(known[nearest], sign * (distance - nearest) * way)
            held = copy.copy(model)
            held.box = Box(*(np.where(is_it, start, side) for side in box))
            fit = solver.run(held, tolerances, start, rise)
            if fit.status == Status.NONFINITE:
                fit = solver.run(held, tolerances, xp.where(is_it, start, known[nearest]), rise)
            if fit.status in (Status.NONFINITE, Status.INFEASIBLE):  # beyond the loss's domain
                return math.inf
            known[distance], risen = fit.point, -fall(fit.point)
            if fit.status not in _USABLE and risen >= rise or risen < -0.01 * rise:
                return math.nan
            return math.sqrt(max(risen, 0) / rise)

        first = sigmas * errors[entry] or 1e-3 * (abs(point[entry]) or 1)
        room = abs(box[sign > 0][entry] - point[entry])
        distance = _end(height, first, room) if room and rise else 0
        ends[int(sign > 0), entry] = (
            box[sign > 0][entry] if distance == room else point[entry] + sign * distance
        )
    return ends
