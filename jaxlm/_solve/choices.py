"""Every choice of part that a solve makes for itself. The tables in docs/choosing.md and
docs/sparse.md say the same.

There are n unknowns and m residuals. A sparse problem has bandwidth b after renumbering.
"""

import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._derivatives.implicit import Implicit
from .._linear.accurate import AccurateCG, WithExact
from .._linear.cg import CG
from .._linear.cholesky import Cholesky, FormedCholesky, PlainCholesky
from .._linear.direct import Direct
from .._linear.dual import DualCholesky, DualSVD
from .._linear.qr import QR
from .._linear.system import LinearSolver
from .._methods.damping import Nielsen, QuickNielsen
from .._methods.extrapolation import Extrapolation
from .._methods.hybrid import HybridLM
from .._methods.lm import LM, MarquardtScaledLM
from .._methods.method import Method
from .._methods.scaling import MOST_SAFEGUARDED_UNKNOWNS
from .._methods.singular_scaling import SingularScalingLM
from .._methods.split import Split
from .._methods.watchdog import Watchdog
from .._methods.zero_root import ZeroRoot
from .._problem.dense import Dense, Gram, Triangular
from .._problem.examples import ExampleResidual
from .._problem.matrix_free import MatrixFree
from .._problem.problem import Lineariser, Problem, Residual
from .._sparse.banded import Banded, bandwidth
from .._sparse.blocks import Blocks
from .._sparse.dense_schur import DenseSchur
from .._sparse.direct import HostSolver
from .._sparse.fill import is_affordable
from .._sparse.fronts import MOST_FRONTAL_ENTRIES, FrontalAnalysis
from .._sparse.hessian import has_second_derivatives
from .._sparse.libraries import best_library
from .._sparse.multifrontal import Multifrontal
from .._sparse.residual import SparseResidual
from .._sparse.schur import Schur, independent_variables
from .._sparse.structure import Structure
from .._tracing.pattern import Effort
from .._transforms.ways import Lanes
from .options import Options

# The linear solver.

# Beyond these sizes a dense Jacobian costs more than the CG iterations that it saves.
_ALWAYS_DENSE_UNKNOWNS = 32
_MOST_DENSE_UNKNOWNS = 512
_MOST_DENSE_ENTRIES = 2**24
# Examples give a Jacobian for the price of a gradient, and a network's is too ill-conditioned for
# CG. So there the limits are those of the matrix to factorise.
_MOST_FACTORISED_ROWS, _MOST_ENTRIES_FROM_EXAMPLES = 8192, 2**26
_MOST_UNKNOWNS_IN_HESSIAN = 4096
# For a plain function, each row of JJᵀ costs as much as an iteration of CG. This bounds m²n.
_MOST_DUAL_WORK = 2**33
# Each colour of a sparse Jacobian costs a product, and a row of memory.
MOST_COLOURS = 128
# The most multiplications, nb², to spend on a banded factorisation. In a pose graph an error
# travels one edge in each CG iteration, so a factorisation is worth far more there.
_MOST_BANDED_WORK = 3e7
_MOST_BANDED_WORK_IN_POSE_GRAPH = 2e10
# From here a multifrontal factorisation is so much faster that it repays its longer compilation.
# Each of its multiplications takes about as long as one of CG's.
_LEAST_BANDED_WORK_FOR_FRONTS = 4e9
# A sparse factorisation may take as long as this many iterations of CG.
_CG_ITERATIONS, _CG_ITERATIONS_IN_POSE_GRAPH = 200, 2000
# With priors, the first steps take few iterations of CG. A large problem that `stop_when` ends
# there would spend most of its time preparing to factorise.
_MOST_FACTORISED_TO_STOP_EARLY = 200_000
# Beyond these, forming and factorising a Schur complement costs more than CG on it.
_MOST_IN_DENSE_SCHUR, _MOST_PAIRS_PER_OBSERVATION = 1500, 16


