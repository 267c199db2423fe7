"""The Cauchy step."""

from .._util.arrays import Count, Vector, count, divide, inner
from .system import LinearSolver, System


class CauchyStep(LinearSolver):
    """Minimise the model along the steepest descent, in the method's scaling if it has one.

    One product a step, and the slow convergence of gradient descent: it is the least that the
    convergence theory asks of a step.
    """

    def _solve(self, system: System) -> tuple[Vector, Count]:
        direction = system.rhs
        if system.metric.is_scaled:
            direction /= system.metric.diagonal()
        length = divide(inner(system.rhs, direction), inner(direction, system.apply(direction)))
        return length * direction, count(1)
