"""Cholesky on the normal equations."""

import math

from .._problem.matrices import diagonal_matrix, restrict_matrix, solve_positive
from .._util.arrays import Count, Vector, count
from .system import LinearSolver, System


class Cholesky(LinearSolver):
    """Solve (JᵀJ + γLᵀL)s = −g directly. The fastest choice up to a few hundred unknowns."""

    def _solve(self, system: System) -> tuple[Vector, Count]:
        matrix = system.point.linearisation + system.damping * system.metric.squared_matrix()
        matrix += diagonal_matrix(system.safeguard(1 + math.sqrt(len(matrix))))
        step = solve_positive(restrict_matrix(matrix, system.free), system.rhs[:, None], False)
        return step[:, 0], count(0)
