"""What the two ways to differentiate a solve have in common."""

import abc
from typing import Any, NamedTuple

import equinox as eqx

from .._loop.task import Result, Task
from .._problem.manifold import Chart, in_chart
from .._problem.problem import Problem
from .._util.arrays import Scalar, Vector


class Outputs(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Vector
    cost: Scalar
    residual: Any
    aux: Any
    points: list[Any] | None  # of the manifolds
    multipliers: Vector | None = None


def outputs_at(problem: Problem, x: Vector, chart: Chart | None = None) -> Outputs:
    problem = in_chart(problem, chart)
    points = None if problem.retraction is None else problem.retraction(x)
    residual, aux = problem.residual.outputs(x)
    cost = problem.cost_of([piece.astype(x.dtype) for piece in problem.residual.split(residual)])
    return Outputs(x=x, cost=cost, residual=residual, aux=aux, points=points)


class Adjoint(eqx.Module):
    @abc.abstractmethod
    def _run(self, task: Task, throw: bool) -> tuple[Result, Outputs]:
        """Solve, with derivatives attached."""
