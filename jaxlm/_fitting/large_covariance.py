"""The covariance s²(JᵀJ)⁻¹ of a sparse or matrix-free fit, which is never formed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linear.accurate import most_iterations, preconditioner_from, system_at_solution
from .._linear.krylov import conjugate_gradient
from .._linear.system import LinearSolver, System
from .._problem.problem import Point, Problem
from .._solve import choices
from .._sparse.blocks import Squares
from .._sparse.matrix import NormalMatrix
from .._sparse.multifrontal import Multifrontal
from .._sparse.residual import SparseResidual, tables_of
from .._transforms.lanes import when
from .._util.arrays import Flag, Mask, Scalar, Vector, matmul, sqrt, without_gradient
from .fit import Linearised, flagged
from .null_space import NullSpace, find_null_space


def _evaluated(fit: Linearised, solver: LinearSolver) -> tuple[Problem, Point]:
    form = choices.jacobian_form(solver, fit.problem.residual, fit.x.size)
    problem = dataclasses.replace(fit.problem, lineariser=form)
    point = problem.evaluate(fit.x)
    # The norms only scale the unknowns, on which no result depends.
    return problem, dataclasses.replace(point, column_norms=lax.stop_gradient(point.column_norms))


def _noise_and_flags(fit: Linearised, point: Point, null: NullSpace) -> tuple[Scalar, Flag, Mask]:
    """s², whether it is unknown, and which unknowns are undetermined."""
    rank = jnp.sum(fit.free, dtype=fit.x.dtype) - null.dimension
    noise, is_saturated = fit.noise_variance(rank)
    # A probe that is NaN shows a solve that failed, after which no result can be trusted.
    noise = jnp.where(jnp.all(jnp.isfinite(null.probes)), noise, jnp.nan)
    return noise, is_saturated, fit.free & (null.moved | is_saturated) & jnp.isfinite(point.cost)


class CovarianceBySolves:
    """Products with the covariance, by CG with the solver's preconditioner. NaN if that fails."""

    def __init__(self, fit: Linearised, solver: LinearSolver) -> None:
        self._fit, (problem, point) = fit, _evaluated(fit, solver)
        self._system = system_at_solution(problem, point)
        self._frozen = system_at_solution(*without_gradient((problem, point)))
        solver = without_gradient(solver._prepare(problem, fit.coordinates))
        self._precondition = preconditioner_from(solver, self._frozen)
        self._null = find_null_space(self._frozen, self._invert)
        self._noise, self._is_saturated, self.undetermined = _noise_and_flags(
            fit, point, self._null
        )

    def _invert(self, rhs: Vector) -> Vector:
        system, limit = self._frozen, most_iterations(rhs.size)
        solution, steps = conjugate_gradient(
            _normal(system), system.restrict(rhs), self._precondition, system.forcing, limit
        )
        return jnp.where(steps < limit, solution, jnp.nan)

    def _solve(self, rhs: Vector) -> Vector:
        system = self._system
        return lax.custom_linear_solve(
            _normal(system), system.restrict(rhs), lambda _, b: self._invert(b), symmetric=True
        )

    def of(self, gradients: Float[Array, "k n"]) -> Float[Array, "k k"]:
        gradients = jnp.where(self._fit.free[None], gradients, 0)
        is_held = jnp.all(gradients == 0, axis=1)
        is_undetermined = self._null.changes(lax.stop_gradient(gradients)) | self._is_saturated
        gradients = jnp.where(is_undetermined[:, None], 0, gradients)
        covariance = self._noise * matmul(gradients, lax.map(self._solve, gradients).T)
        return flagged((covariance + covariance.T) / 2, is_undetermined, is_held)

    def errors(self, keys: Array) -> Float[Array, "count n"]:
        """For each key, how far a fresh draw of the noise would move the fit."""
        problem, size = self._system.problem, sqrt(self._noise)
        pull = problem.lineariser.transposed(problem, self._system.point)
        return lax.map(lambda key: size * self._solve(pull(self._fit.white_noise(key))), keys)


def _normal(system: System) -> Any:
    """v -> JᵀJv, with a few ε of the diagonal added so that rounding leaves it positive."""
    guard = system.safeguard(1)
    return lambda v: system.restrict(system.gauss_newton(system.restrict(v)) + guard * v)


def marginal_covariances(fit: Linearised, solver: Multifrontal) -> list[Squares]:
    """For each variable of a sparse problem, the covariance of each of its rows."""
    problem, point = _evaluated(fit, solver)
    damped = system_at_solution(problem, point)
    frozen = system_at_solution(*without_gradient((problem, point)))

    def attempt(damping: Scalar) -> tuple[Any, NullSpace]:
        factors = solver.factorise(NormalMatrix.of(damped.replace(damping=damping)))
        fixed = lax.stop_gradient(factors)
        return factors, find_null_space(frozen, lambda v: solver.solve_with(fixed, v))

    def if_needed(last: tuple[Flag, Any], damping: Scalar) -> tuple[tuple[Flag, Any], None]:
        factors, null = when(last[0], lambda: attempt(damping), last[1])
        is_singular = jnp.any((null.probes != 0) & (point.column_norms > 0)[None])
        return (is_singular, (factors, null)), None

    # Damping would bias an ill-conditioned fit. A singular one needs it, or the huge variances
    # along its null space would leave their rounding in the others.
    dampings = jnp.stack([0 * frozen.damping, frozen.damping])
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, frozen.damping))
    (_, (factors, null)), _ = lax.scan(if_needed, (jnp.asarray(True), blank), dampings)
    noise, _, undetermined = _noise_and_flags(fit, point, null)
    assert isinstance(problem.residual, SparseResidual)
    masks = (tables_of(m, problem.residual.indices.variables) for m in (undetermined, ~fit.free))
    return list(map(flagged, [noise * b for b in solver.inverse_blocks(factors)], *masks))
