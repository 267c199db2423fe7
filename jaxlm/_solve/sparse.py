"""The work on a sparse problem that is done on the host, before anything is compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
from jaxtyping import Array, PyTree

from .._linear.direct import Direct
from .._linear.system import NeedsStructure
from .._methods.singular_scaling import SingularScalingLM
from .._methods.split import Split
from .._problem.examples import Examples
from .._problem.losses import as_loss
from .._problem.per_example import PerExample
from .._sparse.host_solver import HostSolver, SparseCholesky
from .._sparse.residual import Model
from .._sparse.schur import Schur
from .._sparse.structure import Structure, structure_of
from .._sparse.terms import SparseProblem, loss_of
from .._util.checks import check_type
from .choices.sparse_solver import form_of_schur, is_pose_graph, sparse_solver
from .options import Options

Residuals: TypeAlias = Callable[..., PyTree] | SparseProblem | list[Callable[..., PyTree]]


def analyse(
    fn: Residuals, unknowns: PyTree[Array], options: Options
) -> tuple[Callable[..., PyTree] | Model | Examples, Options]:
    """Analyse a sparse problem's graph and fit the options to it. A function passes unchanged."""
    structure = structure_of(fn, unknowns) if isinstance(fn, SparseProblem) else None

    def bind(part: Any) -> Any:
        # A plain function's pattern is found later, from its recording.
        if not isinstance(part, NeedsStructure) or (not structure and type(part) is SparseCholesky):
            return part
        if structure is None:
            raise TypeError(f"`{type(part).__name__}` needs `fn` to be a jaxlm.SparseProblem.")
        if not isinstance(structure, Structure) and not isinstance(part, Schur):
            raise TypeError(
                f"`{type(part).__name__}` analyses the graph, so it needs concrete indices. With "
                "traced ones, use the default, `CG()` or `Schur()`."
            )
        return part._bind(structure)

    parts = options.method, options.linear_solver
    method, solver = jax.tree.map(bind, parts, is_leaf=lambda p: isinstance(p, NeedsStructure))
    if options.has_aux and isinstance(fn, SparseProblem | PerExample | list | tuple):
        raise ValueError("`has_aux` applies only to one plain function.")
    if isinstance(fn, PerExample | list | tuple):
        return Examples.of(fn), options
    if structure is None or not isinstance(fn, SparseProblem):
        check_type("fn", fn, Callable, "a function, a jaxlm.PerExample or a jaxlm.SparseProblem")
        return fn, options  # type: ignore[return-value]
    if options.constraints is not None:
        raise ValueError("A SparseProblem takes no `constraints`. Write it as a plain function.")
    if isinstance(method, Split) and not (solver is None or isinstance(solver, HostSolver)):
        raise ValueError("`SplitLM` factorises its own blocks: leave `linear_solver` as None.")
    if isinstance(method, SingularScalingLM) and isinstance(solver, Direct | Schur):
        raise ValueError("`SingularScalingLM` needs `CG()` as its sparse `linear_solver`.")
    if solver is None or isinstance(method, Split):
        solver = sparse_solver(structure, method, options.stop_when is not None)
    elif isinstance(solver, Schur):
        solver = form_of_schur(structure, solver)
    model = Model(
        functions=[term.fn for term in fn.terms],
        data=[term.data for term in fn.terms],
        losses=[loss_of(term, as_loss(options.loss)) for term in fn.terms],
        indices=structure.indices,
        names=tuple(term.name for term in fn.terms),
        is_pose_graph=is_pose_graph(structure),
    )
    return model, options._replace(method=method, linear_solver=solver)
