"""Linear algebra on pytrees that needs only the operator `v -> Av`."""

from krylax._src.linalg.inference import Posterior, infer_matrix
from krylax._src.linalg.lanczos import Tridiagonal, lanczos
from krylax._src.linalg.solvers import Solution, cg, truncated_cg

__all__ = ["Posterior", "Solution", "Tridiagonal", "cg", "infer_matrix", "lanczos", "truncated_cg"]
