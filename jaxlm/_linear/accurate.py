"""Solves that go much further than a step needs: for the finisher, derivatives and error bars."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._problem.problem import Operator, Point, Problem
from .._transforms.lanes import when
from .._util.arrays import Count, count, generic_vector
from .direct import Direct
from .krylov import conjugate_gradient
from .system import LONG_SOLVE, MOST_ITERATIONS, Abilities, Diagonal, LinearSolver, Solved, System

# The tightest tolerance of a step's own solve.
_STEP_RTOL = 1e-4


class AccurateCG(Direct):
    """CG on the whole system, preconditioned by what another solver knows of its inverse."""

    helper: LinearSolver
    max_steps: int = eqx.field(static=True, default=MOST_ITERATIONS)

    def _approximate_inverse(self, system: System) -> Operator:
        return self.helper._approximate_inverse(system)

    def _most_iterations(self) -> int:
        return self.max_steps

    def _factorises(self) -> bool:
        return False


class WithExact(LinearSolver):
    """A solver that is not accurate enough for an exact solve, and one that takes those over."""

    usual: LinearSolver
    exact: LinearSolver
    # It also takes the steps whose damping is below this many ε of JᵀJ's diagonal.
    light_damping: float = eqx.field(static=True, default=0)

    def _abilities(self) -> Abilities:
        return self.usual._abilities()._replace(solves_exactly=True)

    def _initial_memory(self, problem: Problem) -> Any:
        return self.usual._initial_memory(problem)

    def _refresh(self, system: System, inner_steps: Count) -> tuple[Any, Count]:
        return self.usual._refresh(system, inner_steps)

    def _factorise(self, system: System) -> System:
        return self.usual._factorise(system)

    def _approximate_inverse(self, system: System) -> Operator:
        return self.usual._approximate_inverse(system)

    def _solve(self, system: System) -> Solved:
        is_exact = jnp.asarray(system.is_exact)
        if self.light_damping:
            light = self.light_damping * system.problem.eps * jnp.sum(system.point.column_norms**2)
            is_exact |= system.damping * jnp.sum(system.metric.diagonal()) < light

        def by(solver: LinearSolver, is_exact: bool) -> Solved:
            return solver._solve(system.replace(is_exact=is_exact))

        blank = Solved.of(jnp.zeros_like(system.gradient))
        usual = when(~is_exact, lambda: by(self.usual, False), blank)
        return when(is_exact, lambda: by(self.exact, True), usual)


def most_iterations(n: int) -> int:
    """After so many, a solve that must converge has failed."""
    return min(max(20 * n, 100), 20_000)


def system_at_solution(problem: Problem, point: Point) -> System:
    """JᵀJ with just enough damping, in units of its diagonal, to factorise it if it is singular."""
    scale = jnp.where(point.column_norms > 0, point.column_norms, 1)
    damping = jnp.asarray(problem.tolerances.regularisation, scale.dtype)
    return System.at(problem, point, damping, Diagonal(scale, is_scaled=True), damping)


def preconditioner_from(
    solver: LinearSolver, system: System, is_for_few_solves: bool = False
) -> Operator:
    """What the solver knows of the system's inverse, given that CG may be slow.

    A few solves do not repay a factorisation that CG can do without, so a short run decides.
    """
    blank = system.replace(memory=solver._initial_memory(system.problem))
    iterations = count(MOST_ITERATIONS)
    if is_for_few_solves and solver._abilities().factorises_if_slow:
        jacobi = LinearSolver._approximate_inverse(solver, system)
        probe = system.restrict(generic_vector(system.gradient, 0) * system.metric.scales())
        _, iterations = conjugate_gradient(
            system.apply, probe, lambda v: system.restrict(jacobi(v)), _STEP_RTOL, LONG_SOLVE + 1
        )
    inverse = solver._approximate_inverse(
        system.replace(memory=solver._refresh(blank, iterations)[0])
    )
    return lambda v: system.restrict(inverse(v))
