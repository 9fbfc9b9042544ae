"""A cap on every rate, from the curvature uᵀCu of the loss along the step u at a rate of one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src.core import lazy, tree
from krylax._src.core.tree import PyTree
from krylax._src.objectives.local_model import LocalModel

NO_CAP = 1.0  # A cap this high stands for none.
_OVERSHOOT = 1.5  # times the way to a line minimum; at 2 a run on one batch would not converge
_SHARE = 0.15  # of the loss's fall, which the curvature may take back in one step
_CHANGE = 3  # the most by which one measurement may differ from the cap, as a factor


class Cap(NamedTuple):
    recent_fall: Array  # of the loss since it last rose, as far as the slopes show it
    fall: Array  # the largest that this has been
    most: Array  # that any rate may be
    curvature: Array  # at the last measurement, or zero

    def held(self, rates: Array) -> Array:
        return jnp.where(self.most < NO_CAP, jnp.minimum(rates, self.most), rates)

    def fallen(self, fall: Array) -> "Cap":
        recent = jnp.maximum(self.recent_fall + fall, 0)
        return self._replace(recent_fall=recent, fall=jnp.maximum(self.fall, recent))


def measured(old: Cap, slope: Array, curvature: Array, is_settling: Array) -> Cap:
    """½ r² uᵀCu = 15% of the fall, or at first of what a line search would gain.

    Negative curvature takes nothing back, and a cap there would hold a model at its saddle.
    """
    is_finite, curvature = jnp.isfinite(slope + curvature), jnp.maximum(curvature, 0)
    line_minimum = tree.divide(jnp.abs(slope), curvature, jnp.inf)
    affordable = jnp.sqrt(tree.divide(2 * old.fall, curvature, jnp.inf))
    new = jnp.minimum(_SHARE**0.5 * jnp.maximum(affordable, line_minimum), NO_CAP)
    smooth = old.most * jnp.sqrt(jnp.clip(new / old.most, 1 / _CHANGE, _CHANGE))
    renewed = old._replace(most=jnp.where(is_settling, new, smooth), curvature=curvature)
    return tree.select(is_finite & (new > 0), renewed, old)


def limit(loss: LocalModel, old: Cap, way: PyTree, due: Array, early: Array) -> tuple[Cap, Array]:
    """The cap, measured if that is due, and a limit that also stops just past a line minimum."""
    slope = -tree.dot(loss.gradient, way)
    cap = lazy.when(due, lambda: measured(old, slope, loss.quadratic_term(way), early), old)
    longest = tree.divide(_OVERSHOOT * jnp.maximum(slope, 0), cap.curvature, jnp.inf)
    return jax.lax.stop_gradient((cap, cap.held(longest)))
