"""Iterative solves that go much further than a step needs: for reviews, derivatives and errors."""

import equinox as eqx
import jax.numpy as jnp

from .._problem.problem import Operator, Point, Problem
from .._util.arrays import Count, Scalar, Vector, count
from .cg import MOST_ITERATIONS
from .definite import until_definite
from .krylov import conjugate_gradient
from .system import Diagonal, LinearSolver, System


class AccurateCG(LinearSolver):
    """CG on the whole system, preconditioned by what another solver knows of its inverse."""

    helper: LinearSolver
    max_steps: int = eqx.field(static=True, default=MOST_ITERATIONS)

    def _solve(self, system: System) -> tuple[Vector, Count]:
        def attempt(damping: Scalar) -> tuple[Vector, Count]:
            inverse = self.helper._approximate_inverse(system.replace(damping=damping))
            return conjugate_gradient(
                system.apply,
                system.rhs,
                lambda v: system.restrict(inverse(v)),
                system.forcing,
                self.max_steps,
                nash_sofer=True,
            )

        # Rounding may keep a singular matrix from being factorised with so little damping.
        return until_definite(attempt, system.damping, 1e3 * system.problem.eps, growth=100)


def most_iterations(n: int) -> int:
    """After so many, a solve that must converge has failed."""
    return min(max(20 * n, 100), 20_000)


def system_at_solution(problem: Problem, point: Point) -> System:
    """JᵀJ with just enough damping, in units of its diagonal, to factorise it if it is singular."""
    scale = jnp.where(point.column_norms > 0, point.column_norms, 1)
    damping = jnp.asarray(problem.eps ** (2 / 3), scale.dtype)
    return System.at(problem, point, damping, Diagonal(scale, is_scaled=True), damping)


def preconditioner_from(solver: LinearSolver, system: System) -> Operator:
    """What the solver knows of the system's inverse, with no memory of earlier steps."""
    blank = system.replace(memory=solver._initial_memory(system.problem))
    inverse = solver._approximate_inverse(
        system.replace(memory=solver._refresh(blank, count(0))[0])
    )
    return lambda v: system.restrict(inverse(v))
