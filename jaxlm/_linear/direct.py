"""What the solvers that factorise a sparse matrix have in common."""

import abc

import jax.numpy as jnp
from jax import lax

from .._problem.problem import Operator
from .._util.arrays import Count, Vector, count
from .krylov import refine
from .system import MOST_ITERATIONS, Abilities, LinearSolver, Solved, System


class Direct(LinearSolver):
    """A solver whose approximate inverse is exact but for rounding.

    An exact solve goes on with CG, which finds the directions that the factorisation has lost.
    """

    @abc.abstractmethod
    def _approximate_inverse(self, system: System) -> Operator: ...

    def _abilities(self) -> Abilities:
        return Abilities(solves_exactly=True, factorises_sparse=True, takes_hessian=True)

    def _most_iterations(self) -> int:
        return MOST_ITERATIONS

    def _factorises(self) -> bool:
        return True

    def _solve(self, system: System) -> Solved:
        inverse = self._approximate_inverse(system)
        limit = jnp.where(system.is_exact, count(self._most_iterations()), 1)

        def solve(_: Operator, rhs: Vector) -> tuple[Vector, Count]:
            return refine(
                system.apply,
                system.restrict(rhs),
                lambda v: system.restrict(inverse(v)),
                system.forcing,
                limit,
                is_long=not self._factorises(),
            )

        # This form has derivatives without any of the factorisation, for `Unrolled`.
        step, iterations = lax.custom_linear_solve(
            lambda v: system.apply(system.restrict(v)),
            system.rhs,
            solve,
            symmetric=True,
            has_aux=True,
        )
        return Solved.of(step, jnp.where(system.is_exact, iterations, 0))
