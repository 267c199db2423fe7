"""The linear solver for a `SparseProblem`, whose bandwidth is b after renumbering."""

import functools

import numpy as np

from ..._linear.cg import CG
from ..._linear.system import LinearSolver
from ..._methods.method import Method
from ..._methods.scaling import MOST_SAFEGUARDED_UNKNOWNS
from ..._methods.singular_scaling import SingularScalingLM
from ..._methods.split import Split
from ..._sparse.banded import Banded, bandwidth
from ..._sparse.dense import DenseFromBlocks
from ..._sparse.dense_schur import DenseSchur
from ..._sparse.fill import is_affordable
from ..._sparse.fronts import MOST_FRONTAL_ENTRIES, FrontalAnalysis
from ..._sparse.host_solver import HostSolver
from ..._sparse.libraries import best_library
from ..._sparse.multifrontal import Multifrontal
from ..._sparse.schur import Schur, independent_variables
from ..._sparse.structure import ProblemGraph, Structure
from .function_solver import MOST_DENSE_UNKNOWNS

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
# A dense factorisation of this size takes a fraction of a second.
_MOST_DENSE_IN_POSE_GRAPH = 2048


def sparse_solver(
    structure: ProblemGraph, method: Method, stops_early: bool = False
) -> LinearSolver:
    """The default for a `SparseProblem`."""
    if isinstance(method, Split):
        return method.solver
    if isinstance(method, SingularScalingLM):  # its LᵀL does not have the pattern of JᵀJ
        return CG()
    if not isinstance(structure, Structure):
        return _solver_for_any_graph(structure)
    library_speed = 0 if (library := best_library()) is None else library.speed
    if stops_early and structure.size > _MOST_FACTORISED_TO_STOP_EARLY:
        library_speed *= is_pose_graph(structure)
    return _solver_for_graph(structure, library_speed)


def _solver_for_any_graph(graph: ProblemGraph) -> LinearSolver:
    if graph.size > MOST_DENSE_UNKNOWNS and (name := _variable_to_eliminate(graph)) is not None:
        return Schur(name)
    limit = _MOST_DENSE_IN_POSE_GRAPH if is_pose_graph(graph) else MOST_DENSE_UNKNOWNS
    return DenseFromBlocks() if graph.size <= limit else CG()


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


def form_of_schur(structure: ProblemGraph, schur: Schur) -> LinearSolver:
    """A small reduced matrix is formed, unless the user has set the options of its CG."""
    if (
        schur.max_steps is not None
        or schur.rtol is not None
        or not isinstance(structure, Structure)
    ):
        return schur
    return _dense_schur(structure, schur.eliminate) or schur


def _variable_to_eliminate(structure: ProblemGraph) -> str | None:
    """A variable that holds half the unknowns, and of which no observation touches two rows."""
    variables = [structure.variables[k] for k in independent_variables(structure)]
    return next((v.name for v in variables if 2 * v.rows * v.width >= structure.size), None)


def is_pose_graph(graph: ProblemGraph) -> bool:
    """Whether most rows are held in place only by their neighbours, and have no prior."""
    is_large = graph.size > MOST_SAFEGUARDED_UNKNOWNS
    return is_large and graph.share_with_priors < 0.5 and _variable_to_eliminate(graph) is None


def exact_factorisation(structure: Structure, is_optional: bool = False) -> Multifrontal | None:
    """None if it is too large. Where CG would do as well, it may take only half the memory."""
    analysis = structure.analysis(FrontalAnalysis)
    limit = MOST_FRONTAL_ENTRIES // 2 if is_optional else MOST_FRONTAL_ENTRIES
    return Multifrontal(analysis.layout) if analysis.entries <= limit else None
