"""Error bars, derived quantities and samples, for fits of every size."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._linear.cg import CG
from .._linear.system import LinearSolver, NeedsStructure
from .._problem.constraints import Constraint
from .._problem.losses import Loss
from .._problem.residual import real_pieces
from .._solution import Solution
from .._solve.choices.sparse_solver import exact_factorisation
from .._solve.manifolds import in_coordinates
from .._solve.prepare import Prepared
from .._solve.sparse import Residuals
from .._solve.start import Start
from .._sparse.coloured import Coloured
from .._sparse.multifrontal import Multifrontal
from .._sparse.pattern_factors import AsTerms, PatternFactorisation
from .._sparse.structure import Structure, structure_of
from .._sparse.terms import SparseProblem
from .._tracing.cache import compiled
from .._tracing.record import Recording, record
from .._util.arrays import Scalar, Vector, is_traced
from .._util.checks import check_count, check_key, check_range, check_type
from . import measures
from .dense_covariance import OUT_OF_REACH
from .evidence import PROBES, log_evidence
from .fit import Fit, measured, recorded_fit
from .intervals import MOST_PROFILED, intervals, threshold_at
from .table import MOST_ROWS, table


def uncertainty(
    fn: Residuals,
    x: Any,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    sandwich: bool = False,
    observations: ArrayLike | None = None,
    loss: Loss | str | None = None,
    bounds: tuple[Any, Any] | None = None,
    fixed: Any = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    manifolds: Any = None,
    has_aux: bool = False,
    linear_solver: LinearSolver | NeedsStructure | None = None,
) -> "Uncertainty":
    """The covariance s²(JᵀJ)⁻¹ at a solution, to be asked for in parts. Print it for a table.

    The result has the methods `std`, `blocks`, `of`, `sample`, `interval` and `log_evidence`. They
    work under `jit`, `vmap` and `grad`. Whatever the data leave undetermined is infinite.

    Args:
        fn: As in the fit.
        x: The fit's `Solution`, which is checked as for `covariance`, or bare parameters.
        args: Further arguments of `fn`.
        absolute_sigma: As for `covariance`.
        sandwich: As for `covariance`.
        observations: As for `covariance`.
        loss: As in the fit.
        bounds: As in the fit. They serve the check of `x`, and limit an `interval`.
        fixed: As in the fit. A held parameter has no variance.
        constraints: As for `covariance`.
        manifolds: As in the fit. `std` and `blocks` then refer to each point's tangent space.
        has_aux: As in the fit.
        linear_solver: `Cholesky()` or `QR()` for a dense Jacobian, or `SparseCholesky()` for a
            sparse one, within the limits below. Any other lends its preconditioner to the solves of
            `of` and `sample`. None chooses from size and structure.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda mean: (mean - jnp.array([1, 2, 3, 4])) / 2  # four data, with σ = 2
        >>> round(float(jaxlm.uncertainty(residual, 2.5, absolute_sigma=True).std()), 4)
        1.0

    **The table** ends with χ² = 2 cost, the m − k degrees of freedom, AIC = m ln(χ²/m) + 2k and BIC
    = m ln(χ²/m) + k ln m. Here m counts the residuals, and k the parameters that the data
    determine. Of two models for the same data, prefer the one with the lower criterion.

    **Rounding.** Residuals below the dtype's rounding say nothing of the noise. If most are, s is
    raised to about that rounding, with a warning outside `jit`.

    **The sandwich** of a dense fit divides each residual by one less its leverage (HC3). That of a
    matrix-free or sparse fit scales all by √(m / (m − k)) (HC1). With it, a `SparseProblem` offers
    only `of` and `sample`.

    **Rank.** A dense Jacobian with unit columns counts as singular at a condition number of about
    1/(4ε√m). For any other, the limit is 1e6 in float64 and 300 in float32, and near it an error
    can be a few percent too small. Its null space is found from eight random probes, so with more
    than seven null directions the rank in s² is an estimate.

    **Size.** For a function, `std` and `blocks` take an SVD, up to 4,096 unknowns and 2²⁶ entries
    of J. For a `SparseProblem` they take the selected inverse of a Cholesky factor of up to 2²⁸
    entries, or about 6 GB. So does `std`, but not `blocks`, for a function of over 512 unknowns
    whose Jacobian is sparse. It then needs the SVD only if that factor is singular. Beyond those
    limits they raise.

    **Solves.** In a large problem, `of` and `sample` take one solve for each output or draw. It
    runs to high accuracy, whatever the solver's `rtol` and `max_steps` say. If it has not converged
    in 20,000 iterations, the result is NaN, with a warning outside `jit`.
    """
    options = {
        "loss": loss,
        "bounds": bounds,
        "fixed": fixed,
        "constraints": constraints,
        "manifolds": manifolds,
        "has_aux": has_aux,
        "linear_solver": linear_solver,
    }
    fit, start = recorded_fit(fn, x, args, absolute_sigma, observations, sandwich, **options)
    tables = in_coordinates(start, fit.options).unknowns
    graph = structure_of(fn, tables) if isinstance(fn, SparseProblem) else None
    structure = graph if isinstance(graph, Structure) else None
    # The methods are called later, by when the user may have changed a NumPy array.
    fit = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, fit)
    return Uncertainty(
        fit,
        start._replace(unknowns=fit.unknowns),
        structure,
        linear_solver,
        isinstance(x, Solution),
    )


class Uncertainty:
    """What `uncertainty` returns. Each method does its own computation, when it is called."""

    def __init__(
        self,
        fit: Fit,
        start: Start,
        structure: Structure | None,
        named_solver: Any,
        is_solved: bool,
    ) -> None:
        self._fit, self._start, self._is_solved = fit, start, is_solved
        self._structure, self._named_solver = structure, named_solver

    def std(self) -> PyTree[Array]:
        """The standard error of each unknown, as a pytree like `x`."""
        solver = self._factorisation() or self._by_pattern()
        errors = measured(measures.standard_errors, self._fit, solver, self._named_solver is None)
        return self._start.with_rest(_checked(errors))

    def blocks(self, name: str) -> Float[Array, "rows d d"]:
        """The marginal covariance of each row of `x[name]`.

        Args:
            name: The key of an array in a dict `x`.
        """
        x = in_coordinates(self._start, self._fit.options).unknowns
        tables = [k for k in x if getattr(x[k], "ndim", 0)] if isinstance(x, dict) else []
        if name not in tables:
            raise ValueError(
                f"`blocks` needs the key of an array with rows in a dict `x`, not {name!r}. There "
                f"are {tables or 'none'}. For any other part, use `std()` or `of(g)`."
            )
        return _checked(measured(measures.blocks_of, self._fit, self._factorisation(), name))

    def of(self, g: Callable[[Any], Any]) -> Float[Array, "k k"]:
        """The covariance of the flattened `g(x)`, to first order. Each output costs one solve.

        Args:
            g: A JAX function of the parameters, which returns k numbers in any pytree.
        """
        check_type("g", g, Callable, "a function of the parameters")
        return _checked(measured(measures.covariance_of, self._with_solver(), self._flattened(g)))

    def _flattened(self, g: Callable[[Any], Any]) -> Recording:
        start, dtype = self._start, self._fit.residual.precision.dtype

        def flat(x: PyTree) -> Vector:
            pieces = real_pieces(g(start.with_rest(x)))
            return ravel_pytree([jnp.asarray(piece, dtype) for piece in pieces])[0]

        return record(flat, start.types(dtype))

    def sample(self, key: Array, count: int) -> PyTree[Array]:
        """Draws from N(x, covariance), as a pytree like `x` with a leading axis of `count`.

        Args:
            key: A JAX random key.
            count: The number of draws.
        """
        check_key(key)
        check_count("count", count)
        draws = measured(measures.draws_from, self._with_solver(), key, int(count))
        return self._start.with_rest(_checked(draws))

    def interval(self, level: float = 0.95) -> tuple[PyTree[Array], PyTree[Array]]:
        """The lower and upper ends of each unknown's profile-likelihood interval, like `x`.

        At an end, the least cost over the other unknowns has risen by half the χ² quantile. Without
        `absolute_sigma`, that is s² times the F quantile. A side also ends at a bound, and where
        the constraints or the residual's domain do. It is infinite if it is still open 10⁵ times
        |x| + σ away, and NaN if the fits along it fail. A point of a manifold has None.

        The search goes outwards from the solution. It does not look for other minima, though it can
        step over a narrow ridge. Each end takes about six fits, which run as one batch. There may
        be up to 512 unknowns.

        Args:
            level: The confidence, as a Python number between 0 and 1.
        """
        check_type("level", level, Real, "a Python number such as 0.95")
        check_range("level", level, 0, 1)
        fit = self._fit
        if fit.sandwich:
            raise ValueError("A profile assumes noise of one size, so it takes no `sandwich`.")
        if self._size > MOST_PROFILED:
            raise ValueError(
                f"`interval` takes up to {MOST_PROFILED} unknowns, not {self._size:,}. Profile "
                "those that you need with `least_squares(fixed=...)`."
            )
        if not self._is_solved:
            raise TypeError(
                "A profile starts from a minimum, so pass `uncertainty` the `Solution`."
            )
        threshold = measured(threshold_at, fit, float(level))
        with jax.debug_nans(False):  # A trial may leave the residual's domain.
            problem = Prepared(fit.residual, fit.unknowns, fit.args, fit.options)
            lower, upper = _checked(compiled(intervals, problem, threshold))
        return self._start.with_rest(lower), self._start.with_rest(upper)

    def log_evidence(
        self, key: Array | None = None, *, probes: int = PROBES, with_error: bool = False
    ) -> Scalar | tuple[Scalar, Scalar]:
        """log ∫ exp(−cost) dx by Laplace's method: −cost + (n/2) log 2π − ½ log det JᵀJ.

        It needs `absolute_sigma=True`. For a marginal likelihood, subtract ½ log(2πσ²) for each
        residual that you have divided by a σ. Here n counts the directions that `fixed` and the
        active constraints leave free. The result is infinite if the data leave one undetermined.

        It is exact wherever `std` works. A larger problem, or one with `linear_solver=CG()` and a
        key, gets an estimate by Lanczos quadrature, whose gradient is an unbiased estimate too.
        That is NaN if CG, with unit columns and no preconditioner, needs over 20,000 iterations.

        Args:
            key: A JAX random key, for an estimate.
            probes: The number of random vectors in an estimate. Each costs one run of CG.
            with_error: Whether to return a pair, of the evidence and three times its standard
                error. That is zero for an exact result.
        """
        if not self._fit.absolute_sigma:
            raise ValueError(
                "The evidence depends on the size of the noise. Divide each residual by its "
                "standard deviation, and pass `absolute_sigma=True`."
            )
        check_key(key, optional=True)
        check_count("probes", probes, 2)
        solver: Any = None
        if key is not None and isinstance(self._named_solver, CG):
            solver = CG()
        elif not self._is_dense:
            solver = exact_factorisation(self._structure) if self._structure else self._by_pattern()
        value, error = _checked(measured(log_evidence, self._fit, solver, key, int(probes)))
        return (value, error) if with_error else value

    @property
    def _is_dense(self) -> bool:
        solver: Any = self._fit.options.linear_solver
        return solver is not None and solver._abilities().reveals_rank

    @property
    def _size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self._start.unknowns))

    def __repr__(self) -> str:
        n = self._size
        if n > MOST_ROWS or is_traced(self._fit):
            return f"Uncertainty of {n:,} unknowns: ask for a part, such as std() or of(g)"
        with jax.ensure_compile_time_eval():
            whole = self._flattened(self._start.without_rest)
            covariance, quality = measured(measures.report, self._with_solver(), whole)
        return table(self._start.unknowns, np.asarray(_checked(covariance)), quality)

    def _factorisation(self) -> Multifrontal | None:
        if self._structure is None or self._is_dense:
            return None
        if self._fit.sandwich:
            raise ValueError(OUT_OF_REACH.format("the sandwich of a sparse problem"))
        if (solver := exact_factorisation(self._structure)) is None:
            raise ValueError(OUT_OF_REACH.format("a sparse problem with so large a factor"))
        return solver

    def _by_pattern(self) -> PatternFactorisation | None:
        """For a sparse Jacobian of a plain function, if its factor is affordable."""
        options = self._fit.options
        found = getattr(options.linear_solver, "preconditioner", options.preconditioner)
        if not isinstance(found, Coloured) or self._fit.sandwich or options.constraints:
            return None
        solver = exact_factorisation(found.sparsity.analysis(AsTerms).structure)
        return None if solver is None else PatternFactorisation(found.sparsity, solver)

    def _with_solver(self) -> Fit:
        """The fit, with an exact factorisation for its solver where that is the default."""
        if self._structure is None or self._named_solver is not None:
            return self._fit
        exact = exact_factorisation(self._structure, is_optional=True)
        solver = exact or self._fit.options.linear_solver
        options = self._fit.options._replace(linear_solver=solver)
        return dataclasses.replace(self._fit, options=options)


def _checked(result: PyTree[Array]) -> PyTree[Array]:
    if not is_traced(result) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result)):
        message = (
            "The uncertainty is NaN. Either a fit failed, or the residual or its Jacobian is not "
            "finite at `x`, or CG did not converge and needs a preconditioner in `linear_solver`."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result
