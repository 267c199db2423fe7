"""What the loop is given, and what it gives back."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import LinearSolver
from .._methods.method import Method
from .._problem.manifold import Chart, in_chart
from .._problem.problem import Point, Problem
from .._solution import History
from .._transforms.dispatcher import LanePolicy
from .._transforms.lanes import when
from .._util.arrays import Count, Flag, Scalar, Vector, divide, norm, without_gradient
from .progress import Progress
from .stopping import Stopping


class Task(eqx.Module):
    """A problem, and the parts that solve it."""

    problem: Problem
    method: Method
    solver: LinearSolver
    stopping: Stopping
    has_dense_hessian: bool = eqx.field(static=True)  # in an implicit derivative
    lanes: LanePolicy = eqx.field(static=True)
    history: bool = eqx.field(static=True)
    progress: Progress | None = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)  # whether reverse mode must pass through the loop

    def posed(self, memory: Any) -> "Task":
        """The task with the problem that the method minimises in this state."""
        return dataclasses.replace(self, problem=self.method._pose(self.problem, memory))


class Scales(NamedTuple):
    """What a derivative needs to know of the last `Point`."""

    column_norms: Vector
    rounding: Scalar
    cost_margin: Scalar
    slope: Scalar  # the norm of the gradient, in units of the column norms

    @classmethod
    def of(cls, point: Point, eps: float) -> "Scales":
        slope = norm(divide(point.restrict(point.gradient), point.column_norms))
        return cls(point.column_norms, point.rounding, point.cost_margin(eps), slope)


class Result(NamedTuple):
    x: Vector
    chart: Chart | None
    grad_norm: Scalar
    steps: Count
    status: Count
    cost_limit: Scalar | None  # with bounds: see `stopping.cost_limit`
    scales: Scales
    history: History | None
    multipliers: Vector | None
    has_jumped: Flag | None  # with bounds: whether the cost on them is NaN, or above its limit

    def checked_on_bounds(self, problem: Problem) -> "Result":
        """The loop evaluates a point on a bound only a rounding error inside it."""
        if problem.box is None or self.cost_limit is None:
            return self
        is_on_bound = jnp.any(problem.box.touches(self.x)) & jnp.isfinite(self.cost_limit)
        problem, x, limit = without_gradient(
            (in_chart(problem, self.chart), self.x, self.cost_limit)
        )
        has_jumped = when(is_on_bound, lambda: ~(problem.cost(x) <= limit), jnp.asarray(False))
        return self._replace(has_jumped=has_jumped)

    def reported(self, problem: Problem) -> Vector:
        """x or, if the cost jumps on a bound, the point that the loop evaluated."""
        if self.has_jumped is None:
            return self.x
        is_moved = self.has_jumped & (problem.movable is None or problem.movable)
        return jnp.where(is_moved, problem.inside(self.x), self.x)
