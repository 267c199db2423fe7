"""The linear solver for a residual function."""

from ..._derivatives.implicit import Implicit
from ..._linear.cg import CG
from ..._linear.cholesky import Cholesky, PlainCholesky
from ..._linear.dual import DualCholesky
from ..._linear.qr import QR
from ..._linear.system import LinearSolver
from ..._methods.lm import LM, has_default_rule
from ..._problem.examples import ExampleResidual
from ..._problem.residual import Residual
from ..._tracing.pattern import Effort
from ..options import Options

# Beyond these sizes a dense Jacobian costs more than the CG iterations that it saves.
_ALWAYS_DENSE_UNKNOWNS = 32
MOST_DENSE_UNKNOWNS = 512
MOST_DENSE_ENTRIES = 2**24
# Examples give a Jacobian for the price of a gradient, and a network's is too ill-conditioned for
# CG. So there the limits are those of the matrix to factorise.
_MOST_FACTORISED_ROWS, _MOST_ENTRIES_FROM_EXAMPLES = 8192, 2**26
_MOST_UNKNOWNS_IN_HESSIAN = 4096
# For a plain function, each row of JJᵀ costs as much as an iteration of CG. This bounds m²n.
_MOST_DUAL_WORK = 2**33
# Each colour of a sparse Jacobian costs a product, and a row of memory.
MOST_COLOURS = 128
# A solver that stores no Jacobian was chosen to save memory, so only a small one is formed for it.
MOST_CHECKED_DENSELY = 64


def function_solver(residual: Residual, n: int, options: Options) -> LinearSolver:
    """The default for a residual function."""
    method = options.projection or options.method
    m, has_examples = sum(residual.sizes), isinstance(residual, ExampleResidual)
    is_wide = n > max(m, MOST_CHECKED_DENSELY) and residual.modes.reverse
    is_in_budget = m <= _MOST_FACTORISED_ROWS and (has_examples or m * m * n <= _MOST_DUAL_WORK)
    if is_wide and is_in_budget and isinstance(method, LM):
        return DualCholesky()
    if not can_be_dense(residual, n):
        is_in_reach = n <= _MOST_UNKNOWNS_IN_HESSIAN and m * n <= _MOST_ENTRIES_FROM_EXAMPLES
        return Cholesky() if has_examples and is_in_reach else CG(options.preconditioner)
    if isinstance(method, LM) and method.geodesic:  # Its valleys are ill-conditioned.
        return QR()
    return Cholesky()


def looks_for_sparsity(options: Options, n: int, m: int) -> bool:
    """Whether a plain function might get CG by default, and a factorisation if that is slow.

    The papers' methods need CG as it is, and unknowns of one scale are seldom ill-conditioned.
    """
    method = options.method
    is_default = has_default_rule(method) and method.scale
    is_default &= options.linear_solver is None and isinstance(options.adjoint, Implicit)
    return is_default and MOST_DENSE_UNKNOWNS < n and (n <= m or m * m * n > _MOST_DUAL_WORK)


def search_effort(n: int) -> Effort:
    """A search that nobody asked for must take little time beside the compilation."""
    return Effort(mean_size=48, operations=5000, entries=2e7 + 300 * n)


def can_be_dense(residual: Residual, n: int) -> bool:
    if n <= _ALWAYS_DENSE_UNKNOWNS:
        return True
    if n <= MOST_DENSE_UNKNOWNS and n * sum(residual.sizes) <= MOST_DENSE_ENTRIES:
        return True
    return not residual.modes.reverse  # CG needs products with Jᵀ.


def training_solver(residual: Residual, n: int) -> LinearSolver:
    """The optimiser factorises the smaller of JᵀJ and JJᵀ. The second needs reverse mode."""
    return DualCholesky() if sum(residual.sizes) < n and residual.modes.reverse else PlainCholesky()


def has_dense_hessian(solver: LinearSolver, n: int) -> bool:
    """Whether an implicit derivative forms the Hessian."""
    able = solver._abilities()
    return able.reveals_rank or (able.is_dual and n <= _MOST_UNKNOWNS_IN_HESSIAN)
