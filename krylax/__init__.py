"""Second-order optimizers for JAX that drop into an optax loop."""

from krylax import diagnostics, linalg, preconditioners
from krylax._src import moved as _moved
from krylax._src.backend import fast_convolutions
from krylax._src.collocation import Collocation, collocate
from krylax._src.control.batch_size import BatchSizeController, BatchSizeState, Rebatcher
from krylax._src.curvature.balancing import balanced
from krylax._src.curvature.objectives import Composite, LeastSquares
from krylax._src.curvature.operators import curvature
from krylax._src.curvature.resampling import resample
from krylax._src.curvature.sums import Sum
from krylax._src.inspect.check import CheckReport, Finding, check
from krylax._src.optimizers.adaptive_krylov import adaptive_krylov
from krylax._src.optimizers.conjugate_direction import conjugate_direction
from krylax._src.optimizers.conjugate_gradient import conjugate_gradient
from krylax._src.optimizers.direct_dogleg import direct_dogleg
from krylax._src.optimizers.hessian_free import hessian_free
from krylax._src.optimizers.krylov_dogleg import krylov_dogleg
from krylax._src.optimizers.krylov_subspace import krylov_subspace, steepest_descent
from krylax._src.optimizers.levenberg_marquardt import levenberg_marquardt
from krylax._src.optimizers.meta_descent import stochastic_meta_descent
from krylax._src.optimizers.newton import newton
from krylax._src.optimizers.newton_lbfgs import newton_lbfgs
from krylax._src.optimizers.preconditioned_sgd import (
    estimation_due,
    preconditioned_sgd,
    scale_by_inferred_preconditioner,
)
from krylax._src.optimizers.scale_by_whitening import scale_by_whitening
from krylax._src.optimizers.whitened_descent import whitened_descent
from krylax._src.solve.minimize import minimize
from krylax._src.solve.result import Result, ResultWithHistory
from krylax._src.solve.sparsity import sparsity
from krylax._src.status import Info, Status, info
from krylax._src.uncertainty.covariance import covariance, standard_errors
from krylax._src.uncertainty.report import FitReport, report
from krylax._src.upgrade import upgrade_state

_moved.register()

__version__ = "0.1.0"

__all__ = [
    "BatchSizeController",
    "BatchSizeState",
    "CheckReport",
    "Collocation",
    "Composite",
    "Finding",
    "FitReport",
    "Info",
    "LeastSquares",
    "Rebatcher",
    "Result",
    "ResultWithHistory",
    "Status",
    "Sum",
    "adaptive_krylov",
    "balanced",
    "check",
    "collocate",
    "conjugate_direction",
    "conjugate_gradient",
    "covariance",
    "curvature",
    "diagnostics",
    "direct_dogleg",
    "estimation_due",
    "fast_convolutions",
    "hessian_free",
    "info",
    "krylov_dogleg",
    "krylov_subspace",
    "levenberg_marquardt",
    "linalg",
    "minimize",
    "newton",
    "newton_lbfgs",
    "preconditioned_sgd",
    "preconditioners",
    "report",
    "resample",
    "scale_by_inferred_preconditioner",
    "scale_by_whitening",
    "sparsity",
    "standard_errors",
    "steepest_descent",
    "stochastic_meta_descent",
    "upgrade_state",
    "whitened_descent",
]
