"""The damped subproblem, and what a linear solver must do with it."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.problem import Coordinates, Lineariser, Operator, Point, Problem
from .._util.arrays import Count, Mask, Scalar, Vector, inner


class Metric(eqx.Module):
    """The matrix L in the damping term ½γ‖Ls‖²."""

    is_scaled: eqx.AbstractVar[bool]  # whether L follows the Jacobian's column norms

    @abc.abstractmethod
    def squared(self, v: Vector) -> Vector:
        """LᵀLv."""

    @abc.abstractmethod
    def diagonal(self) -> Vector:
        """The diagonal of LᵀL, or an estimate of it."""

    @abc.abstractmethod
    def matrix(self) -> Float[Array, "p n"]: ...

    @abc.abstractmethod
    def squared_matrix(self) -> Float[Array, "n n"]: ...


class Diagonal(Metric):
    scale: Vector
    is_scaled: bool = eqx.field(static=True)

    def squared(self, v: Vector) -> Vector:
        return self.scale * (self.scale * v)

    def diagonal(self) -> Vector:
        return self.scale**2

    def matrix(self) -> Float[Array, "n n"]:
        return diagonal_matrix(self.scale)

    def squared_matrix(self) -> Float[Array, "n n"]:
        return diagonal_matrix(self.diagonal())


def diagonal_matrix(v: Vector) -> Float[Array, "n n"]:
    return jnp.where(jnp.eye(v.size, dtype=bool), v[None], 0)


@dataclasses.dataclass(frozen=True)
class System:
    """Minimise gᵀs + ½‖Js‖² + ½γ‖Ls‖² over the free unknowns."""

    problem: Problem
    point: Point
    gauss_newton: Operator  # v -> JᵀJv
    damping: Scalar
    metric: Metric
    gradient: Vector
    free: Mask | None
    forcing: Scalar  # the relative residual that an iterative solver should reach
    reversible: bool  # whether inner loops must allow reverse-mode derivatives

    @classmethod
    def at(
        cls,
        problem: Problem,
        point: Point,
        damping: Scalar,
        metric: Metric,
        forcing: Scalar,
        reversible: bool = False,
    ) -> Self:
        product = problem.lineariser.gauss_newton(problem, point)
        return cls(
            problem, point, product, damping, metric, point.gradient, point.free, forcing, reversible
        )

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def restrict(self, v: Vector) -> Vector:
        return v if self.free is None else jnp.where(self.free, v, 0)

    @property
    def rhs(self) -> Vector:
        return -self.restrict(self.gradient)

    def apply(self, v: Vector) -> Vector:
        """(JᵀJ + γLᵀL)v, on the free unknowns."""
        return self.restrict(self.gauss_newton(v) + self.damping * self.metric.squared(v))

    def penalty(self, step: Vector) -> Scalar:
        """γ‖Ls‖²."""
        return self.damping * inner(step, self.metric.squared(step))

    def safeguard(self, margin: float) -> Vector:
        """What to add to the diagonal so that rounding cannot leave the matrix indefinite."""
        diagonal = self.point.column_norms**2 + self.damping * self.metric.diagonal()
        return jnp.where(diagonal > 0, margin * self.problem.eps * diagonal, 1)


class LinearSolver(eqx.Module):
    @abc.abstractmethod
    def _lineariser(self) -> Lineariser:
        """The form of Jacobian that this solver needs of a plain residual function."""

    def _prepare(self, problem: Problem, coordinates: Coordinates) -> "LinearSolver":
        """A copy in which any function of the user's is traced."""
        return self

    @abc.abstractmethod
    def _solve(self, system: System) -> tuple[Vector, Count]:
        """The step, and the number of inner iterations."""

    def _approximate_inverse(self, system: System) -> Operator:
        """A fixed positive definite map near the inverse of the system's matrix."""
        diagonal = system.point.column_norms**2 + system.damping * system.metric.diagonal()
        inverse = 1 / (diagonal + system.safeguard(1))
        return lambda v: inverse * v
