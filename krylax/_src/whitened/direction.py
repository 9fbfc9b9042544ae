"""The direction U of `whitened_descent`: clip, add momentum, whiten, even out, and mask."""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from krylax._src.core import lazy, sharding, tree, validation
from krylax._src.core.tree import PyTree
from krylax._src.objectives.parameters import ParameterSpace
from krylax._src.whitened import kronecker, layouts, newton_schulz, sides
from krylax._src.whitened.layouts import Kind, Layout, View
from krylax._src.whitened.matrices import Stacks, across

_CLIP = 2.0  # times a layer's usual gradient
_SIZE_SPEED = 0.05  # at which the usual gradient follows the new ones
SETTLING = 8  # first steps, in which estimates are replaced rather than averaged
_REFRESH_EVERY = 16  # steps, once the run has matured
_YOUTH = 16  # first steps, in which every gradient is accumulated
_SHORT, _LONGEST = 64, 1024  # a side that always gets a full factor, and the longest that can
_RANKS = (8, 16)  # the fewest and most strong directions worth tracking on a long side
_COMMON = 4  # layers of one shape, which keep their own stack, for devices to share out evenly
_FIRST_SPAN, _SPAN_GROWTH = 4, 0.1  # of the momentum, in steps; early gradients soon go stale
_SPENT = 1e-3  # of the usual gradient: momentum that no longer carries an entry


class Whitening(NamedTuple):
    running_sum: PyTree  # the momentum, in units of `usual`
    usual: Array  # the mean magnitude of each layer's gradient
    pairs: list[kronecker.Pair]


class Direction(NamedTuple):
    whitened: list[Array]  # with a root mean square of one in each layer that is awake
    gradient: list[Array]  # clipped, in units of `usual`
    awake: Array
    is_finite: Array
    shares: tuple[Array, Array]  # of the old momentum and of the gradient, for `summed`


