"""What the loop asks of a method, and the feasible step that all methods share."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import LinearSolver, System
from .._problem.problem import Coordinates, Point, Problem
from .._transforms.loops import while_loop
from .._util.arrays import Count, Flag, Mask, Scalar, Vector, count, inner

_BOUND_PASSES = 3


class Proposal(NamedTuple):
    x: Vector  # the point to try
    predicted: Scalar  # the model's decrease on the way there; not positive if the step failed
    damping: Scalar
    inner_steps: Count
    direction: Vector  # the subproblem's solution, before any bound, search or correction
    curvature: Scalar  # ‖J direction‖²
    length: Scalar  # ‖L direction‖²
    least_ratio: Scalar  # the gain ratio that the step must reach to be accepted


class Trial(NamedTuple):
    """How a proposal turned out."""

    proposal: Proposal
    before: Point
    after: Point  # the same as `before` if the step was rejected
    gain_ratio: Scalar
    accepted: Flag


class Method(eqx.Module):
    def _prepare(self, problem: Problem, coordinates: Coordinates) -> "Method":
        """A copy in which any function of the user's is traced."""
        return self

    @abc.abstractmethod
    def _init(self, point: Point) -> Any: ...

    @abc.abstractmethod
    def _system(self, problem: Problem, point: Point, state: Any, forcing: Scalar) -> System:
        """The subproblem at this point."""

    @abc.abstractmethod
    def _propose(self, system: System, solver: LinearSolver, state: Any) -> Proposal: ...

    def _vetoes(self, state: Any, point: Point, candidate: Point) -> Flag | bool:
        """Whether to refuse a step whatever its gain."""
        return False

    @abc.abstractmethod
    def _update(self, state: Any, trial: Trial) -> Any: ...


class _Pass(NamedTuple):
    number: Count
    target: Vector
    pinned: Mask
    direction: Vector
    inner_steps: Count
    going: Flag


def _within_bounds(system: System, solver: LinearSolver) -> tuple[Vector, Vector, Count]:
    """Pin the unknowns that the step takes past a bound, and solve again for the others.

    Projection alone would leave the others where they belong only if the pinned ones had gone on.
    """
    x, free = system.point.x, system.free
    assert free is not None

    def solve(last: _Pass) -> _Pass:
        offset = jnp.where(last.pinned, last.target - x, 0)
        gradient = system.gradient + system.apply(offset)
        step, inner_steps = solver._solve(
            system.replace(gradient=gradient, free=free & ~last.pinned)
        )
        wanted = jnp.where(last.pinned, last.target, x + step)
        target = system.problem.project(wanted)
        crossed = jnp.abs(target - wanted) > 0
        return _Pass(
            number=last.number + 1,
            target=target,
            pinned=last.pinned | crossed,
            direction=jnp.where(last.number == 0, step, last.direction),
            inner_steps=last.inner_steps + inner_steps,
            going=jnp.any(crossed) & (last.number + 1 < _BOUND_PASSES),
        )

    start = _Pass(count(0), x, jnp.zeros_like(free), jnp.zeros_like(x), count(0), jnp.asarray(True))
    end = while_loop(
        lambda p: p.going, solve, start, limit=_BOUND_PASSES, reversible=system.reversible
    )
    return end.target, end.direction, end.inner_steps


def damped_step(system: System, solver: LinearSolver, least_ratio: float) -> Proposal:
    """Minimise the model m(s) = ½‖r + Js‖² + ½γ‖Ls‖² within the bounds."""
    if system.problem.box is None:
        direction, inner_steps = solver._solve(system)
        target, step = system.point.x + direction, direction
    else:
        target, direction, inner_steps = _within_bounds(system, solver)
        step = target - system.point.x
    curvature = inner(direction, system.gauss_newton(direction))
    along_step = curvature if step is direction else inner(step, system.gauss_newton(step))
    predicted = -inner(system.gradient, step) - (along_step + system.penalty(step)) / 2
    length = inner(direction, system.metric.squared(direction))
    least = jnp.asarray(least_ratio, curvature.dtype)
    return Proposal(
        target, predicted, system.damping, inner_steps, direction, curvature, length, least
    )
