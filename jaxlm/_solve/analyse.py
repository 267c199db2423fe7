"""The work on a sparse problem that precedes compilation: its structure and its solver."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._linear.cg import CG
from .._linear.system import LinearSolver, NeedsStructure
from .._methods.bold import BoldLM
from .._methods.lm import LM
from .._methods.scaling import MOST_GUARDED
from .._methods.singular_scaling import SingularScalingLM
from .._methods.split import Split
from .._sparse.banded import Banded, bandwidth
from .._sparse.direct import Direct, HostSolver
from .._sparse.residual import Model
from .._sparse.schur import Schur, independent_variables
from .._sparse.structure import Structure, structure_of
from .._sparse.terms import SparseProblem
from .._util.checks import check_type
from .options import Options

# The most multiplications to spend on one factorisation: in general, and for a pose graph.
_BUDGET = 3e7
_CHAINED_BUDGET = 2e10


def analyse(fn: Any, unknowns: Any, options: Options) -> tuple[Any, Options]:
    """`fn` and the options, ready to compile."""
    structure = structure_of(fn, unknowns) if isinstance(fn, SparseProblem) else None

    def bind(part: Any) -> Any:
        if not isinstance(part, NeedsStructure):
            return part
        if structure is None:
            raise TypeError(f"`{type(part).__name__}` needs `fn` to be a jaxlm.SparseProblem.")
        return part._bind(structure)

    parts = options.method, options.linear_solver
    method, solver = jax.tree.map(bind, parts, is_leaf=lambda p: isinstance(p, NeedsStructure))
    if structure is None:
        check_type("fn", fn, Callable, "a function or a jaxlm.SparseProblem")
        return fn, options
    if options.has_aux:
        raise ValueError("`has_aux` does not apply to a SparseProblem.")
    if isinstance(method, Split):
        if not (solver is None or isinstance(solver, HostSolver)):
            raise ValueError("`SplitLM` factorises its own blocks: leave `linear_solver` as None.")
        solver = method.solver
    elif isinstance(method, SingularScalingLM):
        if isinstance(solver, Direct | Schur):
            raise ValueError("`SingularScalingLM` needs `CG()` as its sparse `linear_solver`.")
        solver = solver or CG()
    else:
        default, chained = _defaults(structure)
        solver = solver or default
        if chained and isinstance(solver, Direct) and eqx.tree_equal(method, LM()) is True:
            method = BoldLM()
    model = Model(
        functions=[term.fn for term in fn.terms],
        data=[term.data for term in fn.terms],
        losses=[term.loss or options.loss for term in fn.terms],
        indices=structure.indices,
        names=tuple(term.name for term in fn.terms),
    )
    return model, options._replace(method=method, linear_solver=solver)


@functools.lru_cache(maxsize=8)
def _defaults(structure: Structure) -> tuple[LinearSolver, bool]:
    """The solver, and whether the problem is like a pose graph.

    There nothing but its neighbours holds a variable in place. An error then travels one edge in
    each CG iteration, so a factorisation is worth far more than in a network with priors.
    """
    anchored = np.zeros(structure.node_count, bool)
    for nodes in itertools.chain.from_iterable(n for n in structure.nodes() if len(n) == 1):
        anchored[nodes] = True
    independent = [structure.variables[k] for k in independent_variables(structure)]
    bipartite = (
        bool(independent) and 2 * independent[0].rows * independent[0].width >= structure.size
    )
    chained = bool(not bipartite and anchored.mean() < 0.5 and structure.size > MOST_GUARDED)
    if structure.size * bandwidth(structure) ** 2 <= (_CHAINED_BUDGET if chained else _BUDGET):
        return Banded(structure), chained
    return Schur(independent[0].name) if bipartite else CG(), chained
