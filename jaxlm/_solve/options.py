"""The options of a solve, checked."""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._derivatives.adjoint import Adjoint
from .._derivatives.implicit import Implicit
from .._linear.preconditioners import Preconditioner
from .._linear.system import LinearSolver, NeedsStructure
from .._methods.lm import LM
from .._methods.method import Method
from .._methods.variable_projection import FIRST_DAMPING, VariableProjection
from .._problem.constraints import Constraint
from .._problem.losses import Loss, OnLastLeaf, as_loss
from .._util.arrays import is_traced
from .._util.checks import check_count, check_range, check_type
from .._util.data import as_data
from .constraints import as_constraints


class Options(NamedTuple):
    """The keywords of `least_squares` with its defaults, and then three that callers add."""

    method: Method | NeedsStructure = LM()
    linear_solver: LinearSolver | NeedsStructure | None = None
    adjoint: Adjoint = Implicit()
    bounds: tuple[PyTree, PyTree] | None = None
    fixed: PyTree | None = None
    constraints: list[Constraint] | None = None
    manifolds: Any = None  # as the user gave them, and then as `Manifolds`
    loss: Loss | OnLastLeaf | None = None
    ftol: ArrayLike | None = None
    xtol: ArrayLike | None = None
    gtol: ArrayLike | None = None
    max_steps: int | None = None
    stop_when: Callable[[PyTree, PyTree], ArrayLike] | None = None
    has_aux: bool = False
    history: bool = False
    progress: bool = False
    throw: bool = False
    chunk_size: int | None = None
    projection: VariableProjection | None = None  # If this was the `method`, that is now an `LM`.
    preconditioner: Preconditioner | None = None  # for CG, if that is the default


KEYWORDS = Options._fields[: Options._fields.index("chunk_size")]


def check_keywords(caller: str, options: dict[str, Any], refused: Container[str] = ()) -> None:
    """For a caller that passes its further keywords on to `least_squares`."""
    known = [name for name in KEYWORDS if name not in refused]
    for name in options.keys() - known:
        raise TypeError(
            f"{caller} has no option `{name}`. Beside the arguments in its signature, it takes "
            f"these for the solver: {known}."
        )


def checked_options(*, loss: Loss | OnLastLeaf | str | None = None, **keywords: Any) -> Options:
    """The options with their numbers as arrays, so that new values need no new compilation."""
    checked = loss if isinstance(loss, OnLastLeaf) else as_loss(loss)
    options, nothing = Options(loss=checked, **keywords), type(None)
    if isinstance(options.method, VariableProjection):
        options = options._replace(method=LM(FIRST_DAMPING), projection=options.method)
    check_type("method", options.method, (Method, NeedsStructure), "a method such as jaxlm.LM()")
    check_type(
        "linear_solver",
        options.linear_solver,
        (LinearSolver, NeedsStructure, nothing),
        "a solver such as jaxlm.CG()",
    )
    check_type("adjoint", options.adjoint, Adjoint, "jaxlm.Implicit() or jaxlm.Unrolled()")
    check_type("stop_when", options.stop_when, (Callable, nothing), "a function of (x, residual)")
    check_count("max_steps", options.max_steps, 0, optional=True)
    check_count("chunk_size", options.chunk_size, optional=True)
    for name in ("has_aux", "history", "progress", "throw"):
        check_type(name, getattr(options, name), bool, "True or False")
    tolerances = {name: getattr(options, name) for name in ("ftol", "xtol", "gtol")}
    for name, value in tolerances.items():
        check_range(name, value, ends="[)", optional=True)
        tolerances[name] = value if value is None or is_traced(value) else np.float64(value)
    bounds = options.bounds
    if bounds is not None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"`bounds` must be a pair (lower, upper), not {bounds!r}")
        bounds = _bound(bounds[0]), _bound(bounds[1])
    fixed, constraints = jax.tree.map(_mask, options.fixed), as_constraints(options.constraints)
    return options._replace(bounds=bounds, fixed=fixed, constraints=constraints, **tolerances)


def _mask(leaf: Any) -> Any:
    mask = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if mask.dtype != bool:
        raise TypeError(
            f"`fixed` must hold booleans, True where an unknown keeps its start, not {leaf!r}"
        )
    return mask


def _bound(side: PyTree) -> PyTree:
    # Lists stay lists here: they may follow the structure of `x0` rather than one array's shape.
    side = jax.tree.map(lambda v: np.float64(v) if type(v) in (int, float) else as_data(v), side)
    return jax.tree.map(lambda v: v.astype(float) if _is_integer_array(v) else v, side)


def _is_integer_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu"
