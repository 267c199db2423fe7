"""The covariance of fitted parameters."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._linear.cholesky import Cholesky
from .._problem.constraints import Constraint
from .._problem.losses import Loss
from .._solve.sparse import Residuals
from .._sparse.terms import SparseProblem
from .._util.arrays import Matrix
from .dense_covariance import DenseCovariance
from .fit import Linearised, measured, recorded_fit


def covariance(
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
) -> Matrix:
    """The covariance s²(JᵀJ)⁻¹ of the parameters at a solution.

    Rows follow the flattened leaves of `x`, so a dict's keys are in sorted order. The row and
    column of a parameter that the data do not determine are infinite; the others stay right.

    Args:
        fn: The residual function.
        x: The fit's `Solution`. If the fit failed, the result is NaN. If the solution is no
            minimum of the problem as stated here, that raises a `ValueError`, or gives NaN when
            traced. Bare parameters give the curvature at that point, with no check.
        args: Further arguments of `fn`.
        absolute_sigma: Whether the residuals are already divided by their true standard
            deviations, so that s² = 1. Otherwise s² = 2 cost / (observations − rank).
        sandwich: Whether to let each residual stand for its own noise, which may then be of
            unknown and unequal size.
        observations: The number of real residuals, if some are zeros that pad a batch.
        loss: The robust loss of the fit, whose curvature then weighs the rows, as in SciPy.
            Outliers still inflate s². Use `absolute_sigma` if you know the noise, and otherwise
            `sandwich`.
        bounds: As in the fit. They serve only that check, and change no error.
        fixed: As in the fit. A held parameter has a zero row and column, and adds no rank.
        constraints: As in the fit. Those at a limit allow no error across it, and add no rank.
            Along them, JᵀJ − Σ λᵢ∇²cᵢ takes the place of JᵀJ, where λ are the multipliers.
        manifolds: As in the fit. A point's rows are its tangent coordinates.
        has_aux: As in the fit.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda mean: (mean - jnp.array([1, 2, 3, 4])) / 2  # four data, with σ = 2
        >>> round(float(jaxlm.covariance(residual, 2.5, absolute_sigma=True)[0, 0]), 4)
        1.0
    """
    if isinstance(fn, SparseProblem):
        raise TypeError("A SparseProblem has no dense covariance. Use `jaxlm.uncertainty`.")
    options = {
        "loss": loss,
        "bounds": bounds,
        "fixed": fixed,
        "constraints": constraints,
        "manifolds": manifolds,
        "has_aux": has_aux,
    }
    fit, _ = recorded_fit(
        fn, x, args, absolute_sigma, observations, sandwich, linear_solver=Cholesky(), **options
    )
    return measured(covariance_matrix, fit, None)


def covariance_matrix(linearised: Linearised, start: ArrayLike | None) -> Matrix:
    """Given the `start` of the fit, a parameter on a plateau counts as undetermined."""
    return DenseCovariance(linearised, start).blocks(jnp.arange(linearised.x.size)[None])[0]
