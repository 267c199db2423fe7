"""Truncated conjugate gradients on the normal equations."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._problem.matrix_free import MatrixFree
from .._problem.problem import Operator, Problem
from .._problem.residual import Coordinates
from .._util.arrays import Count, Vector, count
from .._util.checks import check_count, check_range, check_type
from .krylov import conjugate_gradient
from .preconditioners import Preconditioner, UserPreconditioner
from .system import MOST_ITERATIONS, Abilities, LinearSolver, NeedsStructure, Solved, System

# Up to this size CG runs almost to the end: stopping early would save little, and make the steps
# erratic.
_LARGEST_SOLVED_EXACTLY = 8


class Iterative(LinearSolver):
    """A solver that runs CG on the subproblem or on a part of it."""

    max_steps: int | None
    rtol: float | None

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps, optional=True)
        check_range("rtol", self.rtol, 0, 1, ends="[)", optional=True)

    def _iterate(
        self, system: System, apply: Operator, rhs: Vector, precondition: Operator
    ) -> tuple[Vector, Count]:
        # Rounding delays CG well past the n steps that it needs in exact arithmetic.
        max_steps = self.max_steps or min(10 * rhs.size, MOST_ITERATIONS)
        is_large = rhs.size > _LARGEST_SOLVED_EXACTLY
        forcing = system.forcing if is_large else system.problem.tolerances.small_solve
        rtol = forcing if self.rtol is None else self.rtol
        is_adaptive: Any = self.rtol is None
        limit: Any = max_steps
        rtol = jnp.maximum(rtol, system.problem.eps)
        needs_definite: Any = system.hessian is not None
        # The finisher's solves share this loop, which spares the program a copy of the residual.
        if (is_exact := system.is_exact) is not False:
            rtol = jnp.where(is_exact, system.forcing, rtol)
            limit = jnp.where(is_exact, count(MOST_ITERATIONS), max_steps)
            is_adaptive, needs_definite = is_exact | is_adaptive, ~is_exact & needs_definite
        return conjugate_gradient(
            apply,
            rhs,
            precondition,
            rtol,
            limit,
            nash_sofer=is_adaptive,
            needs_definite=needs_definite,
            reversible=system.reversible,
        )


class CG(Iterative):
    """Conjugate gradients from zero, on products with J and Jᵀ. No matrix is formed.

    Args:
        preconditioner: `Nystrom()`, `SplitPreconditioner()`, or a function that maps a pytree
            like `x0` through a positive definite approximation of (JᵀJ)⁻¹. None uses the
            method's column scaling, or block Jacobi for a `SparseProblem`.
        max_steps: The most iterations for one step. None allows 10n, up to 2000.
        rtol: The relative residual at which to stop. None tightens it as the solve converges.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda x: x**2 - jnp.array([4, 9])
        >>> sol = jaxlm.least_squares(residual, jnp.ones(2), linear_solver=jaxlm.CG(rtol=0.01))
        >>> [round(value, 3) for value in sol.x.tolist()]
        [2.0, 3.0]
    """

    preconditioner: Preconditioner | Callable[[Any], Any] | None

    def __init__(
        self,
        preconditioner: Preconditioner | Callable[[Any], Any] | None = None,
        max_steps: int | None = None,
        rtol: float | None = None,
    ) -> None:
        kinds = Preconditioner, NeedsStructure, Callable, type(None)
        check_type("preconditioner", preconditioner, kinds, "a function or jaxlm.Nystrom()")
        self.preconditioner, self.max_steps, self.rtol = preconditioner, max_steps, rtol

    def _abilities(self) -> Abilities:
        is_lazy = (
            isinstance(self.preconditioner, Preconditioner)
            and self.preconditioner._factorises_if_slow
        )
        return Abilities(solves_exactly=True, factorises_if_slow=is_lazy, takes_hessian=True)

    def _prepare(self, problem: Problem, coordinates: Coordinates) -> "CG":
        if not callable(self.preconditioner):
            return self
        traced = UserPreconditioner(self.preconditioner, problem, coordinates)
        return CG(traced, self.max_steps, self.rtol)

    def _approximate_inverse(self, system: System) -> Operator:
        if not isinstance(self.preconditioner, Preconditioner):
            return super()._approximate_inverse(system)
        return self.preconditioner._build(system)

    def _initial_memory(self, problem: Problem) -> Any:
        if not isinstance(self.preconditioner, Preconditioner):
            return None
        return self.preconditioner._initial_memory(problem)

    def _refresh(self, system: System, inner_steps: Count) -> tuple[Any, Count]:
        if not isinstance(self.preconditioner, Preconditioner):
            return super()._refresh(system, inner_steps)
        return self.preconditioner._refresh(system, inner_steps)

    def _solve(self, system: System) -> Solved:
        # The papers' proofs need CG's first iterate to be the Cauchy step, which holds only without
        # a preconditioner. Their methods are the ones that have no scaling.
        plain = self.preconditioner is None and not system.metric.is_scaled
        plain &= isinstance(system.problem.lineariser, MatrixFree)
        inverse = self._approximate_inverse(system)

        def precondition(v: Vector) -> Vector:
            return system.restrict(
                jnp.where(system.is_exact, inverse(v), v) if plain else inverse(v)
            )

        return Solved.of(*self._iterate(system, system.apply, system.rhs, precondition))
