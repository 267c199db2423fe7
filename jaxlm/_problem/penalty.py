"""The augmented Lagrangian of a constrained problem, which is a least-squares problem itself."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from .._transforms.autodiff import jacobian, linearise
from .._util.arrays import Vector
from .constraints import Constraints, Rows
from .problem import Problem, Residual


class Penalised(Residual):
    """A residual with one more piece: the weighted excess of each shifted constraint."""

    objective: Residual
    constraints: Constraints
    weights: Rows
    shifts: Rows

    def penalties(self, x: Vector) -> Rows:
        return self.weights * self.constraints.excess(self.constraints.function(x), self.shifts)

    def outputs(self, x: Vector) -> tuple[Any, Any]:
        return self.pieces(x), None

    def pieces(self, x: Vector) -> list[Array]:
        return [*self.objective.pieces(x), self.penalties(x)]

    def jacobian(self, x: Vector, forward: bool) -> tuple[list[Array], list[Array]]:
        pieces, derivatives = self.objective.jacobian(x, forward)
        penalties, slopes = jacobian(self.penalties, x, forward)
        return [*pieces, penalties], [*derivatives, slopes]

    def linearised(self, x: Vector) -> tuple[list[Array], Any, Any]:
        pieces, push, pull = self.objective.linearised(x)
        penalties, push_own, pull_own = linearise(self.penalties, x, self.modes)
        return (
            [*pieces, penalties],
            lambda v: [*push(v), push_own(v)],
            lambda u: pull(u[:-1]) + pull_own(u[-1]),
        )

    @property
    def sizes(self) -> list[int]:
        return [*self.objective.sizes, self.weights.size]


def constraints_of(problem: Problem) -> Constraints:
    assert problem.constraints is not None
    return problem.constraints


def penalised(problem: Problem, weights: Rows, shifts: Rows) -> Problem:
    objective = problem.residual
    residual = Penalised(objective.modes, objective, constraints_of(problem), weights, shifts)
    return dataclasses.replace(problem, residual=residual, losses=[*problem.losses, None])


def penalties_of(problem: Problem) -> Callable[[Vector], Rows]:
    assert isinstance(problem.residual, Penalised)
    return problem.residual.penalties


def unpenalised(problem: Problem) -> Problem:
    assert isinstance(problem.residual, Penalised)
    objective = problem.residual.objective
    return dataclasses.replace(problem, residual=objective, losses=problem.losses[:-1])
