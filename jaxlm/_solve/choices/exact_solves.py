"""The solver and the least damping for the finisher's exact solves."""

from typing import NamedTuple

from ..._linear.accurate import AccurateCG, WithExact
from ..._linear.cholesky import FormedCholesky
from ..._linear.dual import DualSVD
from ..._linear.system import LinearSolver
from ..._methods.lm import MarquardtScaledLM
from ..._methods.method import Method
from ..._problem.problem import Problem
from .function_solver import MOST_CHECKED_DENSELY, MOST_DENSE_ENTRIES

# At these limits on m²n and mn, the SVD of a wide Jacobian takes seconds and a few gigabytes.
_MOST_SVD_WORK, _MOST_SVD_ENTRIES = 2**33, 2**26
# A factorisation leaves CG only the directions that it lost to rounding.
_AFTER_FACTORISING = 100
# Damping below this many ε of the diagonal leaves an ill-conditioned matrix ill-conditioned.
_LIGHT_DAMPING = 300


class Exact(NamedTuple):
    """A solver that can also solve exactly, and the fields of `Stopping` that follow from it."""

    solver: LinearSolver
    least_damping: float
    is_dense: bool


def with_exact_solves(
    problem: Problem, method: Method, solver: LinearSolver, is_unrolled: bool
) -> Exact:
    n, m, eps = problem.start.size, sum(problem.residual.sizes), problem.eps
    able = solver._abilities()
    if able.reveals_rank:
        return Exact(solver, (4 * eps) ** 2, is_dense=True)
    if able.is_dual and m * m * n <= _MOST_SVD_WORK and m * n <= _MOST_SVD_ENTRIES:
        light = _LIGHT_DAMPING * max(n / m / 10, 1)  # The diagonal of JJᵀ is about n / m.
        return Exact(WithExact(solver, DualSVD(), light), eps**2, is_dense=False)
    if n <= MOST_CHECKED_DENSELY and m * n <= MOST_DENSE_ENTRIES:
        return Exact(WithExact(solver, FormedCholesky()), (4 * eps) ** 2, is_dense=True)
    if able.is_dual:
        solver = WithExact(solver, AccurateCG(solver, _AFTER_FACTORISING))
    elif not able.solves_exactly or (is_unrolled and not able.factorises_sparse):
        # Reverse mode through CG's own iterations would have to allow for the longest solve.
        solver = WithExact(solver, AccurateCG(solver))
    least = problem.tolerances
    is_bundle = isinstance(method, MarquardtScaledLM)
    return Exact(solver, least.bundle_damping if is_bundle else least.cg_damping, is_dense=False)
