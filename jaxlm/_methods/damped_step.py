"""The solution of the damped subproblem within the bounds, which all methods share."""

from typing import NamedTuple

import jax.numpy as jnp

from .._linear.system import LinearSolver, Solved, System
from .._transforms.loops import while_loop
from .._util.arrays import Count, Flag, Mask, Vector, count, inner, select
from .proposal import Proposal, Purpose

_BOUND_PASSES = 3


class _ActiveSetPass(NamedTuple):
    number: Count
    target: Vector
    pinned: Mask
    first: Solved
    running: Flag


def _within_bounds(system: System, solver: LinearSolver) -> tuple[Vector, Solved]:
    """Pin the unknowns that the step takes past a bound, and solve again for the others.

    Projection alone is not enough: the other unknowns' steps assume that the pinned ones go on.
    """
    x, free = system.point.x, system.free
    assert free is not None

    def solve(last: _ActiveSetPass) -> _ActiveSetPass:
        offset = jnp.where(last.pinned, last.target - x, 0)
        gradient = system.gradient + system.apply(offset)
        solved = solver._solve(
            system.replace(gradient=gradient, offset=offset, free=free & ~last.pinned)
        )
        wanted = jnp.where(last.pinned, last.target, x + solved.step)
        target = system.problem.project(wanted)
        crossed = jnp.abs(target - wanted) > 0
        first = select(last.number == 0, solved, last.first)
        return _ActiveSetPass(
            number=last.number + 1,
            target=target,
            pinned=last.pinned | crossed,
            first=first._replace(inner_steps=last.first.inner_steps + solved.inner_steps),
            running=jnp.any(crossed) & (last.number + 1 < _BOUND_PASSES),
        )

    start = _ActiveSetPass(
        number=count(0),
        target=x,
        pinned=jnp.zeros_like(free),
        first=Solved.of(jnp.zeros_like(x)),
        running=jnp.asarray(True),
    )
    end = while_loop(
        lambda p: p.running, solve, start, limit=_BOUND_PASSES, reversible=system.reversible
    )
    return end.target, end.first


def damped_step(system: System, solver: LinearSolver) -> Proposal:
    """Minimise the model m(s) = ½‖r + Js‖² + ½γ‖Ls‖² within the bounds."""
    if system.problem.box is None:
        solved = solver._solve(system)
        return proposal_for(system, solved, system.point.x + solved.step)
    target, solved = _within_bounds(system, solver)
    proposal, step = proposal_for(system, solved, target), target - system.point.x
    predicted = -inner(step, system.gradient + system.apply(step) / 2)
    return proposal._replace(predicted=predicted)


def proposal_for(system: System, solved: Solved, target: Vector) -> Proposal:
    # Every solver minimises the model along its own step, so there ‖Js‖² + γ‖Ls‖² = −gᵀs. That
    # saves a product with JᵀJ, and keeps the digits that the product would lose.
    descent = -inner(system.gradient, solved.step)
    length_squared = inner(solved.step, system.metric.squared(solved.step))
    return Proposal(
        x=target,
        chart=system.point.chart,
        purpose=count(Purpose.STEP),
        predicted=descent / 2,
        damping=system.damping,
        direction=solved.step,
        change_squared=jnp.maximum(descent - system.damping * length_squared, 0),
        length_squared=length_squared,
        inner_steps=solved.inner_steps,
        damped_part=solved.damped_part,
        is_ill_conditioned=solved.is_ill_conditioned,
    )
