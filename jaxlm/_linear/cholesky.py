"""Cholesky on the normal equations, with a second pass where they would lose too many digits."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from .._problem.cholesky_qr import first_pass, gram_rounding, least_shift, second_pass
from .._problem.dense import Gram, NormalEquations, is_too_short
from .._problem.matrices import cholesky_with_inverse, diagonal_matrix
from .._problem.problem import Operator
from .._transforms.lanes import when
from .._util.arrays import Matrix, Vector, count, divide, matmul, norm, sqrt
from .system import Abilities, LinearSolver, Solved, System

# One pass is not enough once the rounding of JᵀJ changes the step by this fraction.
_MOST_ERROR = 0.02
# Along a direction that J does not determine, rounding may move x by this part of its size.
_MOST_DRIFT = 0.01
# A term that would make the matrix indefinite may take away this part of it.
_MOST_CANCELLED = 0.99


class Cholesky(LinearSolver):
    """Solve (JᵀJ + γLᵀL)s = −g directly. The fastest choice up to a few hundred unknowns.

    While the matrix is ill-conditioned, a second pass (Cholesky QR) gives the accuracy of `QR`.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda x: x**2 - jnp.array([4, 9])
        >>> sol = jaxlm.least_squares(residual, jnp.ones(2), linear_solver=jaxlm.Cholesky())
        >>> [round(value, 3) for value in sol.x.tolist()]
        [2.0, 3.0]
    """

    def _abilities(self) -> Abilities:
        return Abilities(dense_form=Gram, reveals_rank=True, solves_exactly=True)

    def _solve(self, system: System) -> Solved:
        return _solve(system, system.point.column_norms, system.point.linearisation)


class FormedCholesky(LinearSolver):
    """The same solve for a small problem whose Jacobian is kept as products or in blocks."""

    def _solve(self, system: System) -> Solved:
        problem = system.problem
        columns = problem.lineariser.columns(problem, system.point)
        return _solve(system, *NormalEquations.accurately(problem, columns))


class PlainCholesky(LinearSolver):
    """One pass and no inverse, for an optimiser, whose steps need few digits."""

    def _abilities(self) -> Abilities:
        return Abilities(dense_form=Gram)

    def _solve(self, system: System) -> Solved:
        unit, share, weight = _units(system, system.point.column_norms)
        matrix = _matrix(system, system.point.linearisation, share, weight)
        matrix += diagonal_matrix(jnp.where(unit > 0, _least_shift(system), 1))
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return Solved.of(unit * cho_solve((factor, True), unit * system.rhs))


def _least_shift(system: System) -> float:
    return least_shift(system.gradient.size, system.problem.eps)


def _units(system: System, norms: Vector) -> tuple[Vector, Vector, Vector]:
    """A unit for each free unknown that brings its column of [J; √γL] near one, and what that
    makes of the factors `norms` and √γ."""
    root_damping = sqrt(system.damping)
    unit = system.restrict(divide(1, jnp.maximum(norms, root_damping * system.metric.scales())))
    unit = lax.stop_gradient(unit)
    return unit, norms * unit, root_damping * unit


def _matrix(system: System, normal: NormalEquations, share: Vector, weight: Vector) -> Matrix:
    """JᵀJ + γLᵀL in those units."""
    return share[:, None] * normal.cosines * share[None] + system.metric.gram(weight)


def _solve(system: System, norms: Vector, normal: NormalEquations) -> Solved:
    problem, point = system.problem, system.point
    rounding = gram_rounding(sum(problem.residual.sizes), norms.size, problem.eps)
    unit, share, weight = _units(system, norms)
    matrix = _matrix(system, normal, share, weight)
    shift = jnp.where(normal.has_factor, rounding, jnp.asarray(_least_shift(system), unit.dtype))
    first = first_pass(matrix, shift)
    # The finisher checks each step against rounding, so its steps need no limit on their drift.
    drift = divide(problem.eps**2 * point.residual_norm, point.rounding)
    floor = sqrt(rounding**2 + jnp.where(system.is_exact, 0, drift / _MOST_DRIFT)) * share

    def refined() -> Matrix:
        damping = weight[:, None] * system.metric.matrix().T
        columns = jnp.hstack([share[:, None] * normal.factor, damping, diagonal_matrix(floor)])
        return second_pass(first, [columns], rounding).inverse

    inverse = when(normal.has_factor, refined, first.inverse)
    if system.curvature is not None:
        inverse = _with_curvature(inverse, unit, system.curvature)
    error = rounding * jnp.sum((first.inverse * share[None]) ** 2)
    # An accurate evaluation also scales the columns, which keeps their squares in range.
    is_too_long = norms > float(jnp.finfo(norms.dtype).max) ** 0.5 / 16
    is_out_of_range = jnp.any((is_too_short(norms) | is_too_long) & (system.rhs != 0))
    added = jnp.where(normal.has_factor, floor, rounding**0.5 * share)
    half = jnp.sum(inverse * (unit * system.rhs)[None], axis=1)
    return Solved(
        step=unit * jnp.sum(inverse * half[:, None], axis=0),
        inner_steps=count(0),
        damped_part=system.damped_part(inverse, weight, added),
        is_ill_conditioned=~(error <= _MOST_ERROR) | is_out_of_range,
    )


def _with_curvature(inverse: Matrix, unit: Vector, curvature: Operator) -> Matrix:
    """The inverse factor once a term is added, or as much of it as leaves the matrix definite."""
    rows, identity = inverse * unit[None], jnp.eye(len(unit), dtype=unit.dtype)
    term = matmul(jax.vmap(curvature)(rows), rows.T)
    term = jnp.where(jnp.all(jnp.isfinite(term)), term, 0)
    is_definite = jnp.all(
        jnp.isfinite(cholesky_with_inverse(identity + lax.stop_gradient(term))[0])
    )
    term = jnp.where(is_definite, term, divide(_MOST_CANCELLED * term, norm(term)))
    return matmul(cholesky_with_inverse(identity + term)[1], inverse)