def function_solver(residual: Residual, n: int, options: Options) -> LinearSolver:
    """The default for a residual function."""
    method = options.projection or options.method
    m, has_examples = sum(residual.sizes), isinstance(residual, ExampleResidual)
    is_wide = n > max(m, _MOST_CHECKED_DENSELY) and residual.modes.reverse
    is_in_budget = m <= _MOST_FACTORISED_ROWS and (has_examples or m * m * n <= _MOST_DUAL_WORK)
    if is_wide and is_in_budget and isinstance(method, LM):
        return DualCholesky()
    if not _can_be_dense(residual, n):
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
    is_default = isinstance(method, LM) and isinstance(method.damping, Nielsen) and method.scale
    is_default &= options.linear_solver is None and isinstance(options.adjoint, Implicit)
    return is_default and _MOST_DENSE_UNKNOWNS < n and (n <= m or m * m * n > _MOST_DUAL_WORK)


def effort(n: int) -> Effort:
    """A search that nobody asked for must take little time beside the compilation."""
    return Effort(mean_size=48, operations=5000, entries=2e7 + 300 * n)


def _can_be_dense(residual: Residual, n: int) -> bool:
    if n <= _ALWAYS_DENSE_UNKNOWNS:
        return True
    if n <= _MOST_DENSE_UNKNOWNS and n * sum(residual.sizes) <= _MOST_DENSE_ENTRIES:
        return True
    return not residual.modes.reverse  # CG needs products with Jᵀ.


def training_solver(residual: Residual, n: int) -> LinearSolver:
    """The optimiser factorises the smaller of JᵀJ and JJᵀ. The second needs reverse mode."""
    return DualCholesky() if sum(residual.sizes) < n and residual.modes.reverse else PlainCholesky()


def has_dense_hessian(solver: LinearSolver, n: int) -> bool:
    """Whether an implicit derivative forms the Hessian."""
    is_small_dual = isinstance(solver, DualCholesky) and n <= _MOST_UNKNOWNS_IN_HESSIAN
    return is_small_dual or isinstance(solver, Cholesky | QR)


def sparse_solver(structure: Structure, method: Method, stops_early: bool = False) -> LinearSolver:
    """The default for a `SparseProblem`."""
    if isinstance(method, Split):
        return method.solver
    if isinstance(method, SingularScalingLM):  # its LᵀL does not have the pattern of JᵀJ
        return CG()
    library_speed = 0 if (library := best_library()) is None else library.speed
    if stops_early and structure.size > _MOST_FACTORISED_TO_STOP_EARLY:
        library_speed *= is_pose_graph(structure)
    return _solver_for_graph(structure, library_speed)


@functools.lru_cache(maxsize=8)
def _solver_for_graph(structure: Structure, library_speed: int) -> LinearSolver:
    n, b, pose_graph = structure.size, bandwidth(structure), is_pose_graph(structure)
    if n * b**2 <= _MOST_BANDED_WORK:
        return Banded(structure)
    if (name := _variable_to_eliminate(structure)) is not None:
        return form_of_schur(structure, Schur(name))
    if library_speed and _repays_factorising(structure, library_speed):
        return HostSolver(structure, 1, "SparseCholesky")
    if not pose_graph:
        return CG()
    if n * b**2 >= _LEAST_BANDED_WORK_FOR_FRONTS and _repays_factorising(structure, speed=1):
        if multifrontal := exact_factorisation(structure, is_optional=True):
            return multifrontal
    return Banded(structure) if n * b**2 <= _MOST_BANDED_WORK_IN_POSE_GRAPH else CG()


def _repays_factorising(structure: Structure, speed: int) -> bool:
    """Whether a factorisation that does `speed` multiplications for each of CG's is the quicker."""
    iterations = _CG_ITERATIONS_IN_POSE_GRAPH if is_pose_graph(structure) else _CG_ITERATIONS
    entries = structure.widths @ (structure.graph @ structure.widths + structure.widths)
    return is_affordable(structure.graph, structure.widths, speed * iterations * float(entries))


