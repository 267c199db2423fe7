"""The finisher's last stage, for a gradient that is not zero although no step lowers the cost.

It tries points on one line through x, on alternate sides and each half as far as the last, until
the gain that the gradient promises is barely visible. Two things can explain the gradient.

- A kink: the slope turns within the shortest step. The gradients of its two sides are then combined
  as in Wolfe's conjugate subgradient method. The result is zero at a minimum, and otherwise gives a
  new line, along the kink.
- Noise: the cost misses what the slopes at both ends of a step imply, by an amount that does not
  grow with the step. With a wrong derivative the miss does grow.

Otherwise the derivative is wrong, or the cost jumps or is NaN, and the solve has stalled.

The same sweep carries an unknown off a bound: see `leaving_bounds`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._methods.gain import decrease_by_slopes
from .._methods.proposal import Proposal, Purpose, Trial
from .._problem.problem import Point, Problem
from .._util.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    count,
    divide,
    inner,
    norm,
    select,
    sqrt,
)
from .stopping import Stopping, effects_of, least_gain, leaving_bounds, shares_rounding

# The first line follows a step of this damping, which keeps it out of J's weak directions.
_FIRST_DAMPING = 0.01
_MOST_KINKS = 16
# The first point is half of x away, where a signal rises above any noise. But an inner iteration
# can be very slow so far off, so there it is at most this many steps away.
_FARTHEST = 4096
# The last point promises no more than this many times the least visible gain.
_NEAREST = 16
# A miss is noise if those of this many longer steps were no more than twice as large.
_LONGER_STEPS = 4
# A miss beyond this part of the effect of x is too large for noise.
_MOST_NOISE = 0.01
# A miss on one side only is a jump. It counts as noise if it is below this part of the residual.
_SLIGHT_JUMP = 1e-3
# The derivative of an inner iteration is only as exact as its tolerance, so there a miss of up to
# this part of the step is noise too.
_INNER_ERROR = 0.1


class LineSweep(NamedTuple):
    gradient: Vector  # the point's own, combined with those from beyond any kinks
    direction: Vector
    distance: Scalar  # of the point that is being tried, in units of the direction
    kinks: Count
    misses: Float[Array, " recent"]  # newest first, in the units of the residual
    noise: Scalar  # likewise

    @classmethod
    def blank(cls, point: Point) -> "LineSweep":
        zero = jnp.zeros_like(point.cost)
        misses = jnp.zeros(2 + _LONGER_STEPS, zero.dtype)
        return cls(point.gradient, point.gradient, zero, count(0), misses, zero)


def scale(problem: Problem, point: Point) -> Vector:
    """The column norms, raised so that no unknown's step is much longer than the unknown."""
    return jnp.maximum(point.column_norms, divide(point.residual_norm, problem.extent(point)))


def subproblem(
    line: LineSweep, stopping: Stopping, trial: Trial, eps: float
) -> tuple[Scalar, Flag]:
    """The damping of the next solve, and whether that is for the gradient beyond a kink.

    The columns are large across a kink, so damping would hide the gain along it. The first kink
    therefore starts the sweep again with next to none.
    """
    is_crossing = crosses_kink(line, stopping, trial, eps)
    has_kinks = trial.proposal.is_for(Purpose.LINE_SWEEP) & (line.kinks > 0)
    damping = jnp.where(has_kinks | is_crossing, eps, jnp.full_like(line.noise, _FIRST_DAMPING))
    return damping, has_kinks & is_crossing


def probe(line: LineSweep, problem: Problem, x: Vector, like: Proposal) -> Proposal:
    """The sweep's next point. Its predicted decrease is that of the slope alone."""
    step = line.distance * line.direction
    return like._replace(
        x=problem.project(x + step),
        predicted=-inner(line.gradient, step),
        purpose=count(Purpose.LINE_SWEEP),
    )


def _resolution(stopping: Stopping, point: Point, eps: float) -> Scalar:
    """The least visible gain, given that the point's cost may be too low by its margin."""
    return jnp.maximum(least_gain(stopping, point), point.cost_margin(eps) / 2)


def _is_nearest(stopping: Stopping, trial: Trial, eps: float) -> Flag:
    predicted = trial.proposal.predicted
    is_near = ~(predicted < 0) & ~(predicted > _NEAREST * _resolution(stopping, trial.before, eps))
    return trial.proposal.is_for(Purpose.LINE_SWEEP) & is_near


