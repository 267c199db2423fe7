"""The covariance s²(JᵀJ)⁻¹ of a sparse or matrix-free fit, which is never formed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linear.accurate import most_iterations, preconditioner_from, system_at_solution
from .._linear.cg import CG
from .._linear.krylov import conjugate_gradient
from .._linear.system import LinearSolver, System
from .._linear.tangent_space import large_tangent_space
from .._problem.constraints import RowMask
from .._problem.problem import Point, Problem
from .._problem.residual import joined
from .._problem.tangent_space import TangentSpace
from .._solve.choices.jacobian import jacobian_form
from .._sparse.blocks import Squares
from .._sparse.residual import SparseResidual, tables_of
from .._transforms.lanes import when
from .._util.arrays import Flag, Mask, Scalar, Vector, divide, matmul, sqrt, without_gradient
from .fit import Linearised, flagged
from .null_space import NullSpace, find_null_space


def evaluated(fit: Linearised) -> tuple[Problem, Point]:
    form = jacobian_form(CG(), fit.problem.residual, fit.x.size)
    # An unknown that a bound holds keeps its error.
    problem = dataclasses.replace(fit.problem, lineariser=form, box=None)
    point = problem.evaluate(fit.x)
    # The norms only scale the unknowns, on which no result depends.
    return problem, dataclasses.replace(point, column_norms=lax.stop_gradient(point.column_norms))


def _rank(fit: Linearised, null: NullSpace) -> Scalar:
    return jnp.sum(fit.free, dtype=fit.x.dtype) - null.dimension


def _noise_and_flags(
    fit: Linearised, point: Point, null: NullSpace, rank: Scalar
) -> tuple[Scalar, Flag, Mask]:
    """s², whether it is unknown, and which unknowns are undetermined."""
    noise, is_saturated = fit.noise_variance(rank)
    # A probe that is NaN shows a solve that failed, after which no result can be trusted.
    noise = jnp.where(jnp.all(jnp.isfinite(null.probes)), noise, jnp.nan)
    return noise, is_saturated, fit.free & (null.moved | is_saturated) & jnp.isfinite(point.cost)


class CovarianceBySolves:
    """Products with the covariance, by CG with the solver's preconditioner. NaN if that fails."""

    def __init__(self, fit: Linearised, solver: LinearSolver) -> None:
        self._fit, (problem, point) = fit, evaluated(fit)
        active = None if problem.constraints is None else fit.active_constraints(point.column_norms)
        self._system, self._space = _along_constraints(problem, point, active)
        self._frozen, space = _along_constraints(*without_gradient((problem, point)), active)
        solver = without_gradient(solver._prepare(problem, fit.coordinates))
        self._precondition = preconditioner_from(
            solver, system_at_solution(*without_gradient((problem, point)))
        )
        if space is not None:
            self._precondition = space.reduced(self._precondition, is_inverse=True)
        self._null = find_null_space(self._frozen, self._invert)
        self.rank = _rank(fit, self._null)
        if active is not None:
            self.rank -= jnp.sum(active, dtype=fit.x.dtype)
        self._noise, self._is_saturated, self.undetermined = _noise_and_flags(
            fit, point, self._null, self.rank
        )

    def _invert(self, rhs: Vector) -> Vector:
        system, limit = self._frozen, most_iterations(rhs.size)
        solution, steps = conjugate_gradient(
            _normal(system), system.restrict(rhs), self._precondition, system.forcing, limit
        )
        return jnp.where(steps < limit, solution, jnp.nan)

    def _solve(self, rhs: Vector) -> Vector:
        system = self._system
        rhs = system.restrict(rhs if self._space is None else self._space.project(rhs))
        return lax.custom_linear_solve(
            _normal(system), rhs, lambda _, b: self._invert(b), symmetric=True
        )

    def _own_noise(self) -> list[Array]:
        """For a sandwich, in MacKinnon and White's form HC1, which needs no leverages."""
        number = self._fit.observations
        factor = sqrt(divide(number, number - self.rank)) + 0 * self._noise
        return [factor * piece for piece in self._fit.influences()]

    def of(self, gradients: Float[Array, "k n"]) -> Float[Array, "k k"]:
        gradients = jnp.where(self._fit.free[None], gradients, 0)
        is_held = jnp.all(gradients == 0, axis=1)
        is_undetermined = self._null.changes(lax.stop_gradient(gradients)) | self._is_saturated
        gradients = jnp.where(is_undetermined[:, None], 0, gradients)
        solved = lax.map(self._solve, gradients)
        if self._fit.given.sandwich:
            push = self._fit.problem.residual.linearised(self._fit.x)[1]
            half = lax.map(lambda v: joined(push(v)), solved) * joined(self._own_noise())[None]
            covariance = matmul(half, half.T)
        else:
            covariance = self._noise * matmul(gradients, solved.T)
        return flagged((covariance + covariance.T) / 2, is_undetermined, is_held)

    def errors(self, keys: Array) -> Float[Array, "count n"]:
        """For each key, how far a fresh draw of the noise would move the fit."""
        fit, problem = self._fit, self._system.problem
        if fit.given.sandwich:
            pull, sizes = problem.residual.linearised(fit.x)[2], self._own_noise()
        else:
            pull = problem.lineariser.transposed(problem, self._system.point)
            sizes = [sqrt(self._noise)] * len(problem.losses)

        def draw(key: Array) -> Vector:
            return self._solve(pull(list(map(jnp.multiply, sizes, fit.white_noise(key)))))

        return lax.map(draw, keys)


def _along_constraints(
    problem: Problem, point: Point, active: RowMask | None
) -> tuple[System, TangentSpace | None]:
    """The system at the solution, reduced to the tangent space if there are constraints."""
    system = system_at_solution(problem, point)
    if active is None:
        return system, None
    space = large_tangent_space(problem, point, active)
    product = problem.with_curvature(system.gauss_newton, point.x, space.balance(point.gradient))
    return system.replace(gauss_newton=space.reduced(product)), space


def _normal(system: System) -> Any:
    """v -> JᵀJv, with a few ε of the diagonal added so that rounding leaves it positive."""
    guard = system.safeguard(1)
    return lambda v: system.restrict(system.gauss_newton(system.restrict(v)) + guard * v)


def marginal_covariances(fit: Linearised, solver: Any) -> list[Squares]:
    """For each variable of a sparse problem, the covariance of each of its rows.

    The solver is a `Multifrontal`, or a `PatternFactorisation` for a plain function, each of whose
    unknowns then counts as a row.
    """
    problem, point = evaluated(fit)
    damped = system_at_solution(problem, point)
    frozen = system_at_solution(*without_gradient((problem, point)))

    def attempt(damping: Scalar) -> tuple[Any, NullSpace]:
        factors = solver.factorise_at(damped.replace(damping=damping))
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
    noise, _, undetermined = _noise_and_flags(fit, point, null, _rank(fit, null))

    def as_tables(mask: Mask) -> list[Array]:
        if isinstance(problem.residual, SparseResidual):
            return tables_of(mask, problem.residual.indices.variables)
        return [mask[:, None]]

    masks = map(as_tables, (undetermined, ~fit.free))
    return list(map(flagged, [noise * b for b in solver.inverse_blocks(factors)], *masks))