def ranks(kind: Kind) -> tuple[int, int]:
    """A side that is much longer than the other would cost more than its factor gains."""

    def rank(size: int, other: int) -> int:
        if size <= max(_SHORT, min(2 * other, _LONGEST)):
            return size
        return min(other // 2, _RANKS[1]) if other // 2 >= _RANKS[0] else 0

    rows, columns, is_kernel = kind
    return (rank(rows, columns), rank(columns, rows)) if is_kernel else (0, 0)


def hosts(views: list[View]) -> dict[Kind, Kind]:
    """A matrix of a rare shape joins a slightly larger one that is whitened in the same way."""
    counts = collections.Counter(view.kind[:2] for view in views for _ in range(view.layers))

    def treatment(kind: Kind) -> tuple:
        each = zip(kind[:2], ranks(kind), strict=True)
        forms = [None if size == 1 else "full" if rank == size else rank for size, rank in each]
        return *forms, kind.rows <= kind.columns

    def fits(own: tuple, host: tuple) -> bool:
        is_near = all(n <= m <= n + min(24 + n // 4, 96) for n, m in zip(own, host, strict=True))
        return own == host or (is_near and max(counts[own], counts[host]) < _COMMON)

    found: dict[Kind, Kind] = {}
    for kind in sorted({v.kind for v in views if v.layers and min(v.kind[:2])}, reverse=True):
        alike = (host for host in found.values() if treatment(host) == treatment(kind))
        found[kind] = next((host for host in alike if fits(kind[:2], host[:2])), kind)
    return found


def stacks_of(point: PyTree, views: list[View]) -> Stacks:
    return Stacks(point, views, hosts(views))


def start(stacks: Stacks, point: PyTree) -> Whitening:
    dtype = tree.working_dtype(point)
    factors = stacks.spread(kronecker.init(stacks, dtype, list(map(ranks, stacks.kinds))))
    return Whitening(tree.zeros_like(point), stacks.zeros(dtype), factors)


def _clipped(found: Array, usual: Array, count: Array) -> tuple[Array, Array]:
    """What divides a gradient of the size `found`, and the next usual size."""
    usual = jnp.where(count < SETTLING, jnp.minimum(usual, found), usual)
    usual = jnp.where(usual > 0, usual, found)
    following = usual + _SIZE_SPEED * (jnp.minimum(found, _CLIP * usual) - usual)
    return jnp.maximum(usual, found / _CLIP), following


@jax.jit
def _added(old: Array, new: Array, kept: Array, weight: Array) -> Array:
    return kept * old + weight * jnp.where(weight > 0, new, 0)


def _learned(stacks: Stacks, old: list, sample: list, age: Array, is_finite: Array) -> list:
    """The factors. They change fast at first, and are renewed more often."""
    # Half of the steps, but with no period, in which a layer that is seldom awake could hide.
    is_due = is_finite & ((age < _YOUTH) | (jax.lax.population_count(age) % 2 == 0))
    seen = lazy.when(is_due, lambda: kronecker.accumulate(stacks, old, sample), old)
    # A quarter of the largest power of two that the age has reached.
    period = jnp.minimum(2 ** (29 - jax.lax.clz(age | _YOUTH)), _REFRESH_EVERY)
    is_due = is_finite & ((age % period == 0) | (age < period))
    return lazy.when(is_due, lambda: kronecker.refresh(seen), seen)


def _finished(pair: kronecker.Pair, whitened: Array, gradient: Array, ahead: Array) -> Array:
    """Evened out where that is cheap, and zero in each entry without a gradient.

    Whitening mixes the entries, so a pruned or masked one would otherwise come back to life.
    """
    moves = gradient != 0
    if all(isinstance(side, sides.Full) for side in pair):
        whitened = newton_schulz.evened(whitened)
    elif pair.is_table:  # The rows of a table that this batch has missed coast on.
        is_missed = across(jnp.abs(gradient)) == 0
        moves |= is_missed & (jnp.abs(ahead) > _SPENT)
    return jnp.where(moves, whitened, 0)


def advance(
    stacks: Stacks,
    old: Whitening,
    gradient: PyTree,
    count: Array,
    momentum: ArrayLike,
    is_usable: ArrayLike = True,
) -> tuple[Direction, Whitening]:
    """Takes in the gradient of step `count`. A layer without one keeps its state."""
    stacked = sharding.by_layer(stacks.gather(gradient))
    found = stacks.means(stacked, jnp.abs)
    is_finite = jnp.isfinite(jnp.sum(found)) & is_usable
    awake = is_finite & (found >= jnp.finfo(found.dtype).tiny)
    divisors, usual = _clipped(found, old.usual, count)
    weights = tree.divide(1.0, jnp.where(awake, divisors, 0))
    span = _FIRST_SPAN + _SPAN_GROWTH * tree.scalar(count, found)
    beta = jnp.minimum(tree.scalar(momentum, found), 1 - 1 / span)
    sample = stacks.scale(weights, stacked)
    before = sharding.by_layer(stacks.gather(old.running_sum))
    ahead = tree.add_scaled(tree.scale(1 + beta, sample), beta**2, before)

    pairs = _learned(stacks, old.pairs, sample, optax.safe_increment(count), is_finite)
    whitened = list(map(_finished, pairs, kronecker.whiten(pairs, ahead), sample, ahead))
    squares = stacks.means(whitened, jnp.square)
    moves = awake & (squares > 0)
    whitened = stacks.scale(jnp.where(moves, jnp.where(moves, squares, 1) ** -0.5, 0), whitened)
    shares = jnp.where(awake, beta, 1), weights
    new = old._replace(usual=jnp.where(awake, usual, old.usual), pairs=pairs)
    return Direction(whitened, sample, moves, is_finite, shares), new


def summed(stacks: Stacks, old: Whitening, gradient: PyTree, shares: tuple) -> Whitening:
    """M ← βM + G. It comes last, so that a cut of M costs no pass of its own."""
    new = jax.tree.map(_added, old.running_sum, gradient, *map(stacks.by_leaf, shares))
    return old._replace(running_sum=new)


class ScaleByWhiteningState(NamedTuple):
    count: Array  # type: ignore[assignment]
    whitening: Whitening


def scale_by_whitening(
    *, momentum: ArrayLike = 0.9, layout: Layout = None
) -> optax.GradientTransformation:
    """The direction of `whitened_descent` alone, for those who set their own rate.

    For each weight matrix with gradient G, clipped at twice its usual size:

        M ← βM + G,   β = min(`momentum`, 1 - 1 / (4 + t / 10)) at step t
        L ← 0.95 L + (GB)(GB)ᵀ,   R ← 0.95 R + (AG)ᵀ(AG)    at half of the steps
        A = L^(-1/2),             B = R^(-1/2)              at every 16th
        U = N(A (G + βM) B), zero where G is, and scaled to a root mean square of one

    N is one Newton-Schulz step towards the polar factor, if both A and B are full matrices.
    U has the gradient's sign, as in optax's other `scale_by_*`. It is zero for a layer with no
    gradient, and for all layers if any gradient is not finite. Their state then stays as it was.

    Args:
        momentum: The largest β.
        layout: As in `whitened_descent`.

    Examples:
        >>> import jax.numpy as jnp, krylax, optax
        >>> opt = optax.chain(krylax.scale_by_whitening(), optax.scale_by_learning_rate(0.01))
        >>> grads = jnp.array([[30.0, 0.0], [0.0, -10.0]])
        >>> updates, _ = opt.update(grads, opt.init(grads))
        >>> jnp.sign(jnp.diagonal(updates)).tolist()
        [-1.0, 1.0]
    """
    validation.in_range("momentum", momentum, 0, 0.999)
    layouts.check(layout)

    def init(params: PyTree) -> ScaleByWhiteningState:
        point = ParameterSpace(params, maskable=True).point
        stacks = stacks_of(point, layouts.stated(params, layout))
        return ScaleByWhiteningState(jnp.int32(0), start(stacks, point))

    def update(
        updates: PyTree, state: ScaleByWhiteningState, params: PyTree = None
    ) -> tuple[PyTree, ScaleByWhiteningState]:
        gradient, (count, old) = tree.widen(updates), jax.tree.map(jnp.asarray, state)
        views = layouts.stated(updates, layout)
        if hasattr(old, "upgraded"):  # It is from a pickle of an earlier format.
            old = old.upgraded(init(updates).whitening)

        def whitened(gradient: PyTree, old: Whitening, *numbers: Array) -> tuple[PyTree, Whitening]:
            found, new = advance(stacks := stacks_of(gradient, views), old, gradient, *numbers)
            new = summed(stacks, new, gradient, found.shares)
            return stacks.scatter(sharding.by_entry(found.whitened)), new

        given, following = (gradient, old, count, momentum), optax.safe_increment(count)
        scaled, new = sharding.automatically(whitened, *given, like=(gradient, old))
        return tree.cast_like(scaled, updates), ScaleByWhiteningState(following, new)

    return optax.GradientTransformation(init, update)
