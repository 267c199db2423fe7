"""The entry point: check the input, run the compiled solve, report."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax

from .._derivatives.adjoint import Adjoint
from .._derivatives.implicit import Implicit
from .._linear.system import LinearSolver, NeedsStructure
from .._methods.lm import LM
from .._methods.method import Method
from .._methods.variable_projection import VariableProjection
from .._problem.constraints import Constraint
from .._problem.losses import Loss
from .._solution import Solution
from .._sparse.terms import SparseProblem
from .._tracing.cache import compiled
from .arguments import as_arguments
from .manifolds import check_retractions
from .options import checked_options
from .prepare import prepare
from .run import finish, solve
from .sparse import Residuals
from .start import Start, checked_start


def least_squares(
    fn: Residuals,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    method: Method | VariableProjection | NeedsStructure = LM(),  # noqa: B008 - immutable
    linear_solver: LinearSolver | NeedsStructure | None = None,
    adjoint: Adjoint = Implicit(),  # noqa: B008 - immutable
    bounds: tuple[Any, Any] | None = None,
    fixed: Any = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    manifolds: Any = None,
    loss: Loss | str | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    max_steps: int | None = None,
    stop_when: Callable[[Any, Any], Any] | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Minimise ½‖fn(x, *args)‖² from `x0`. It works under `jit`, `vmap` and `grad`.

    `x0`, `args` and the residual are any pytrees. A list of numbers as `x0` reaches `fn` as a
    vector, and comes back as a list. In `args`, lists of numbers and pandas columns become arrays.
    In an Equinox or Flax NNX module, the unknowns are its floating-point arrays.

    Args:
        fn: A JAX function that returns any pytree of real or complex arrays; a `PerExample` or a
            list of them; or a `SparseProblem`.
        x0: The start: a number, an array or any pytree of them.
        args: Further arguments of `fn`.
        method: `LM()` or one of its presets, `VariableProjection()`, `SingularScalingLM(L)` or
            `SplitLM()`.
        linear_solver: `Cholesky()`, `QR()`, `CG()`, `CauchyStep()`, `Schur()` or
            `SparseCholesky()`. None chooses from the size and structure.
        adjoint: How the solve is differentiated: `Implicit()` or `Unrolled()`.
        bounds: `(lower, upper)`, each a scalar, None, or a prefix of the tree of `x0`.
        fixed: True for the unknowns that keep their value in `x0`: booleans or boolean arrays, as
            a prefix of its tree. It may be traced. The result is differentiable in the held values.
        constraints: A `Constraint`, or a list of them. The start need not satisfy them.
        manifolds: A `Manifold` for each part of `x0` that is a point of one, as a prefix of its
            tree. In a sparse problem, each row of such a variable is a point.
        loss: A robust loss such as `Huber(scale)`, or its name in SciPy.
        ftol: Stop when the cost can fall by no more than this fraction. None is the dtype's ε,
            or up to 1e-7 in a large sparse problem in float64. 0 turns the test off, here and
            below.
        xtol: Stop when no unknown would move by more than this fraction. None is 4ε.
        gtol: Stop when no column of the Jacobian has a larger cosine with the residual. None is ε.
        max_steps: The most steps, accepted or not. None is 1000, or 10,000 for the presets and
            for your own `Damping`.
        stop_when: A function `(x, residual) -> bool` that ends the solve as a success.
        has_aux: Whether `fn` returns `(residual, aux)`.
        history: Whether to record each step in `Solution.history`.
        progress: Whether to show a progress bar.
        throw: Whether a failed solve raises, rather than only setting `Solution.status`.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> t = jnp.linspace(0, 1, 10)
        >>> sol = jaxlm.least_squares(lambda k, y: jnp.exp(-k * t) - y, 1.0, (jnp.exp(-3 * t),))
        >>> round(float(sol.x), 4), bool(sol.success)
        (3.0, True)

    **Precision.** With x64 off, JAX rounds NumPy's 64-bit arrays to 32 bits. Data that this would
    ruin, such as Unix times seconds apart, get a `RuntimeWarning`. Integers that do not fit are an
    error in `args` and in a term's `data`, and become floats elsewhere. Those that `fn` closes over
    cannot be checked. Matrix products in a residual use full precision, and not a GPU's TF32,
    unless you have set a precision.

    **Tracing.** Every call traces `fn` again, so the answer reflects what `fn` reads at that
    moment. A function under your own `jit`, or a `lax.scan` body that you reuse, keeps the values
    that it first read. With x64 off, JAX also keeps its 32-bit copy of a NumPy array that such a
    function closes over, so pass an array in `args` if you change it in place. A `checkify.check`
    in `fn` runs once, at the solution. One in a sparse term, a `PerExample` or a list of functions
    is not run.
    """
    options = checked_options(
        method=method,
        linear_solver=linear_solver,
        adjoint=adjoint,
        bounds=bounds,
        fixed=fixed,
        constraints=constraints,
        manifolds=manifolds,
        loss=loss,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        max_steps=max_steps,
        stop_when=stop_when,
        has_aux=has_aux,
        history=history,
        progress=progress,
        throw=throw,
    )
    start, args = checked_start(x0, is_sparse=isinstance(fn, SparseProblem)), as_arguments(args)
    prepared = prepare(fn, start, args, options)
    # NaNs mark the unused rows of the history, and a failure has its status.
    with jax.debug_nans(False):
        solution = compiled(solve, prepared)
    check_retractions(prepared.options, solution)
    if prepared.residual.has_checks:
        cast(Callable, fn)(start.with_rest(Start(solution.x).presented), *args)
    return finish(solution, start, throw)