def crosses_kink(line: LineSweep, stopping: Stopping, trial: Trial, eps: float) -> Flag:
    """Whether the slope has turned within the shortest step, and the cost agrees."""
    predicted, rise = trial.proposal.predicted, trial.candidate.cost - trial.before.cost
    end_slope = inner(trial.candidate.gradient, trial.candidate.x - trial.before.x)
    has_turned = (end_slope > -predicted / 2) & (rise <= jnp.maximum(end_slope, 0) + 2 * predicted)
    # By the end of the whole step any slope has turned, but a smooth one has not turned far.
    is_sharp = (line.kinks == 0) & (end_slope > 3 * line.distance * predicted)
    has_turned &= (line.distance < 0.25) | is_sharp
    return _is_nearest(stopping, trial, eps) & has_turned & (line.kinks < _MOST_KINKS)


def has_ended(line: LineSweep, stopping: Stopping, trial: Trial, eps: float) -> Flag:
    return _is_nearest(stopping, trial, eps) & ~crosses_kink(line, stopping, trial, eps)


def explains(line: LineSweep, stopping: Stopping, problem: Problem, point: Point) -> Mask:
    """The unknowns that are excused if the noise or the kinks hide what the step promises."""
    noise = line.noise * (point.residual_norm + line.noise)
    hidden = jnp.where(line.kinks == 0, noise, 2 * _resolution(stopping, point, problem.eps))
    return shares_rounding(problem, point) & (
        -inner(line.gradient, line.direction) < _NEAREST * hidden
    )


def advance(
    line: LineSweep, stopping: Stopping, problem: Problem, trial: Trial, solution: Proposal
) -> LineSweep:
    """The sweep after this trial. It begins anew after any other proposal."""
    point, size = trial.after, norm(effects_of(problem, trial.after))
    direction, distance = _first_line(problem, point, solution, size)
    unknown = jnp.full_like(line.misses, jnp.nan)
    new = LineSweep(
        point.restrict(point.gradient), direction, distance, count(0), unknown, jnp.zeros_like(size)
    )
    misses, noise = _measure_noise(line, problem, trial, size)
    nearer = line._replace(distance=-line.distance / 2, misses=misses, noise=noise)
    along_kink = _combined(line, point.restrict(trial.candidate.gradient), solution)
    undamped = new._replace(
        direction=solution.direction, distance=along_kink.distance, kinks=count(1)
    )
    along_kink = select(line.kinks == 0, undamped, along_kink)
    old = select(crosses_kink(line, stopping, trial, problem.eps), along_kink, nearer)
    return select(trial.proposal.is_for(Purpose.LINE_SWEEP), old, new)


def _first_line(
    problem: Problem, point: Point, solution: Proposal, size: Scalar
) -> tuple[Vector, Scalar]:
    farthest = _FARTHEST if problem.residual.iterates else 1 / problem.eps
    distance = jnp.clip(divide(size / 2, sqrt(2 * solution.predicted)), 1, farthest)
    if problem.box is None:
        return solution.direction, distance
    leaving = leaving_bounds(problem, point)
    away = jnp.where(leaving, -divide(point.gradient, point.column_norms**2), 0)
    # To first order, this move gains the whole cost.
    away *= divide(point.cost, -inner(point.gradient, away))
    is_leaving = jnp.any(leaving)
    return jnp.where(is_leaving, away, solution.direction), jnp.where(is_leaving, 1, distance)


def _combined(line: LineSweep, beyond: Vector, solution: Proposal) -> LineSweep:
    """The line of the gradient, between this line's and `beyond`, whose step gains least.

    `solution` is the step for `beyond`.
    """
    change, turn = beyond - line.gradient, solution.direction - line.direction
    weight = jnp.clip(divide(inner(change, line.direction), -inner(change, turn)), 0, 1)
    return line._replace(
        gradient=line.gradient + weight * change,
        direction=line.direction + weight * turn,
        distance=jnp.ones_like(weight),
        kinks=line.kinks + 1,
    )


def _measure_noise(
    line: LineSweep, problem: Problem, trial: Trial, size: Scalar
) -> tuple[Array, Scalar]:
    before, there = trial.before, trial.candidate
    miss = jnp.abs(before.cost - there.cost - decrease_by_slopes(before, there))
    miss /= before.residual_norm + there.residual_norm
    misses = jnp.concatenate([miss[None], line.misses[:-1]])
    latest = jnp.maximum(misses[0], misses[1])  # of both sides
    is_level = jnp.max(misses[2:]) <= 2 * latest
    if problem.residual.iterates:
        change = jnp.abs(line.distance) * sqrt(-inner(line.gradient, line.direction))
        is_level |= latest <= _INNER_ERROR * change
    else:
        is_slight = latest <= _SLIGHT_JUMP * before.residual_norm
        latest = jnp.where(is_slight, latest, jnp.minimum(misses[0], misses[1]))
    is_noise = is_level & (latest <= _MOST_NOISE * size)
    return misses, jnp.where(is_noise, jnp.maximum(line.noise, latest), line.noise)
