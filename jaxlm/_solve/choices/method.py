"""The method's constants and extensions, and when it stops by default."""

from typing import Any

import equinox as eqx

from ..._linear.system import LinearSolver
from ..._methods.damping import GivenNielsen, Nielsen, QuickNielsen
from ..._methods.extrapolation import Extrapolation
from ..._methods.hybrid import HybridLM
from ..._methods.lm import LM, MarquardtScaledLM, has_default_rule
from ..._methods.method import Method
from ..._methods.scaling import MOST_SAFEGUARDED_UNKNOWNS
from ..._methods.watchdog import Watchdog
from ..._methods.zero_root import ZeroRoot
from ..._problem.problem import Problem
from ..._sparse.hessian import has_second_derivatives
from ..._sparse.residual import SparseResidual

# Gauss-Newton is quick on graphs of poses in space, whose Hessians are slow to compile.
_WIDEST_HESSIAN, _WIDEST_HESSIAN_IN_PLAIN_POSE_GRAPH = 24, 9
_MOST_SOLVED_FULLY = 1000
# Bolder first steps leave the start's basin more often than a trust region does.
_CAREFUL_DAMPING, _CAREFUL_FALL = 0.05, 0.2


def tuned_method(
    problem: Problem, method: Method, solver: LinearSolver, pose_graph: bool
) -> Method:
    """The method with its constants set for this problem."""
    if not has_default_rule(method):
        return method
    rule, is_default = method.damping, eqx.tree_equal(method, LM()) is True
    assert isinstance(rule, Nielsen)
    if problem.start.size <= MOST_SAFEGUARDED_UNKNOWNS:
        is_given = isinstance(rule, GivenNielsen) or not eqx.tree_equal(rule, Nielsen())
        first = rule.initial if is_given else _CAREFUL_DAMPING
        rule = QuickNielsen(initial=first, fastest=_CAREFUL_FALL, eta=rule.eta)
        return LM(rule, method.scale, method.geodesic)
    kind: Any = LM
    first_damping = 1e-14 if may_go_uphill(method, solver, pose_graph) else rule.initial
    if _may_use_newton(problem, method, solver, pose_graph):
        kind = HybridLM
    elif is_default and _is_bundle(problem, solver):
        kind, first_damping = MarquardtScaledLM, 1e-4  # Its start comes from a triangulation.
    # In a large problem a tenfold cut in the damping is nearly always too much for some part, and a
    # rejected step is expensive.
    rule = Nielsen(initial=first_damping, fastest=1 / 3, eta=rule.eta)
    return kind(rule, method.scale, method.geodesic)


def may_go_uphill(method: Method, solver: LinearSolver, pose_graph: bool) -> bool:
    """Closing a loop bends a long chain of poses. Gauss-Newton overshoots that bend and corrects
    it a step or two later, where a method that must always descend needs hundreds of steps."""
    return (
        pose_graph
        and solver._abilities().factorises_sparse
        and eqx.tree_equal(method, LM()) is True
    )


def extended_method(method: Method, goes_uphill: bool) -> Method:
    """The papers' methods take the papers' steps, and geodesic steps are already corrected."""
    if has_default_rule(method) and not method.geodesic:
        method = Extrapolation(method)
    return Watchdog(ZeroRoot(method)) if goes_uphill else ZeroRoot(method)


def _is_bundle(problem: Problem, solver: LinearSolver) -> bool:
    """Whether points are eliminated to leave several cameras. A global fit leaves single rows."""
    eliminated = solver._abilities().eliminates
    if eliminated is None or not isinstance(problem.residual, SparseResidual):
        return False
    return any(v.rows > 1 for v in problem.residual.indices.variables if v.name != eliminated)


def _may_use_newton(problem: Problem, method: LM, solver: LinearSolver, pose_graph: bool) -> bool:
    """The eliminating solvers work on J itself, and a wide term's Hessian costs many Jacobians."""
    residual = problem.residual
    if method.geodesic or not isinstance(residual, SparseResidual):
        return False
    if not solver._abilities().takes_hessian:
        return False
    indices = residual.indices
    widest = max(sum(indices.variables[slot].width for slot in slots) for slots in indices.slots)
    is_plain_graph = pose_graph and all(loss is None for loss in problem.losses)
    limit = _WIDEST_HESSIAN_IN_PLAIN_POSE_GRAPH if is_plain_graph else _WIDEST_HESSIAN
    return widest <= limit and has_second_derivatives(problem)


def default_ftol(problem: Problem, method: Method) -> float:
    """It is ε, except that some row of a large sparse problem always converges slowly.

    The variance of a residual is about 2/m of the cost, so the gain that is left there moves no
    combination of unknowns by a tenth of its standard error.
    """
    # The papers' methods gain little in each of many steps, and would be checked at every one.
    is_default_rule = has_default_rule(method)
    is_large = problem.start.size > _MOST_SOLVED_FULLY
    if not (isinstance(problem.residual, SparseResidual) and is_default_rule and is_large):
        return problem.eps
    return max(min(0.01 / sum(problem.residual.sizes), 1e-7), problem.eps)


def default_max_steps(method: Method) -> int:
    """The papers' damping rules converge slowly, and a user's own rule may."""
    return 10_000 if isinstance(method, LM) and not has_default_rule(method) else 1000
