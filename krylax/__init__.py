"""Second-order optimizers for JAX that drop into an optax loop."""

from krylax import diagnostics, linalg, papers, preconditioners, states
from krylax._src.analysis.check import CheckReport, Finding, check
from krylax._src.analysis.covariance import covariance, report, standard_errors
from krylax._src.analysis.curve_fit import CurveFit, curve_fit
from krylax._src.analysis.fitting import minimize, root
from krylax._src.analysis.tables import FitReport
from krylax._src.backend import fast_convolutions
from krylax._src.core.status import Info, Status, info
from krylax._src.methods.adaptive_krylov import adaptive_krylov
from krylax._src.methods.conjugate_direction import conjugate_direction
from krylax._src.methods.conjugate_gradient import conjugate_gradient
from krylax._src.methods.control.batch_size import BatchSizeController, BatchSizeState, Rebatcher
from krylax._src.methods.direct_dogleg import direct_dogleg
from krylax._src.methods.hessian_free import hessian_free
from krylax._src.methods.krylov_dogleg import krylov_dogleg
from krylax._src.methods.krylov_subspace import krylov_subspace, steepest_descent
from krylax._src.methods.levenberg_marquardt import levenberg_marquardt
from krylax._src.methods.meta_descent import stochastic_meta_descent
from krylax._src.methods.newton import newton
from krylax._src.methods.newton_lbfgs import newton_lbfgs
from krylax._src.methods.preconditioned_sgd import (
    estimation_due,
    preconditioned_sgd,
    scale_by_inferred_preconditioner,
)
from krylax._src.migrations import old_paths as _old_paths
from krylax._src.migrations.upgrade import upgrade_state
from krylax._src.minimize.collocation import Collocation, collocate
from krylax._src.minimize.result import Result
from krylax._src.model.sparsity import sparsity
from krylax._src.objectives.constraints import Constraint
from krylax._src.objectives.losses import Composite, LeastSquares
from krylax._src.objectives.operators import curvature
from krylax._src.objectives.reweighting import balanced, resample
from krylax._src.objectives.sums import Sum
from krylax._src.whitened.descent import step_sizes, whitened_descent
from krylax._src.whitened.direction import scale_by_whitening

_old_paths.register(vars(states))

__version__ = "0.1.0"

__all__ = [
    "BatchSizeController",
    "BatchSizeState",
    "CheckReport",
    "Collocation",
    "Composite",
    "Constraint",
    "CurveFit",
    "Finding",
    "FitReport",
    "Info",
    "LeastSquares",
    "Rebatcher",
    "Result",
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
    "curve_fit",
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
    "papers",
    "preconditioned_sgd",
    "preconditioners",
    "report",
    "resample",
    "root",
    "scale_by_inferred_preconditioner",
    "scale_by_whitening",
    "sparsity",
    "standard_errors",
    "steepest_descent",
    "step_sizes",
    "stochastic_meta_descent",
    "upgrade_state",
    "whitened_descent",
]
