"""An iterative solve that goes much further than a step needs, to find what a step overlooks."""

from .._util.arrays import Count, Vector
from .cg import MOST_ITERATIONS
from .krylov import conjugate_gradient
from .system import LinearSolver, System


class AccurateCG(LinearSolver):
    """CG on the whole system, preconditioned by what another solver knows of its inverse."""

    helper: LinearSolver

    def _solve(self, system: System) -> tuple[Vector, Count]:
        inverse = self.helper._approximate_inverse(system)
        return conjugate_gradient(
            system.apply,
            system.rhs,
            lambda v: system.restrict(inverse(v)),
            system.forcing,
            MOST_ITERATIONS,
            nash_sofer=True,
        )
