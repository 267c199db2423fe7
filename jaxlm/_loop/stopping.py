"""When to stop, and whether that is a success. No test depends on the units of x or r."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._methods.method import Proposal, Trial
from .._problem.problem import Point, Problem
from .._solution import Status
from .._tracing.traced import Traced
from .._transforms.lanes import when
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner, root

# After this many steps that change nothing beyond rounding, the precision is taken to be exhausted.
_MOST_FRUITLESS_STEPS = 4


class Stopping(eqx.Module):
    ftol: Scalar
    xtol: Scalar
    gtol: Scalar
    stop_when: Traced | None  # x -> bool
    max_steps: int = eqx.field(static=True)


class StoppingState(NamedTuple):
    """What the tests remember between steps."""

    cost_noise: Scalar  # at the current point
    at_rounding_level: (
        Flag  # whether its gradient, or the step from it, is at the level of rounding
    )
    fruitless_steps: Count
    largest_norms: Vector

    @classmethod
    def blank(cls, x: Vector) -> "StoppingState":
        return cls(
            cost_noise=jnp.zeros((), x.dtype),
            at_rounding_level=jnp.asarray(False),
            fruitless_steps=count(0),
            largest_norms=jnp.zeros_like(x),
        )


def first_of(*cases: tuple[Array | bool, Status | Array]) -> Count:
    """The status of the first case that holds."""
    status = count(Status.RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, count(value), status)
    return status


def _scaled_gradient(point: Point, column_norms: Vector) -> Scalar:
    """The most that moving one unknown could take off the residual."""
    size = jnp.abs(point.restrict(point.gradient))
    return jnp.max(jnp.where(size == 0, 0, size / column_norms))


def input_status(problem: Problem, point: Point) -> Count:
    """What is wrong with the input, given the first point."""
    box, start, shift = problem.box, problem.start, problem.start_shift
    return first_of(
        (~jnp.all(jnp.isfinite(start)), Status.NONFINITE_START),
        (box is not None and ~jnp.all(box.lower <= box.upper), Status.INVALID_BOUNDS),
        (box is not None and jnp.any(box.project(start) != start), Status.START_OUTSIDE_BOUNDS),
        (~jnp.isfinite(point.cost), Status.NONFINITE_RESIDUAL),
        (~point.is_finite, Status.NONFINITE_JACOBIAN),
        (shift is not None and jnp.any(jnp.isnan(shift)), Status.NONFINITE_JACOBIAN),
    )


def status_at_point(stopping: Stopping, problem: Problem, point: Point) -> Count:
    """The status that a point has without a look at the next step."""
    fault = input_status(problem, point)
    fired = stopping.stop_when is not None and stopping.stop_when(lax.stop_gradient(point.x))
    return first_of((fault != Status.RUNNING.value, fault), (fired, Status.STOP_WHEN))


def final_status(
    stopping: Stopping, problem: Problem, point: Point, steps: Count, at_point: Count, tested: Count
) -> Count:
    """The status after a step, from those of `status_at_point` and `convergence_status`."""
    status = first_of(
        (at_point != Status.RUNNING.value, at_point),
        (tested != Status.RUNNING.value, tested),
        (steps >= stopping.max_steps, Status.MAX_STEPS),
    )
    # A cost that is zero only because the squares underflow looks converged, and is not.
    underflows = (status > 0) & (steps == 0) & (point.cost == 0)
    # The loop evaluates just inside the bounds, so it can miss a perfect fit that lies on them.
    on_bounds = problem.box is not None and status == Status.STALLED.value

    def look_at_residual() -> Count:
        is_zero = jnp.stack([jnp.all(r == 0) for r in problem.residual.pieces(point.x)]).all()
        return first_of(
            (underflows & ~is_zero, Status.STALLED),
            (on_bounds & is_zero, Status.PRECISION_FLOOR),
            (True, status),
        )

    return when(underflows | on_bounds, look_at_residual, status)


def convergence_status(
    stopping: Stopping, problem: Problem, trial: Trial, proposal: Proposal, state: StoppingState
) -> tuple[Count, StoppingState]:
    """The status after a trial, given the step that would come next.

    That step is first stretched to the minimum of the undamped model along it, so that heavy
    damping cannot pass for convergence.
    """
    point, eps = trial.after, problem.eps
    gradient, noise = _scaled_gradient(point, point.column_norms), point.residual_noise(eps)
    slope = -inner(point.gradient, proposal.direction)
    stretch = slope / proposal.curvature
    valid = (slope > 0) & (proposal.curvature > 0)
    available = jnp.maximum(stretch * slope, gradient**2) / 2
    size = jnp.abs(point.x) + eps * jnp.abs(problem.start)
    settled = jnp.all(stretch * jnp.abs(proposal.direction) <= stopping.xtol * size)
    settled &= gradient <= stopping.xtol * (point.x.size**0.5 / eps) * noise

    # A step that was refused outright says nothing about rounding.
    measured = ~trial.accepted & ~jnp.isneginf(trial.gain_ratio)
    fruitless = state.at_rounding_level | (
        measured & (trial.proposal.predicted <= state.cost_noise)
    )
    state = StoppingState(
        cost_noise=point.cost_noise(eps),
        at_rounding_level=(gradient <= noise) | (jnp.abs(proposal.curvature) <= noise**2),
        fruitless_steps=jnp.where(
            point.cost < 0.99 * trial.before.cost, 0, state.fruitless_steps + count(fruitless)
        ),
        largest_norms=jnp.maximum(state.largest_norms, point.column_norms),
    )
    stuck = (
        (state.fruitless_steps >= _MOST_FRUITLESS_STEPS)
        | jnp.isinf(proposal.damping)
        | (gradient == 0)
    )

    def test(tolerance: Scalar, met: Flag, status: Status) -> tuple[Flag, Count]:
        # A tolerance finer than the dtype can only be met by the luck of rounding.
        return (tolerance > 0) & met, jnp.where(
            tolerance < eps, Status.PRECISION_FLOOR.value, status.value
        )

    status = first_of(
        test(stopping.gtol, gradient <= stopping.gtol * root(2 * point.cost), Status.GTOL),
        test(stopping.ftol, valid & (available <= stopping.ftol * point.cost), Status.FTOL),
        test(stopping.xtol, valid & settled, Status.XTOL),
        (stuck & _is_stationary(problem, point, state), Status.PRECISION_FLOOR),
        (stuck, Status.STALLED),
    )
    return status, state


def _is_stationary(problem: Problem, point: Point, state: StoppingState) -> Flag:
    """Whether rounding, and not a fault in the problem, explains that no step helps."""
    eps, residual = problem.eps, root(2 * point.cost)
    extent = jnp.maximum(jnp.abs(point.x), jnp.abs(problem.start))
    # At the minimum of x² + 1 the column vanishes with the gradient. Such a column is measured
    # against the distance that its unknown has covered.
    norms = jnp.clip(divide(residual, extent), point.column_norms, state.largest_norms)
    hidden = 2 * (state.cost_noise + eps ** (2 / 3) * point.cost)
    rounding = 32 * eps * point.restrict(point.column_norms * extent)
    return _scaled_gradient(point, norms) ** 2 <= hidden + inner(rounding, rounding)
