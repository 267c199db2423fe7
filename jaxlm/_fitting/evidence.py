"""Laplace's approximation to log ∫ exp(−cost) dx."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linear.accurate import system_at_solution
from .._linear.cg import CG
from .._linear.log_determinant import Estimate, estimated_log_determinant
from .._solve.choices.error_bars import has_dense_errors
from .._sparse.multifrontal import Multifrontal
from .._sparse.pattern_factors import PatternFactorisation
from .._util.arrays import Scalar, Vector, divide, without_gradient
from .dense_covariance import DenseCovariance, confirmed_by_svd
from .fit import Linearised
from .large_covariance import evaluated
from .null_space import find_null_space

LOG_TWO_PI = math.log(2 * math.pi)
PROBES = 16
NEEDS_KEY = (
    "The evidence of {} is too large to compute exactly. Pass a `key`, such as "
    "`jax.random.key(0)`, for an estimate."
)

Factorisation = Multifrontal | PatternFactorisation


def log_evidence(
    fit: Linearised, solver: Factorisation | CG | None, key: Array | None, probes: int
) -> Estimate:
    """`CG()` as the solver asks for an estimate. None gets one only if J is too large."""
    problem, n = fit.problem, fit.x.size
    directions = jnp.sum(fit.free, dtype=fit.x.dtype)
    if isinstance(solver, Factorisation):
        determinant = Estimate.exact(_by_factorisation(fit, solver))
    elif solver is None and has_dense_errors(problem.residual, n):
        covariance = DenseCovariance(fit)
        determinant, directions = Estimate.exact(covariance.log_determinant()), covariance.rank
    elif problem.constraints is not None:
        raise ValueError("With `constraints`, the evidence needs a dense Jacobian and no `CG()`.")
    elif key is None:
        raise ValueError(NEEDS_KEY.format(f"a Jacobian of {sum(problem.residual.sizes):,} × {n:,}"))
    else:
        determinant = _by_quadrature(fit, key, probes)
    value = (directions * LOG_TWO_PI - determinant.value) / 2 - problem.cost(problem.start)
    return Estimate(value, determinant.error / 2)


def _by_factorisation(fit: Linearised, solver: Factorisation) -> Scalar:
    problem, point = evaluated(fit)
    system = system_at_solution(problem, point)
    factors = solver.factorise_at(system.replace(damping=0 * system.damping))
    frozen, fixed = (
        system_at_solution(*without_gradient((problem, point))),
        lax.stop_gradient(factors),
    )
    null = find_null_space(frozen, lambda v: solver.solve_with(fixed, v))  # type: ignore[arg-type]
    found = jnp.where(null.dimension > 0, -jnp.inf, solver.log_determinant(factors))  # type: ignore[arg-type]
    return confirmed_by_svd(fit, found, DenseCovariance.log_determinant)


def _by_quadrature(fit: Linearised, key: Array, probes: int) -> Estimate:
    """With unit columns, neither the estimate's error nor its time depends on the units of x."""
    problem, point = evaluated(fit)
    product = problem.lineariser.gauss_newton(problem, point)
    scale = point.restrict(divide(1, point.column_norms, 1))

    def scaled(v: Vector) -> Vector:
        return jnp.where(fit.free, scale * product(scale * v), v)

    found = estimated_log_determinant(scaled, fit.x, key, probes)
    return found._replace(value=found.value - 2 * jnp.sum(jnp.log(jnp.where(fit.free, scale, 1))))
