"""The covariance of fitted parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._problem.losses import Loss, as_loss, cost_of, reweigh
from .._problem.matrices import singular_value_floor
from .._problem.matrix_free import MatrixFree
from .._problem.problem import Problem
from .._problem.singular_point import may_be_singular, shift_off_singularity
from .._solution import Solution
from .._solve.arguments import as_arguments
from .._solve.assemble import flat_residual
from .._solve.recording import Recorded, array_arguments, record_residual
from .._solve.start import Start, checked_start
from .._sparse.terms import SparseProblem
from .._tracing.cache import compiled
from .._transforms.autodiff import jacobian
from .._util.arrays import Mask, Matrix, divide, epsilon, is_traced, matmul, norm, root
from .._util.checks import check_type


def covariance(
    fn: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    observations: ArrayLike | None = None,
    loss: Loss | str | None = None,
) -> Matrix:
    """The covariance s²(JᵀJ)⁻¹ of the parameters at a solution `x`.

    Rows follow the flattened leaves of `x`, so a dict's keys are in sorted order. The row and
    column of a parameter that the data do not determine are infinite; the others stay right.

    Args:
        fn: The residual function.
        x: The solution.
        args: Further arguments of `fn`.
        absolute_sigma: Whether the residuals are already divided by their true standard
            deviations, so that s² = 1. Otherwise s² = 2 cost / (observations − rank).
        observations: The number of real residuals, if some are zeros that pad a batch.
        loss: The robust loss of the fit, whose curvature then weighs the rows, as in SciPy.
            Outliers still inflate s², so use `absolute_sigma` with it if you know the noise.
    """
    if isinstance(fn, SparseProblem):
        raise TypeError(
            "A SparseProblem has no dense covariance. The variance of one result is the sum of "
            "(σ times its gradient in each observation)², and `jax.grad` gives those gradients."
        )
    check_type("fn", fn, Callable, "the residual function")
    if isinstance(x, Solution):
        raise TypeError("`x` must be the parameters, `solution.x`, not the whole Solution.")
    return fitted_covariance(
        fn, x, args, absolute_sigma=absolute_sigma, observations=observations, loss=as_loss(loss)
    )


class FitSetting(NamedTuple):
    """What `curve_fit` knows of its vector of parameters, beside their fitted values."""

    start: ArrayLike
    lower: ArrayLike | None
    upper: ArrayLike | None


def fitted_covariance(
    fn: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...],
    *,
    absolute_sigma: bool,
    observations: ArrayLike | None,
    loss: Loss | None,
    fit: FitSetting | None = None,
) -> Matrix:
    start, args = checked_start(x), as_arguments(args)
    number = (
        observations
        if observations is None or is_traced(observations)
        else np.asarray(observations)
    )
    inputs = record_residual(fn, start, args), start.unknowns, array_arguments(args)
    return compiled(_covariance, *inputs, bool(absolute_sigma), number, loss, fit)


def _covariance(
    fn: Recorded,
    unknowns: Any,
    args: list[Array],
    absolute: bool,
    number: Any,
    loss: Loss | None,
    fit: FitSetting | None,
) -> Matrix:
    residual, _, x = flat_residual(fn, Start(unknowns=unknowns, rest=None), args)

    if may_be_singular(residual):
        problem = Problem(
            residual=residual,
            losses=[],
            start=x,
            box=None,
            movable=None,
            lineariser=MatrixFree(),
            eps=fn.precision.eps,
        )
        shift = shift_off_singularity(*jax.lax.stop_gradient((problem, x)))
        x += jnp.where(jnp.isnan(shift), 0, shift)

    def flat(x: Array) -> Array:
        return jnp.concatenate([piece.ravel() for piece in residual.pieces(x)])

    values, columns = jacobian(flat, x, residual.modes.forward)
    weight, _ = reweigh(values, loss, jnp.zeros((), x.dtype))
    rows = columns.T if weight is None else weight[:, None] * columns.T
    held = jnp.zeros(x.shape, bool)
    if fit is not None:
        held |= fit.lower is not None and jnp.asarray(fit.lower) == jnp.asarray(fit.upper)
        rows = jnp.where(held[None], 0, rows)
        rows = jnp.where(
            _on_plateau(rows, values, x, jnp.asarray(fit.start, x.dtype))[None], 0, rows
        )
    inverse, rank, undetermined = _inverse_normal(rows)
    if not absolute:
        freedom = jnp.asarray(values.size if number is None else number, x.dtype) - rank
        inverse *= divide(2 * cost_of(values, loss), freedom)
        undetermined |= freedom <= 0
    inverse = jnp.where(undetermined[:, None] | undetermined[None], jnp.inf, inverse)
    return jnp.where(held[:, None] | held[None], 0, inverse)


def _on_plateau(rows: Float[Array, "m n"], values: Array, x: Array, start: Array) -> Mask:
    """Which parameters could change by their whole size, or by that of their start, unnoticed.

    A start of zero gives no size to judge by.
    """
    norms, eps = root(jnp.sum(rows**2, axis=0)), epsilon(x)
    effect = norms * jnp.maximum(jnp.abs(x), jnp.abs(start))
    return (start != 0) & (effect <= eps**0.5 * norm(values) + eps * norm(norms * x))


@jax.custom_jvp
def _inverse_normal(rows: Float[Array, "m n"]) -> tuple[Matrix, Array, Mask]:
    """A generalised inverse of JᵀJ, the rank, and which parameters the null space moves.

    The SVD of J with unit columns neither squares the condition number nor depends on units.
    """
    n, eps = rows.shape[1], epsilon(rows)
    scale = divide(1, root(jnp.sum(rows**2, axis=0)), 1)
    padded = jnp.pad(rows * scale[None], ((0, max(n - len(rows), 0)), (0, 0)))
    _, singular, vectors = jnp.linalg.svd(padded, full_matrices=False)
    null = singular <= singular_value_floor(len(rows), n, eps) * singular[0]
    factor = vectors * scale[None] / jnp.where(null, jnp.inf, singular)[:, None]
    undetermined = jnp.sum(jnp.where(null[:, None], vectors**2, 0), axis=0) > 100 * eps
    return matmul(factor.T, factor), jnp.sum(~null, dtype=rows.dtype), undetermined


@_inverse_normal.defjvp
def _inverse_normal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # The SVD's own derivative is NaN wherever two singular values are equal.
    inverse, rank, undetermined = _inverse_normal(*primals)
    half = matmul(matmul(primals[0], inverse).T, matmul(tangents[0], inverse))
    constant = jax.custom_derivatives.zero_from_primal((rank, undetermined))
    return (inverse, rank, undetermined), (-half - half.T, *constant)