@functools.lru_cache(maxsize=8)
def _dense_schur(structure: Structure, name: str) -> DenseSchur | None:
    number = structure.number_of(name, "`Schur`")
    variable = structure.variables[number]
    neighbours = np.diff(structure.graph.indptr)[variable.nodes].astype(float)
    observations = sum(len(rows[0]) for rows in structure.rows)
    is_small = 0 < structure.size - variable.rows * variable.width <= _MOST_IN_DENSE_SCHUR
    is_quick = neighbours @ neighbours / 2 <= _MOST_PAIRS_PER_OBSERVATION * observations
    return DenseSchur(structure, name) if is_small and is_quick else None


def form_of_schur(structure: Structure, schur: Schur) -> LinearSolver:
    """A small reduced matrix is formed, unless the user has set the options of its CG."""
    if schur.max_steps is not None or schur.rtol is not None:
        return schur
    return _dense_schur(structure, schur.eliminate) or schur


def _variable_to_eliminate(structure: Structure) -> str | None:
    """A variable that holds half the unknowns, and of which no observation touches two rows."""
    variables = [structure.variables[k] for k in independent_variables(structure)]
    return next((v.name for v in variables if 2 * v.rows * v.width >= structure.size), None)


@functools.lru_cache(maxsize=8)
def is_pose_graph(structure: Structure) -> bool:
    """Whether most rows are held in place only by their neighbours, and have no prior."""
    has_prior = np.zeros(structure.node_count, bool)
    for nodes in itertools.chain.from_iterable(n for n in structure.nodes() if len(n) == 1):
        has_prior[nodes] = True
    is_large = structure.size > MOST_SAFEGUARDED_UNKNOWNS
    return bool(is_large and has_prior.mean() < 0.5 and _variable_to_eliminate(structure) is None)


# The form of the Jacobian.

# Building the columns one by one skips structural zeros but takes longer to compile, so it needs
# few columns, and many residuals to repay it.
_MOST_SEPARATE_COLUMNS = 64
_MANY_RESIDUALS = 10_000


def jacobian_form(solver: LinearSolver, residual: Residual, n: int) -> Lineariser:
    """What the solver needs: JᵀJ, the R of J = QR, sparse blocks, or only products."""
    m, forward = sum(residual.sizes), _uses_forward_mode(residual, n)
    if isinstance(solver, Cholesky | PlainCholesky):
        by_columns = n <= _MOST_SEPARATE_COLUMNS and m > _MANY_RESIDUALS
        return Gram(forward=forward, by_columns=by_columns)
    if isinstance(solver, QR):
        return Triangular(forward=forward)
    return Blocks() if isinstance(residual, SparseResidual) else MatrixFree()


def _uses_forward_mode(residual: Residual, n: int) -> bool:
    return residual.modes.forward and not (residual.modes.reverse and 2 * sum(residual.sizes) < n)


def stores_stencil_stages(n: int) -> bool:
    """Whether to rewrite the residual so that XLA on a CPU stores the stages of its stencils."""
    return n > _MOST_DENSE_UNKNOWNS


# The finisher's exact solves.

# A solver that stores no Jacobian was chosen to save memory, so only a small one is formed for it.
_MOST_CHECKED_DENSELY = 64
# The SVD of a wide Jacobian of this size takes seconds.
_MOST_ENTRIES_IN_WIDE_SVD = 2**22
# A factorisation leaves CG only the directions that it lost to rounding.
_AFTER_FACTORISING = 100
# Damping below this many ε of the diagonal leaves an ill-conditioned matrix ill-conditioned.
_LIGHT_DAMPING = 300


class Exact(NamedTuple):
    """A solver that can also solve exactly, and the fields of `Stopping` that follow from it."""

    solver: LinearSolver
    least_damping: float
    is_dense: bool


