"""What the true Hessian says of a point, from its products alone."""

from collections.abc import Callable

from jax import Array

from krylax._src.core import tree
from krylax._src.core.arrays import xp
from krylax._src.core.status import Counts, Status
from krylax._src.core.tree import Operator, matmul
from krylax._src.linalg import cg, scaled, spectrum
from krylax._src.model.model import Model
from krylax._src.objectives import products
from krylax._src.steps import method
from krylax._src.steps.method import Estimate, Place, only

_SHARE = 8  # Each of the two solves may spend one product for this many passes of the run,
_FEWEST, _MOST_FREE, _FREE_ENTRIES = 20, 300, 2**19  # or what takes next to no time.
_ACCURACY = 0.01  # of a solve


def _budget(model: Model, counts: Counts) -> Array:
    least = min(max(_FREE_ENTRIES // model.size, _FEWEST), _MOST_FREE)
    return xp.maximum((counts.gradients + counts.products) // _SHARE, least)


def _balanced(product: Operator, free: Array | None, scale: Array, shift: float) -> Operator:
    """`z -> (D⁻¹HD⁻¹ + μI)z` in the free entries."""
    return lambda z: only(free, product(z / scale)) / scale + shift * z


def with_lowest(
    model: Model, place: Place, known: Estimate, counts: Counts, inverse: Operator | None = None
) -> Estimate:
    """Adds any negative curvature. CG on a random vector meets it as soon as Lanczos would."""
    free, shift = xp.isfinite(known.roots), spectrum.resolution(model.hessian_error, model.size)
    operator = _balanced(model.hessian(place.point), free, known.scale, shift)  # type: ignore[arg-type]
    solved, _ = cg.solve(
        operator,
        only(free, scaled.probe(1, place.point)),
        max_iterations=_budget(model, counts),
        rtol=_ACCURACY / model.size**0.5,
        preconditioner=inverse,
    )
    way = tree.normalize(solved.direction)[0]
    curvature = solved.rayleigh if inverse is None else matmul(way, operator(way))
    is_negative = (solved.status == Status.NEGATIVE_CURVATURE) & (curvature < 0)
    return known._replace(
        downhill=xp.where(is_negative, way / known.scale, 0 * way),
        is_saddle=is_negative & (curvature < -(model.hessian_error**0.5)),
        products=known.products + solved.iterations,
    )


def estimate(
    model: Model,
    place: Place,
    counts: Counts,
    holds_idle: Array,
    inverse_for: Callable[..., Operator] | None = None,
) -> Estimate:
    """`inverse_for(D, free=free)` gives something close to the inverse of D⁻¹HD⁻¹."""
    free = method.free_entries(model, place.point, place.gradient, holds_idle)
    product = model.hessian(place.point)
    scale, roots, spent = scaled.equilibrated(products.on_face(product, free), place.point)
    inverse = inverse_for and inverse_for(scale, free=free)
    slope = only(free, place.gradient) / scale
    # A residual below the gradient's own rounding would send CG along the redundant directions.
    noise = _ACCURACY * model.facts.eps * tree.norm(roots * place.point)
    solved, _ = cg.solve(
        _balanced(product, free, scale, model.hessian_error),
        -slope,
        max_iterations=_budget(model, counts),
        rtol=xp.maximum(_ACCURACY**2, tree.divide(noise, tree.norm(slope))),
        preconditioner=inverse,
    )
    is_flat = solved.status == Status.NEGATIVE_CURVATURE
    known = Estimate(
        step=solved.x / scale,
        gain=xp.where(solved.status == Status.NONFINITE, xp.nan, solved.decrease),
        drift=xp.where(is_flat, tree.normalize(solved.direction)[0], 0 * slope),
        downhill=0 * slope,
        is_saddle=xp.array(False),
        roots=roots if free is None else xp.where(free, roots, xp.inf),
        scale=scale,
        weak=None,
        products=spent + solved.iterations,
    )
    return with_lowest(model, place, known, counts, inverse)
