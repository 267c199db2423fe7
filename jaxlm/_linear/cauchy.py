"""The Cauchy step."""

from .._util.arrays import count, divide, inner
from .system import LinearSolver, Solved, System


class CauchyStep(LinearSolver):
    """Minimise the model along the steepest descent, in the method's scaling if it has one.

    One product a step, and the slow convergence of gradient descent: it is the least that the
    convergence theory asks of a step.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda x: x**2 - jnp.array([4, 9])
        >>> sol = jaxlm.least_squares(residual, jnp.ones(2), linear_solver=jaxlm.CauchyStep())
        >>> [round(value, 3) for value in sol.x.tolist()]
        [2.0, 3.0]
    """

    def _solve(self, system: System) -> Solved:
        direction = system.rhs
        if system.metric.is_scaled:
            direction /= system.metric.diagonal()
        length = divide(inner(system.rhs, direction), inner(direction, system.apply(direction)))
        return Solved.of(length * direction, count(1))