def with_exact_solves(problem: Problem, method: Method, solver: LinearSolver) -> Exact:
    n, m, eps = problem.start.size, sum(problem.residual.sizes), problem.eps
    if isinstance(solver, Cholesky | QR):
        return Exact(solver, (4 * eps) ** 2, is_dense=True)
    if isinstance(solver, DualCholesky) and m * n <= _MOST_ENTRIES_IN_WIDE_SVD:
        return Exact(WithExact(solver, DualSVD(), _LIGHT_DAMPING), eps**2, is_dense=False)
    if n <= _MOST_CHECKED_DENSELY and m * n <= _MOST_DENSE_ENTRIES:
        return Exact(WithExact(solver, FormedCholesky()), (4 * eps) ** 2, is_dense=True)
    if isinstance(solver, DualCholesky):
        solver = WithExact(solver, AccurateCG(solver, _AFTER_FACTORISING))
    elif not isinstance(solver, Direct):
        solver = WithExact(solver, AccurateCG(solver))
    # With less damping, CG would chase the gradient's rounding along a null direction. And in a
    # bundle adjustment, a point that recedes to infinity would always promise the gain beyond it.
    is_bundle = isinstance(method, MarquardtScaledLM)
    return Exact(solver, eps**0.5 if is_bundle else eps**1.5, is_dense=False)


# Exact error bars.

# An SVD of this size takes about a minute.
_MOST_UNKNOWNS_IN_SVD, _MOST_ENTRIES_IN_SVD = 4096, 2**26


def has_dense_errors(residual: Residual, n: int) -> bool:
    return fits_svd(n, sum(residual.sizes)) or _can_be_dense(residual, n)


def fits_svd(n: int, m: int) -> bool:
    return n <= _MOST_UNKNOWNS_IN_SVD and n * m <= _MOST_ENTRIES_IN_SVD


def errors_solver(residual: Residual, n: int, options: Options) -> LinearSolver:
    """For a function's samples and derived quantities. A direct solver stands for the SVD."""
    is_direct = not isinstance(function_solver(residual, n, options), CG)
    return Cholesky() if is_direct and has_dense_errors(residual, n) else CG(options.preconditioner)


def exact_factorisation(structure: Structure, is_optional: bool = False) -> Multifrontal | None:
    """None if it is too large. Where CG would do as well, it may take only half the memory."""
    analysis = FrontalAnalysis.of(structure)
    limit = MOST_FRONTAL_ENTRIES // 2 if is_optional else MOST_FRONTAL_ENTRIES
    return Multifrontal(analysis.layout) if analysis.entries <= limit else None


# The damping, and the start for pose graphs.


# Gauss-Newton is quick on graphs of poses in space, whose Hessians are slow to compile.
_WIDEST_HESSIAN, _WIDEST_HESSIAN_IN_PLAIN_POSE_GRAPH = 24, 9
_MOST_SOLVED_FULLY = 1000


def tuned(problem: Problem, method: Method, solver: LinearSolver, pose_graph: bool) -> Method:
    """The method with its constants set for this problem."""
    if not (isinstance(method, LM) and isinstance(method.damping, Nielsen)):
        return method
    rule, is_default = method.damping, eqx.tree_equal(method, LM()) is True
    if problem.start.size <= MOST_SAFEGUARDED_UNKNOWNS:
        bold = QuickNielsen(initial=rule.initial, fastest=rule.fastest, eta=rule.eta)
        return LM(bold, method.scale, method.geodesic)
    kind: Any = LM
    first_damping = 1e-14 if goes_uphill(method, solver, pose_graph) else rule.initial
    if _may_use_newton(problem, method, solver, pose_graph):
        kind = HybridLM
    elif is_default and _is_bundle(problem, solver):
        kind, first_damping = MarquardtScaledLM, 1e-4  # Its start comes from a triangulation.
    # In a large problem a tenfold cut in the damping is nearly always too much for some part, and a
    # rejected step is expensive.
    rule = Nielsen(initial=first_damping, fastest=1 / 3, eta=rule.eta)
    return kind(rule, method.scale, method.geodesic)


