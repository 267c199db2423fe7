"""The form in which the Jacobian is computed and kept."""

from ..._linear.system import LinearSolver
from ..._problem.dense import Gram
from ..._problem.matrix_free import MatrixFree
from ..._problem.problem import Lineariser
from ..._problem.residual import Residual
from ..._sparse.blocks import Blocks
from ..._sparse.residual import SparseResidual
from .function_solver import MOST_DENSE_UNKNOWNS

# Building the columns one by one skips structural zeros but takes longer to compile, so it needs
# few columns, and many residuals to repay it.
_MOST_SEPARATE_COLUMNS = 64
MANY_RESIDUALS = 10_000


def jacobian_form(solver: LinearSolver, residual: Residual, n: int) -> Lineariser:
    """What the solver needs: JᵀJ, the R of J = QR, sparse blocks, or only products."""
    m, forward = sum(residual.sizes), _uses_forward_mode(residual, n)
    if (dense_form := solver._abilities().dense_form) is Gram:
        by_columns = n <= _MOST_SEPARATE_COLUMNS and m > MANY_RESIDUALS
        return Gram(forward=forward, by_columns=by_columns)
    if dense_form is not None:
        return dense_form(forward=forward)
    return Blocks() if isinstance(residual, SparseResidual) else MatrixFree()


def _uses_forward_mode(residual: Residual, n: int) -> bool:
    return residual.modes.forward and not (residual.modes.reverse and 2 * sum(residual.sizes) < n)


def stores_stencil_stages(n: int) -> bool:
    """Whether to rewrite the residual so that XLA on a CPU stores the stages of its stencils."""
    return n > MOST_DENSE_UNKNOWNS
