"""Whether residuals are zero, to within their rounding."""

from typing import Any

from jax import Array

from krylax._src.core import lazy
from krylax._src.core.arrays import xp
from krylax._src.core.status import Status, first_status, is_success
from krylax._src.least_squares import sparse_jacobian
from krylax._src.linalg import scaled
from krylax._src.minimize.loop import Found
from krylax._src.model.model import Model
from krylax._src.steps import gauss_newton
from krylax._src.steps.method import LAST_DIGITS

_WOBBLES = 4  # A row's terms may cancel in one of them, but hardly in all.
_STRIDES = (2, 1, -1, -2)


def judged(model: Model, found: Found, tolerance: Any, has_jacobian: bool) -> Found:
    """Each residual must be within the tolerance, or within what rounding does to it.

    That is its change with the parameters' last digits, and its own roughness: a third difference,
    which sees the rounding of large terms that cancel, and no slope or curvature.
    """
    point, eps, box = found.point, model.facts.eps, model.box
    sizes = LAST_DIGITS * eps * (xp.abs(point) + eps ** (1 / 3) * xp.abs(point - model.start))

    def residuals(step: Array) -> Array:
        there = model.moved(point, step)
        if has_jacobian and not model.is_traced:  # That program is there already.
            return gauss_newton.linearized(model, there)[0]
        return model.compute(sparse_jacobian.flat_residuals, there)

    here = residuals(0 * point)
    misses = xp.abs(here) - tolerance * model.factor

    def wider(last: tuple[Array, Array]) -> tuple[Array, Array]:
        way = scaled.probe(last[0], point)
        strides = xp.asarray(_STRIDES, point.dtype)[:, None] * (eps**0.5 * point * way)[None, :]
        steps = xp.concatenate([(sizes * way)[None], strides])
        near, far, ahead, behind, back = lazy.map(residuals, steps)
        room = xp.inf if box is None else xp.minimum(point - box.lower, box.upper - point)
        is_inside = xp.all(xp.abs(strides[0]) <= room)
        rough = xp.where(is_inside, xp.abs(far - 2 * ahead + 2 * behind - back), 0 * far)
        return last[0] + 1, xp.fmax(last[1], xp.fmax(xp.abs(near - here), rough))

    def is_open(last: tuple[Array, Array]) -> Array:
        return (last[0] < _WOBBLES) & ~xp.all(misses <= last[1])

    count, allowed = lazy.while_loop(is_open, wider, (xp.int32(0), xp.zeros_like(here)))
    is_zero, status = xp.all(misses <= allowed), found.status
    is_there = (status != Status.DEGENERATE) & (status != Status.INVALID_BOUNDS)
    is_there |= xp.all(misses < 0)
    status = first_status(
        (is_zero & is_there, Status.OK), (is_success(status), Status.NO_ROOT), otherwise=status
    )
    return found._replace(status=status, counts=found.counts.plus(1 + 5 * count))
