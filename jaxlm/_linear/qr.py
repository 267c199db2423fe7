"""QR on the stacked least-squares form of the subproblem."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from .._problem.dense import Triangular
from .._problem.matrices import diagonal_matrix
from .._util.arrays import count, matmul, sqrt
from .system import Abilities, LinearSolver, Solved, System


class QR(LinearSolver):
    """Minimise ‖[J; √γ L]s + [r; 0]‖ by QR.

    Every step resolves condition numbers up to 1/ε. `Cholesky` is faster and ends at the same
    answer, but takes a step or two to notice that a problem needs that accuracy.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda x: x**2 - jnp.array([4, 9])
        >>> sol = jaxlm.least_squares(residual, jnp.ones(2), linear_solver=jaxlm.QR())
        >>> [round(value, 3) for value in sol.x.tolist()]
        [2.0, 3.0]
    """

    def _abilities(self) -> Abilities:
        return Abilities(dense_form=Triangular, reveals_rank=True, solves_exactly=True)

    def _solve(self, system: System) -> Solved:
        factor, n = system.point.linearisation, system.gradient.size
        guard = sqrt(system.safeguard(n * system.problem.eps))
        rows = jnp.concatenate([factor[:, :n], sqrt(system.damping) * system.metric.matrix()])
        if system.free is not None:
            rows, guard = jnp.where(system.free[None], rows, 0), jnp.where(system.free, guard, 1)
        q, r = jnp.linalg.qr(jnp.concatenate([rows, diagonal_matrix(guard)]))
        # A pivot at the level of rounding marks a dependent column, whose step would be all noise.
        # A step that is checked against that noise can afford to go nearer to it.
        margin = jnp.where(system.is_exact, 2, 8 * n**0.5).astype(guard.dtype)
        resolved = jnp.abs(jnp.diagonal(r)) > margin * guard
        step = -solve_triangular(r, jnp.where(resolved, matmul(factor[:, n], q[: len(factor)]), 0))
        if system.gradient is not system.point.gradient:
            # Bounds and acceleration change the right-hand side by a vector that is not Jᵀr.
            step -= cho_solve((r, False), system.restrict(system.gradient - system.point.gradient))
        inverse = solve_triangular(r, jnp.eye(n, dtype=r.dtype), trans=1)
        damped_part = system.damped_part(inverse, sqrt(system.damping), margin * guard)
        return Solved(system.restrict(step), count(0), damped_part, jnp.asarray(False))
