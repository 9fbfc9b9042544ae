"""The diagonal of (JᵀJ)⁻¹ for a sparse J, by a solve for each entry that is wanted."""

import copy
import functools

import numpy as np
from jax import Array

from krylax._src import backend
from krylax._src.analysis.estimator import Estimator, Reweighted, scatter
from krylax._src.core import tree
from krylax._src.core.arrays import xp
from krylax._src.least_squares import sparse_jacobian
from krylax._src.least_squares.sparse.factor import NormalEquations
from krylax._src.least_squares.sparse_jacobian import (
    FLOOR,
    SparseFactor,
    factor_on_host,
)
from krylax._src.linalg import dense, scaled
from krylax._src.model import sparsity
from krylax._src.model.model import Model
from krylax._src.objectives import derivatives
from krylax._src.objectives.problem import Problem

_MOST_FOR_DENSE = 1000  # parameters, if there is a choice
_AT_ONCE = 64  # right-hand sides
_MOST_SHIFTED = 0.02  # the share of a variance that the shift μ may have taken


def _variances(
    shift: float,
    equations: NormalEquations,
    scale: np.ndarray,
    shifts: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """Those of Ã + μI, or infinity where μ matters; and last, the number of free directions."""
    solve, size = factor_on_host(equations, scale, shifts), len(scale)
    found, places = np.zeros(size + 1), np.flatnonzero(wanted)
    for begin in range(0, len(places), _AT_ONCE):
        own = places[begin : begin + _AT_ONCE]
        columns = solve((np.arange(size)[:, None] == own).astype(float))
        variances = columns[own, np.arange(len(own))]
        # The derivative of eᵀ(Ã + μI)⁻¹e by μ is -‖(Ã + μI)⁻¹e‖².
        is_lost = shift * np.sum(columns**2, axis=0) > _MOST_SHIFTED * variances
        found[own] = np.where(is_lost, np.inf, variances)
    # μ(Ã + μI)⁻¹ projects onto the free directions, so its trace counts them.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, _AT_ONCE))
    found[-1] = np.round(shift * np.sum(signs * solve(signs)) / _AT_ONCE)
    return found


def _gauss_newton(problem: Problem, point: Array, vector: Array) -> Array:
    forward, backward = sparse_jacobian.linearized(problem, point, Reweighted)
    return backward(forward(vector)) + derivatives.hessian(problem.penalty, point)(vector)


def _entries(problem: Problem, point: Array) -> tuple[Array, Array, Array]:
    structure = sparse_jacobian.analysed(problem.pattern)
    assert structure is not None
    return sparse_jacobian.entries(
        problem, point, structure, *sparse_jacobian.linearized(problem, point, Reweighted)
    )


def errors(
    model: Model,
    estimator: Estimator,
    point: Array,
    free: Array,
    wanted: np.ndarray,
    limit: int | None,
) -> Array | None:
    """None if the dense estimate is to be used. That resolves twice the digits."""
    facts, size, most = model.facts, model.size, limit or dense.MAX_MATRIX_SIZE
    is_cheap = max(facts.rows_at_once, size) * size <= most and (
        size <= _MOST_FOR_DENSE or facts.is_regularized
    )
    is_possible = (
        not estimator.sandwich
        and estimator.curvature in (None, "gauss_newton")
        and model.penalty is None
    )
    if is_cheap or not is_possible or (model.is_traced and not backend.can_call_back()):
        return None
    if not model.is_traced:
        model = copy.copy(model)
        model.start = point
        model.pattern = sparsity.look_for(model, only_here=True)
    if not sparse_jacobian.analysed(model.pattern, limit) or not (
        structure := sparse_jacobian.analysed(model.pattern)
    ):
        return None
    factor = SparseFactor(structure, *model.compute(_entries, point))
    scale, shift = dense.usable_scale(factor.norms), max(FLOOR, (10 * facts.eps) ** 2)
    given = scale, factor.shifts(scale, shift, free), (free & wanted).astype(scale.dtype)
    found = factor.on_host(functools.partial(_variances, shift), (size + 1,), *given)
    # The pattern may lack entries, and a regularizer may have some beside its diagonal.
    x = factor.inverse(scale, 1.0, None)(b := scaled.probe(0, point))
    miss = model.compute(_gauss_newton, point, x / scale) / scale + x - b
    is_sound = (tree.max_abs(miss) <= 10 * facts.eps ** (2 / 3)) & (
        model.box is None or model.box.is_valid
    )
    squares, seen = model.compute(scatter, point)
    noise = estimator.noise(model, squares, seen - xp.sum(free).astype(scale.dtype) + found[-1])
    unit = xp.sqrt(found[:-1]) / scale
    return xp.where(is_sound, xp.where(xp.isinf(unit) | (unit == 0), unit, noise * unit), xp.nan)
