"""What the solvers that factorise a sparse matrix have in common."""

import abc

from jax import lax

from .._problem.problem import Operator
from .._util.arrays import Count, Vector, count
from .system import LinearSolver, System


class Direct(LinearSolver):
    """A solver whose approximate inverse is exact."""

    @abc.abstractmethod
    def _approximate_inverse(self, system: System) -> Operator: ...

    def _solve(self, system: System) -> tuple[Vector, Count]:
        inverse = self._approximate_inverse(system)
        # This form has derivatives without any of the factorisation, for `Unrolled`.
        step = lax.custom_linear_solve(
            lambda v: system.apply(system.restrict(v)),
            system.rhs,
            lambda _, rhs: system.restrict(inverse(rhs)),
            symmetric=True,
        )
        return step, count(0)
