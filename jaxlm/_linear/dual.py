"""Cholesky in the space of the residuals, for problems with more unknowns than residuals.

With D = I, (JᵀJ + γI)⁻¹Jᵀr = Jᵀ(JJᵀ + γI)⁻¹r. Any other D first scales the columns of J.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._problem.cholesky_qr import least_shift
from .._problem.matrix_free import LinearModel, linear_model
from .._problem.problem import Operator, Problem
from .._problem.residual import joined
from .._problem.tolerances import tolerances
from .._transforms.lanes import when
from .._util.arrays import Count, Scalar, Vector, count, divide, matmul
from .system import Abilities, LinearSolver, Solved, System


class RowProducts(NamedTuple):
    """JD⁻²Jᵀ, which serves again after a rejected step."""

    matrix: Float[Array, "m m"]
    x: Vector
    inverse_scale: Vector  # D⁻¹, and zero where an unknown is not free


class DualCholesky(LinearSolver):
    def _abilities(self) -> Abilities:
        return Abilities(is_dual=True)

    def _initial_memory(self, problem: Problem) -> RowProducts:
        x, m = problem.start, sum(problem.residual.sizes)
        # No scale is negative, so the first step will find this out of date.
        return RowProducts(jnp.zeros((m, m), x.dtype), jnp.zeros_like(x), -jnp.ones_like(x))

    def _refresh(self, system: System, inner_steps: Count) -> tuple[RowProducts, Count]:
        return _up_to_date(system), count(0)

    def _factorise(self, system: System) -> System:
        return system.replace(factor=_factor(system.memory, system.damping, system.problem.eps))

    def _solve(self, system: System) -> Solved:
        model = linear_model(system.problem, system.point)
        rows = model.residual
        if system.influence is not None:
            pairs = zip(system.influence, model.weights, strict=True)
            rows = [u if weight is None else divide(u, weight) for u, weight in pairs]
        if system.offset is not None:
            rows = list(map(jnp.add, rows, model.push(system.offset)))
        if system.factor is None or system.free is not system.point.free:
            system = self._factorise(system.replace(memory=_up_to_date(system)))
        return Solved.of(-_step(model, system.memory, system.factor, rows))

    def _approximate_inverse(self, system: System) -> Operator:
        """Woodbury's identity. It divides rounding errors by the damping, which is kept large."""
        model, eps = linear_model(system.problem, system.point), system.problem.eps
        products = _up_to_date(system)
        damping = jnp.maximum(system.damping, tolerances(eps).woodbury * jnp.trace(products.matrix))
        factor = _factor(products, damping, eps)

        def inverse(v: Vector) -> Vector:
            v *= products.inverse_scale**2
            return divide(v - _step(model, products, factor, model.push(v)), damping)

        return inverse


class DualSVD(LinearSolver):
    """The same step from the SVD of J, without squaring the condition number."""

    def _solve(self, system: System) -> Solved:
        problem, inverse_scale = system.problem, _inverse_scale(system)
        columns = problem.lineariser.columns(problem, system.point)
        scaled = jnp.hstack([c.reshape(len(c), -1) for c in columns]) * inverse_scale[:, None]
        # LAPACK's SVD may not return from a matrix that is not finite.
        finite = lax.stop_gradient(jnp.where(jnp.isfinite(scaled), scaled, 0))
        vectors, values, _ = jnp.linalg.svd(finite, full_matrices=False)
        is_resolved = values > math.sqrt(len(scaled)) * problem.eps * values[0]
        gradient = matmul(inverse_scale * system.gradient, vectors)
        weights = divide(gradient, jnp.where(is_resolved, values**2 + system.damping, 0))
        step = -inverse_scale * matmul(vectors, weights)
        if system.reversible:  # An SVD has no derivative where singular values repeat or vanish.
            smooth = DualCholesky()._solve(system).step
            step = lax.stop_gradient(step - smooth) + smooth
        return Solved.of(step)


def row_products(system: System) -> RowProducts:
    problem, x, inverse_scale = system.problem, system.point.x, _inverse_scale(system)
    model = linear_model(problem, system.point)
    pairs = zip(model.weights, model.residual, strict=True)
    weights = joined([jnp.ones_like(r) if weight is None else weight for weight, r in pairs])
    matrix = problem.residual.row_products(problem.inside(x), inverse_scale)
    return RowProducts(weights[:, None] * matrix * weights[None], x, inverse_scale)


def _inverse_scale(system: System) -> Vector:
    return system.restrict(1 / system.metric.scales())


def _up_to_date(system: System) -> RowProducts:
    old = system.memory
    has_changed = (old.x != system.point.x) | (old.inverse_scale != _inverse_scale(system))
    return when(jnp.any(has_changed), lambda: row_products(system), old)


def _factor(products: RowProducts, damping: Scalar, eps: float) -> Float[Array, "m m"]:
    matrix, m = products.matrix, len(products.matrix)
    shift = jnp.where(matrix > 0, damping + least_shift(m, eps) * matrix, 1)
    matrix += jnp.where(jnp.eye(m, dtype=bool), shift, 0)
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _step(model: LinearModel, products: RowProducts, factor: Any, rows: list[Array]) -> Vector:
    """D⁻²Jᵀ(JD⁻²Jᵀ + γI)⁻¹u, for the u in `rows`."""
    flat, unravel = ravel_pytree(rows)
    return products.inverse_scale**2 * model.pull(unravel(cho_solve((factor, True), flat)))
