"""What the loop asks of a method, and the feasible step that all methods share."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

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
    def _init(self, point: Point) -> PyTree[Array]: ...

    @abc.abstractmethod
    def _system(
        self, problem: Problem, point: Point, state: PyTree[Array], forcing: Scalar
    ) -> System:
        """The subproblem at this point."""

    @abc.abstractmethod
    def _propose(self, system: System, solver: LinearSolver, state: PyTree[Array]) -> Proposal: ...

    def _vetoes(self, state: PyTree[Array], point: Point, candidate: Point) -> Flag | bool:
        """Whether to refuse a step whatever its gain."""
        return False

    @abc.abstractmethod
    def _update(self, state: PyTree[Array], trial: Trial) -> PyTree[Array]: ...


class _ActiveSetPass(NamedTuple):
    number: Count
    target: Vector
    pinned: Mask
    direction: Vector
    inner_steps: Count
    running: Flag


def _within_bounds(system: System, solver: LinearSolver) -> tuple[Vector, Vector, Count]:
    """Pin the unknowns that the step takes past a bound, and solve again for the others.

    Projection alone is not enough: the other unknowns' steps assume that the pinned ones go on.
    """
    x, free = system.point.x, system.free
    assert free is not None

    def solve(last: _ActiveSetPass) -> _ActiveSetPass:
        offset = jnp.where(last.pinned, last.target - x, 0)
        gradient = system.gradient + system.apply(offset)
        step, inner_steps = solver._solve(
            system.replace(gradient=gradient, offset=offset, free=free & ~last.pinned)
        )
        wanted = jnp.where(last.pinned, last.target, x + step)
        target = system.problem.project(wanted)
        crossed = jnp.abs(target - wanted) > 0
        return _ActiveSetPass(
            number=last.number + 1,
            target=target,
            pinned=last.pinned | crossed,
            direction=jnp.where(last.number == 0, step, last.direction),
            inner_steps=last.inner_steps + inner_steps,
            running=jnp.any(crossed) & (last.number + 1 < _BOUND_PASSES),
        )

    start = _ActiveSetPass(
        number=count(0),
        target=x,
        pinned=jnp.zeros_like(free),
        direction=jnp.zeros_like(x),
        inner_steps=count(0),
        running=jnp.asarray(True),
    )
    end = while_loop(
        lambda p: p.running, solve, start, limit=_BOUND_PASSES, reversible=system.reversible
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
    is_same = step is direction and system.hessian is None
    along_step = curvature if is_same else inner(step, system.curvature(step))
    predicted = -inner(system.gradient, step) - (along_step + system.penalty(step)) / 2
    length = inner(direction, system.metric.squared(direction))
    least = jnp.asarray(least_ratio, curvature.dtype)
    return Proposal(
        x=target,
        predicted=predicted,
        damping=system.damping,
        inner_steps=inner_steps,
        direction=direction,
        curvature=curvature,
        length=length,
        least_ratio=least,
    )
