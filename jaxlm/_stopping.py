"""When to stop, and whether that is a success. No test depends on the units of x or r."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ._methods.method import Proposal, Trial
from ._problem.problem import Point, Problem
from ._solution import Status
from ._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner, norm, root
from ._util.traced import Traced

# Fruitless steps at the level of rounding that mark the floor of the precision.
_STRIKES = 4


class Stopping(eqx.Module):
    ftol: Scalar
    xtol: Scalar
    gtol: Scalar
    stop_when: Traced | None  # x -> bool
    max_steps: int = eqx.field(static=True)


class Watch(NamedTuple):
    """What the tests remember between steps."""

    strikes: Count
    largest_norms: Vector


def first_of(*cases: tuple[Array | bool, Status | Array]) -> Count:
    """The status of the first case that holds."""
    status = count(Status.RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, count(value), status)
    return status


def _scaled_gradient(point: Point, column_norms: Vector) -> Scalar:
    """The most that moving one unknown could take off the residual."""
    size = jnp.abs(point.restrict(point.gradient))
    return jnp.max(divide(size, column_norms, jnp.where(size > 0, jnp.inf, 0)))


def input_status(problem: Problem, point: Point) -> Count:
    """What is wrong with the input, given the first point."""
    box, start = problem.box, problem.start
    return first_of(
        (~jnp.all(jnp.isfinite(start)), Status.NONFINITE_START),
        (box is not None and ~jnp.all(box.lower <= box.upper), Status.INVALID_BOUNDS),
        (box is not None and jnp.any(box.project(start) != start), Status.START_OUTSIDE_BOUNDS),
        (~jnp.isfinite(point.cost), Status.NONFINITE_RESIDUAL),
        (~point.is_finite, Status.NONFINITE_JACOBIAN),
    )


def update_watch(watch: Watch, trial: Trial, eps: float) -> Watch:
    point, proposal = trial.before, trial.proposal
    noise = point.residual_noise(eps)
    unresolved = (proposal.predicted > 0) & (proposal.predicted <= point.cost_noise(eps))
    at_noise = (
        (root(jnp.abs(proposal.curvature)) <= noise)
        | (_scaled_gradient(point, point.column_norms) <= noise)
        | (unresolved & ~trial.accepted)
    )
    progress = trial.after.cost < 0.99 * point.cost
    return Watch(
        strikes=jnp.where(progress, 0, watch.strikes + count(at_noise)),
        largest_norms=jnp.maximum(watch.largest_norms, trial.after.column_norms),
    )


def _is_stationary(problem: Problem, point: Point, watch: Watch) -> Flag:
    """Whether rounding, and not a fault in the problem, explains that no step helps."""
    eps, residual = problem.eps, root(2 * point.cost)
    extent = jnp.maximum(jnp.abs(point.x), jnp.abs(problem.start))
    # At the minimum of x² + 1 the column vanishes with the gradient. Such a column is measured
    # against the distance that its unknown has covered.
    norms = jnp.clip(divide(residual, extent), point.column_norms, watch.largest_norms)
    hidden = root(2 * (point.cost_noise(eps) + eps ** (2 / 3) * point.cost))
    rounding = 32 * eps * norm(point.restrict(point.column_norms * extent))
    return _scaled_gradient(point, norms) <= jnp.maximum(hidden, rounding)


def verdict(
    stopping: Stopping, problem: Problem, point: Point, proposal: Proposal, watch: Watch
) -> Count:
    """The status at a point, given the step that would come next.

    That step is first stretched to the minimum of the undamped model along it, so that heavy
    damping cannot pass for convergence.
    """
    ftol, xtol, gtol = stopping.ftol, stopping.xtol, stopping.gtol
    slope = -inner(point.gradient, proposal.direction)
    stretch = divide(slope, proposal.curvature, jnp.inf)
    valid = (slope > 0) & jnp.isfinite(stretch)
    gradient = _scaled_gradient(point, point.column_norms)
    available = jnp.maximum(stretch * slope, gradient**2) / 2
    size = jnp.abs(point.x) + problem.eps * jnp.abs(problem.start)
    settled = jnp.all(stretch * jnp.abs(proposal.direction) <= xtol * size)
    settled &= gradient <= xtol * jnp.sum(point.restrict(point.column_norms * size))
    stuck = (watch.strikes >= _STRIKES) | ~jnp.isfinite(proposal.damping)
    stuck |= jnp.all(point.x + proposal.direction == point.x)
    return first_of(
        ((gtol > 0) & (gradient <= gtol * root(2 * point.cost)), Status.GTOL),
        ((ftol > 0) & valid & (available <= ftol * point.cost), Status.FTOL),
        ((xtol > 0) & valid & settled, Status.XTOL),
        (stuck & _is_stationary(problem, point, watch), Status.PRECISION_FLOOR),
        (stuck, Status.STALLED),
    )
