"""The Cauchy step."""

from .._util.arrays import count, divide, inner
from .system import LinearSolver, Solved, System


class CauchyStep(LinearSolver):
    """Minimise the model along the steepest descent, in the method's scaling if it has one.

    One product a step, and the slow convergence of gradient descent: it is the least that the
    convergence theory asks of a step.
    """

    def _solve(self, system: System) -> Solved:
        direction = system.rhs
        if system.metric.is_scaled:
            direction /= system.metric.diagonal()
        length = divide(inner(system.rhs, direction), inner(direction, system.apply(direction)))
        return Solved.of(length * direction, count(1))
