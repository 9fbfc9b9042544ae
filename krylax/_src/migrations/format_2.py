"""The states of `whitened_descent` and `scale_by_whitening` in format 2, which padded no stack.

Pickles name these classes. The factors show each stack's shape, so no `layout=` need be known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src.core import tree
from krylax._src.core.tree import PyTree
from krylax._src.whitened import caps, descent, direction, kronecker, rates, sides, units
from krylax._src.whitened.layouts import Kind, View
from krylax._src.whitened.matrices import Stacks

_NEVER_A_LEAP = 1e30  # as a layer's last size, so that its first one is kept


def _view(pair: kronecker.Pair) -> View:
    """Scalars have no factor to show their number, but they all share one stack."""
    shapes = [(1, 1) if side is None else jax.tree.leaves(side)[0].shape for side in pair]
    is_kernel = any(isinstance(side, sides.Full | sides.Long) for side in pair)
    return View(max(shapes[0][0], shapes[1][0]), Kind(shapes[0][1], shapes[1][1], is_kernel))


def _groups(factors: list[kronecker.Pair]) -> list[list[int]]:
    """For each of today's stacks, the old ones that it holds."""
    host_of = direction.hosts(views := list(map(_view, factors)))
    hosts = [host_of[view.kind] for view in views]
    return [[i for i, host in enumerate(hosts) if host == own] for own in dict.fromkeys(hosts)]


def _padded_and_joined(like: Array, *stacks: Array) -> Array:
    def padded(stack: Array) -> Array:
        margins = np.subtract(like.shape, stack.shape)[1:]
        return jnp.pad(stack, [(0, 0), *((0, margin) for margin in margins)])

    return jnp.concatenate(list(map(padded, stacks))).astype(like.dtype)


class Whitening(NamedTuple):
    running_sum: PyTree
    usual: Array
    pending: Array
    factors: list[kronecker.Pair]

    def upgraded(self, blank: direction.Whitening) -> direction.Whitening:
        """The next gradient shows the usual sizes again."""
        pairs = [
            jax.tree.map(_padded_and_joined, like, *(self.factors[i] for i in group))
            for like, group in zip(blank.pairs, _groups(self.factors), strict=True)
        ]
        running_sum = tree.cast_like(self.running_sum, blank.running_sum)
        return direction.Whitening(running_sum, blank.usual, pairs)


class Pacing(NamedTuple):
    rates: Array
    last_step: list[Array]
    own_slopes: Array
    recent_fall: Array
    fall: Array
    cap: Array
    curvature: Array


def age_at_the_same_floor(age: Array) -> Array:
    """Format 2's floor rose for 300 steps and then fell fast. A resumed run must not leap."""
    t = jnp.asarray(age, jnp.float32)
    share = 0.06 * jnp.minimum(t / 300, (1 + jnp.maximum(t - 300, 0) / 8) ** -0.5) / rates.FLOOR
    # The rising floor, solved for its age.
    half = 0.5 * (rates.WARM_UP * share) ** 2 / rates.HORIZON
    rising = jnp.minimum(half + jnp.hypot(half, rates.WARM_UP * share), rates.WARM_UP)
    falling = jnp.clip(rates.HORIZON * (share**-2 - 1), rates.WARM_UP, 2**30)
    return jnp.ceil(jnp.where(t < 300, rising, falling)).astype(jnp.int32)


class DescentMemory(NamedTuple):
    steps: Array
    whitening: Whitening
    first_units: Array
    pacing: Pacing

    def upgraded(
        self, blank: descent.DescentMemory, _: Stacks | None = None
    ) -> descent.DescentMemory:
        ends = np.cumsum([len(stack) for stack in self.pacing.last_step])
        layers = np.split(np.arange(ends[-1]), ends)
        order = np.concatenate([layers[i] for g in _groups(self.whitening.factors) for i in g])
        first, whitening = self.first_units[order], self.whitening.upgraded(blank.whitening)
        memory = blank._replace(
            steps=age_at_the_same_floor(self.steps),
            whitening=whitening._replace(usual=self.whitening.usual[order]),
            sizes=units.Sizes(first, jnp.where(first > 0, _NEVER_A_LEAP, 0)),
            feedback=blank.feedback._replace(rates=self.pacing.rates[order]),
            cap=caps.Cap(*self.pacing[3:]),
        )
        return tree.cast_like(memory, blank)
