"""How the error bars of a residual function are computed."""

from ..._linear.cg import CG
from ..._linear.cholesky import Cholesky
from ..._linear.system import LinearSolver
from ..._problem.residual import Residual
from ..options import Options
from .function_solver import can_be_dense, function_solver

# An SVD of this size takes about a minute.
_MOST_UNKNOWNS_IN_SVD, _MOST_ENTRIES_IN_SVD = 4096, 2**26


def has_dense_errors(residual: Residual, n: int) -> bool:
    return fits_svd(n, sum(residual.sizes)) or can_be_dense(residual, n)


def fits_svd(n: int, m: int) -> bool:
    return n <= _MOST_UNKNOWNS_IN_SVD and n * m <= _MOST_ENTRIES_IN_SVD


def errors_solver(residual: Residual, n: int, options: Options) -> LinearSolver:
    """For a function's samples and derived quantities. A direct solver stands for the SVD."""
    is_direct = not isinstance(function_solver(residual, n, options), CG)
    return Cholesky() if is_direct and has_dense_errors(residual, n) else CG(options.preconditioner)
