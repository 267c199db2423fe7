"""What the two ways to differentiate a solve have in common."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._loop.task import Result, Task
from .._problem.manifold import Chart, in_chart
from .._problem.problem import Problem
from .._transforms.lanes import when
from .._util.arrays import Scalar, Vector, without_gradient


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


def final_outputs(
    problem: Problem, x: Vector, chart: Chart | None, cost_limit: Scalar | None
) -> Outputs:
    """Those at the loop's last x or, if the cost jumps or is NaN on a bound, just inside it.

    That is where the loop evaluated it.
    """
    if problem.box is not None and cost_limit is not None:
        frozen, at, limit = without_gradient((in_chart(problem, chart), x, cost_limit))
        is_on_bound = jnp.any(problem.box.touches(x)) & jnp.isfinite(limit)
        has_jumped = when(is_on_bound, lambda: ~(frozen.cost(at) <= limit), jnp.asarray(False))
        x = jnp.where(
            has_jumped & (problem.movable is None or problem.movable), problem.inside(x), x
        )
    return outputs_at(problem, x, chart)


class Adjoint(eqx.Module):
    @abc.abstractmethod
    def _run(self, task: Task, throw: bool) -> tuple[Result, Outputs]:
        """Solve, with derivatives attached."""
