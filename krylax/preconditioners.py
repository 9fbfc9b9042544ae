"""What `preconditioner=` takes, and the interface for writing your own."""

from krylax._src.linalg.preconditioners import (
    Curvature,
    Preconditioner,
    diagonal,
    jacobi,
    martens,
    nystrom,
)

__all__ = ["Curvature", "Preconditioner", "diagonal", "jacobi", "martens", "nystrom"]
