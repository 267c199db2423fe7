"""The covariance s²(JᵀJ)⁻¹ from a dense Jacobian, held as a square root."""

import copy
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._backend import MOST_UNKNOWNS_IN_LANES, in_own_compiler
from .._problem.cholesky_qr import first_pass, gram_of, gram_rounding, second_pass
from .._problem.jacobi_svd import left_singular
from .._problem.losses import reweigh
from .._problem.matrices import diagonal_matrix, log_determinant, singular_value_floor, whitened
from .._problem.residual import joined
from .._problem.tolerances import tolerances
from .._solve.choices.error_bars import fits_svd, has_dense_errors
from .._transforms.lanes import when
from .._util.arrays import Mask, Matrix, Scalar, Vector, divide, epsilon, matmul, norm, sqrt
from .active_constraints import ActiveConstraints
from .fit import Linearised, flagged

OUT_OF_REACH = (
    "Exact error bars are out of reach for {}. Estimate them from `sample(key, count)`, or get "
    "those of a few quantities from `of(g)`."
)

# The noise of so many residuals is drawn at a time.
_DRAWN_AT_ONCE = 2**20

# For more columns, LAPACK's SVD is quicker than XLA's rotations.
_MOST_ROTATED_IN_XLA = 32


class DenseCovariance:
    """With `start`, a parameter on a plateau counts as undetermined."""

    def __init__(self, fit: Linearised, start: ArrayLike | None = None) -> None:
        problem, x = fit.problem, fit.x
        pieces, derivatives = problem.residual.jacobian(x, problem.residual.modes.forward)
        blocks = []
        for piece, columns, loss in zip(pieces, derivatives, problem.losses, strict=True):
            weight, _ = reweigh(piece, loss, jnp.zeros((), x.dtype))
            weighted = columns if weight is None else weight[None] * columns
            blocks.append(weighted.reshape(x.size, -1).T)
        rows = jnp.where(fit.free[None], jnp.concatenate(blocks), 0)
        if start is not None:
            values = joined(pieces)
            rows = jnp.where(_on_plateau(rows, values, x, jnp.asarray(start, x.dtype)), 0, rows)

        limits = None if problem.constraints is None else ActiveConstraints(fit, rows)
        seen = rows if limits is None else jnp.concatenate([rows, limits.as_observations])

        self._scale, is_null, vectors, basis = _singular_vectors(lax.stop_gradient(seen))
        self._null = jnp.where(is_null[:, None] & fit.free[None], vectors, 0)
        # The SVD's own derivative is NaN wherever two singular values are equal. So it only
        # supplies a basis in which JᵀJ is nearly the identity, and that matrix is factorised.
        images = matmul(basis, seen.T)
        self._gram = matmul(images, images.T) + diagonal_matrix(is_null.astype(x.dtype))
        root = jnp.where(fit.free[None], whitened(basis, self._gram), 0)
        self._basis, self._limits, self._unconstrained_root = basis, limits, root
        self.rank = jnp.sum(~is_null, dtype=x.dtype)
        if limits is not None:
            root, removed = limits.imposed_on(root)
            self.rank -= removed
        self._noise, self._is_saturated = fit.noise_variance(self.rank)
        self._fit, self._rows, self._root = fit, rows, root
        if fit.given.sandwich:
            columns = jnp.concatenate([c.reshape(x.size, -1) for c in derivatives], axis=1)
            self._root, self._noise = self._sandwich(columns), 1 + 0 * self._noise

    def _sandwich(self, columns: Float[Array, "n m"]) -> Float[Array, "m n"]:
        """A root of MacKinnon and White's HC3, in which each residual stands for its own noise."""
        root, free = self._root, self._fit.free
        # A residual shows only this part of its noise, since the fit has followed the rest.
        shown = 1 - jnp.sum(matmul(root, self._rows.T) ** 2, axis=0)
        is_shown = shown > tolerances(epsilon(shown)).effect
        noise = divide(joined(self._fit.influences()), jnp.where(is_shown, shown, 0))
        noise = jnp.where(is_shown, noise, sqrt(self._noise))
        return noise[:, None] * matmul(matmul(root, jnp.where(free[:, None], columns, 0)).T, root)

    @property
    def undetermined(self) -> Mask:
        is_moved = jnp.sum(self._null**2, axis=0) > 100 * epsilon(self._null)
        return self._fit.free & (is_moved | self._is_saturated) & ~jnp.isnan(self._noise)

    def log_determinant(self) -> Scalar:
        """Of JᵀJ in the free directions. It is −inf if one of those is undetermined."""
        singular = divide(1, jnp.linalg.norm(self._basis / self._scale[None], axis=1), 1)
        found = log_determinant(self._gram) + 2 * jnp.sum(jnp.log(singular) - jnp.log(self._scale))
        if self._limits is not None:
            found += self._limits.log_determinant_change(self._unconstrained_root)
        return jnp.where(jnp.any(self.undetermined), -jnp.inf, found)

    def blocks(self, index: Array) -> Float[Array, "rows d d"]:
        """The covariance of the unknowns in each row of `index`."""
        columns = self._root.T[index]
        blocks = self._noise * matmul(columns, columns.mT)
        return flagged(blocks, self.undetermined[index], ~self._fit.free[index])

    def of(self, gradients: Float[Array, "k n"]) -> Float[Array, "k k"]:
        gradients = jnp.where(self._fit.free[None], gradients, 0)
        scaled, half = gradients * self._scale[None], matmul(gradients, self._root.T)
        size, unseen = (jnp.sum(a**2, axis=1) for a in (scaled, matmul(scaled, self._null.T)))
        is_undetermined = (unseen > 100 * epsilon(size) * size) | (self._is_saturated & (size > 0))
        return flagged(self._noise * matmul(half, half.T), is_undetermined, size == 0)

    def errors(self, keys: Array) -> Float[Array, "count n"]:
        """For each key, how far a fresh draw of the noise would move the fit."""
        is_sandwich = self._fit.given.sandwich
        effects = (
            self._root if is_sandwich else matmul(matmul(self._rows, self._root.T), self._root)
        )

        def draw(key: Array) -> Vector:
            return matmul(joined(self._fit.white_noise(key)), effects)

        draws = lax.map(draw, keys, batch_size=max(_DRAWN_AT_ONCE // len(self._rows), 1))
        return sqrt(self._noise) * draws


def _singular_vectors(rows: Float[Array, "m n"]) -> tuple[Vector, Mask, Matrix, Matrix]:
    """The columns' inverse norms, which directions are null, Vᵀ, and a root of (JᵀJ)⁺.

    The SVD of J with unit columns neither squares the condition number nor depends on units.
    """
    n, rows = rows.shape[1], jnp.where(jnp.isfinite(rows), rows, 0)
    scale = divide(1, sqrt(jnp.sum(rows**2, axis=0)), 1)
    unit, eps = rows * scale[None], epsilon(rows)

    def by_rotations() -> tuple[Vector, Matrix]:
        shift = gram_rounding(len(rows), n, eps)
        return left_singular(
            second_pass(first_pass(gram_of([unit.T]), shift), [unit.T], shift).lower
        )

    def by_library() -> tuple[Vector, Matrix]:
        padded = jnp.pad(unit, ((0, max(n - len(rows), 0)), (0, 0)))
        _, singular, vectors = jnp.linalg.svd(padded, full_matrices=False)
        return singular, vectors

    if n <= _MOST_ROTATED_IN_XLA:
        singular, vectors = by_rotations()
    elif n <= MOST_UNKNOWNS_IN_LANES:
        singular, vectors = in_own_compiler(by_rotations, by_library)
    else:
        singular, vectors = by_library()
    is_null = singular <= singular_value_floor(len(rows), n, eps) * jnp.max(singular)
    basis = vectors * scale[None] / jnp.where(is_null, jnp.inf, singular)[:, None]
    return scale, is_null, vectors, basis


def _on_plateau(rows: Float[Array, "m n"], values: Array, x: Array, start: Array) -> Array:
    """Which columns' parameters could change by their size, or their start's, unnoticed.

    A start of zero gives no size to judge by.
    """
    norms, eps = sqrt(jnp.sum(rows**2, axis=0)), epsilon(x)
    effect = norms * jnp.maximum(jnp.abs(x), jnp.abs(start))
    least = tolerances(eps).effect * norm(values) + eps * norm(norms * x)
    return ((start != 0) & (effect <= least))[None]


def dense_covariance(fit: Linearised) -> DenseCovariance:
    n, m = fit.x.size, sum(fit.problem.residual.sizes)
    if not has_dense_errors(fit.problem.residual, n):
        raise ValueError(OUT_OF_REACH.format(f"a Jacobian of {m:,} × {n:,}"))
    return DenseCovariance(fit)


def confirmed_by_svd(
    fit: Linearised, found: Array, measure: Callable[[DenseCovariance], Array]
) -> Array:
    """What a sparse factor has found or, if some of that is infinite, the SVD's own measure.

    The factor takes an ill-conditioned J for a singular one, where the SVD can tell.
    """
    if not fits_svd(fit.x.size, sum(fit.problem.residual.sizes)):
        return found
    # The SVD gets a copy, since what it notes on the fit could not leave the branch.
    return when(jnp.isinf(found).any(), lambda: measure(DenseCovariance(copy.copy(fit))), found)
