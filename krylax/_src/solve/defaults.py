"""The optimizer that `minimize` picks when it is given none."""

import optax

from krylax._src import tree
from krylax._src.curvature.parameters import has_few_parameters
from krylax._src.curvature.problem import Problem
from krylax._src.least_squares import forms
from krylax._src.optimizers.krylov_dogleg import krylov_dogleg
from krylax._src.optimizers.levenberg_marquardt import levenberg_marquardt
from krylax._src.optimizers.newton import newton

_MOST_FOR_NEWTON = 100


def stops_at_saddles(problem: Problem) -> bool:
    """Whether the choice needs help there, or bounds can make a minimum look like one.

    `krylov_dogleg` sees negative curvature only where the gradient has a part in it.
    """
    is_large = tree.size(problem.space.point) > _MOST_FOR_NEWTON
    return problem.space.box is not None or (problem.has_plain_term and is_large)


def pick(problem: Problem) -> optax.GradientTransformation:
    point = problem.space.point
    if problem.is_least_squares:
        if forms.suits_exact_solve(problem):
            return levenberg_marquardt("qr" if has_few_parameters(point) else "cholesky")
        if size := forms.default_sketch_size(problem):
            return levenberg_marquardt(sketch_size=size)
    if not problem.has_plain_term:
        return krylov_dogleg()
    if tree.size(point) <= _MOST_FOR_NEWTON:
        return newton(trust_region=True)
    # Each restart of CG throws away what it has learned of an ill-conditioned Hessian.
    return krylov_dogleg(max_iterations=min(2 * tree.size(point), 10_000))
