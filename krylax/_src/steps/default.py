"""Which method `minimize` uses unless it is given an optimizer."""

from typing import Any

from krylax._src import backend
from krylax._src.least_squares import sparse_jacobian
from krylax._src.linalg import dense
from krylax._src.model.model import Model
from krylax._src.steps.gauss_newton import GaussNewton
from krylax._src.steps.newton import Newton
from krylax._src.steps.quasi_newton import QuasiNewton
from krylax._src.steps.sparse_gauss_newton import SparseGaussNewton

_LARGEST_SIDE = 3000  # of a Jacobian, beyond which a factorization is rarely worth its time
_FEW, MOST_FOR_NEWTON = 16, 100  # parameters of a plain loss
_CHEAP_HESSIAN = 2**24  # numbers in all its products


def default_method(model: Model) -> Any:
    facts, size = model.facts, model.size
    if not facts.is_least_squares:
        is_cheap = size <= MOST_FOR_NEWTON and size * facts.activations <= _CHEAP_HESSIAN
        return Newton if size <= _FEW or is_cheap else QuasiNewton
    if sparse_jacobian.analysed(model.pattern) and (not model.is_traced or backend.can_call_back()):
        return SparseGaussNewton
    is_held = facts.count * size <= dense.MAX_MATRIX_SIZE and not facts.is_swept
    if is_held and not facts.is_regularized and min(facts.count, size) <= _LARGEST_SIDE:
        return GaussNewton
    is_summed = max(facts.rows_at_once, size) * size <= dense.MAX_MATRIX_SIZE
    return Newton if is_summed and size <= _LARGEST_SIDE else QuasiNewton