def goes_uphill(method: Method, solver: LinearSolver, pose_graph: bool) -> bool:
    """Closing a loop bends a long chain of poses. Gauss-Newton overshoots that bend and corrects
    it a step or two later, where a method that must always descend needs hundreds of steps."""
    return pose_graph and isinstance(solver, Direct) and eqx.tree_equal(method, LM()) is True


def extended(method: Method, goes_uphill: bool) -> Method:
    """The papers' methods take the papers' steps, and geodesic steps are already corrected."""
    if isinstance(method, LM) and isinstance(method.damping, Nielsen) and not method.geodesic:
        method = Extrapolation(method)
    return Watchdog(ZeroRoot(method)) if goes_uphill else ZeroRoot(method)


def _is_bundle(problem: Problem, solver: LinearSolver) -> bool:
    """Whether points are eliminated to leave several cameras. A global fit leaves single rows."""
    if not (
        isinstance(solver, Schur | DenseSchur) and isinstance(problem.residual, SparseResidual)
    ):
        return False
    return any(v.rows > 1 for v in problem.residual.indices.variables if v.name != solver.eliminate)


def _may_use_newton(problem: Problem, method: LM, solver: LinearSolver, pose_graph: bool) -> bool:
    """The eliminating solvers work on J itself, and a wide term's Hessian costs many Jacobians."""
    residual = problem.residual
    if method.geodesic or not isinstance(residual, SparseResidual):
        return False
    if not isinstance(solver, Banded | HostSolver | Multifrontal | CG):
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
    is_default_rule = isinstance(method, LM) and type(method.damping) is Nielsen
    is_large = problem.start.size > _MOST_SOLVED_FULLY
    if not (isinstance(problem.residual, SparseResidual) and is_default_rule and is_large):
        return problem.eps
    return max(min(0.01 / sum(problem.residual.sizes), 1e-7), problem.eps)


def max_steps(method: Method) -> int:
    """The papers' damping rules converge slowly, and a user's own rule may."""
    return 10_000 if isinstance(method, LM) and not isinstance(method.damping, Nielsen) else 1000


# The chunks of a batch.

# A matrix-free or sparse solve holds about this many vectors.
_VECTORS_IN_USE = 16
# The lane compiler writes out every entry of JᵀJ, which for more takes too long to compile.
MOST_UNKNOWNS_IN_LANES = 32
# A loop over an axis this short would cost more than its body.
_ALWAYS_UNROLLED = 6


def lanes(problem: Problem, options: Options) -> Lanes:
    n, m = problem.start.size, sum(problem.residual.sizes)
    numbers = (m + n) * (n + 1 if isinstance(problem.lineariser, Dense) else _VECTORS_IN_USE)
    obstacles = {
        "the linear solver is not Cholesky": not isinstance(problem.lineariser, Gram),
        "it records a history": options.history,
        "it shows its progress": options.progress,
    }
    return lanes_for_size(n, m, obstacles)._replace(
        chunk_size=options.chunk_size, bytes_each=numbers * problem.start.dtype.itemsize
    )


def lanes_for_size(n: int, m: int, other_obstacles: dict[str, bool]) -> Lanes:
    obstacles = other_obstacles | {
        f"there are over {MOST_UNKNOWNS_IN_LANES} unknowns": n > MOST_UNKNOWNS_IN_LANES,
        f"there are over {_MANY_RESIDUALS:,} residuals": m > _MANY_RESIDUALS,
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    # The columns of [J r] must be written out, for the compiler to skip their zeros.
    return Lanes(longest_unrolled=max(n + 1, _ALWAYS_UNROLLED), obstacle=obstacle)
