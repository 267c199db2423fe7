"""The finisher's last stage, for a gradient that is not zero although no step lowers the cost.

It tries points on one line through x, on alternate sides and each half as far as the last, until
the gain that the gradient promises is barely visible. Three things can explain the gradient.

- A kink: the slope turns within the shortest step. The gradients of its two sides are then combined
  as in Wolfe's conjugate subgradient method. The result is zero at a minimum, and otherwise gives a
  new line, along the kink.
- Noise: the cost misses what the slopes at both ends of a step imply, by an amount that does not
  grow with the step. With a wrong derivative the miss does grow.
- Neither: the derivative is wrong, or the cost jumps or is NaN. The solve has then stalled.

The same sweep carries an unknown off a bound: see `leaving_bounds`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._methods.method import Proposal, Purpose, Trial
from .._problem.problem import Point, Problem
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner, norm, sqrt
from .stopping import leaving_bounds

_MOST_KINKS = 8
# The first point is up to this many Gauss-Newton steps away, where a signal rises above the noise.
_FARTHEST = 4096
# The last point promises no more than this many times the least visible gain.
_NEAREST = 16
# A miss is noise if those of this many longer steps were no more than twice as large.
_LONGER_STEPS = 4
# A miss beyond this part of the effect of x is a jump. So is one on one side only, unless it is
# below this part of the residual.
_MOST_NOISE, _SLIGHT_JUMP = 0.01, 1e-3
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


class Probe(NamedTuple):
    step: Vector
    predicted: Scalar  # to first order


def _is_nearest(trial: Trial, least_gain: Scalar) -> Flag:
    predicted = trial.proposal.predicted
    is_near = ~(predicted < 0) & ~(predicted > _NEAREST * least_gain)
    return trial.proposal.is_for(Purpose.LINE_SWEEP) & is_near


def crosses_kink(line: LineSweep, trial: Trial, least_gain: Scalar) -> Flag:
    """Whether the slope has turned within the shortest step, and the cost agrees."""
    predicted, rise = trial.proposal.predicted, trial.candidate.cost - trial.before.cost
    end_slope = inner(trial.candidate.gradient, trial.candidate.x - trial.before.x)
    has_turned = (end_slope > -predicted / 2) & (rise <= jnp.maximum(end_slope, 0) + 2 * predicted)
    has_turned &= line.distance < 0.25  # By the end of the whole step, any slope has turned.
    return _is_nearest(trial, least_gain) & has_turned & (line.kinks < _MOST_KINKS)


def is_over(line: LineSweep, trial: Trial, least_gain: Scalar) -> Flag:
    return _is_nearest(trial, least_gain) & ~crosses_kink(line, trial, least_gain)


def hidden_gain(line: LineSweep, point: Point, least_gain: Scalar) -> Scalar:
    """The gain that the noise, or the distance to the kinks, hides. Zero if far more is left."""
    noise = line.noise * (point.residual_norm + line.noise)
    hidden = jnp.where(line.kinks == 0, noise, 4 * least_gain)
    return jnp.where(-inner(line.gradient, line.direction) < _NEAREST * hidden, hidden, 0)


def advance(
    line: LineSweep, problem: Problem, trial: Trial, solution: Proposal, least_gain: Scalar
) -> tuple[LineSweep, Probe]:
    """The sweep after this trial, and its next point. It begins anew after any other proposal."""
    point, is_new = trial.after, ~trial.proposal.is_for(Purpose.LINE_SWEEP)
    is_kink = crosses_kink(line, trial, least_gain)
    gradient, direction = _combined(
        line, point.restrict(trial.candidate.gradient), solution, is_kink
    )
    size = norm(point.column_norms * problem.extent(point))
    first_direction, first_distance = _first_line(problem, point, solution, size)
    misses, noise = _measure_noise(line, problem, trial, size)
    distance = jnp.where(is_kink, 1, -line.distance / 2)
    line = LineSweep(
        gradient=jnp.where(is_new, point.restrict(point.gradient), gradient),
        direction=jnp.where(is_new, first_direction, direction),
        distance=jnp.where(is_new, first_distance, distance),
        kinks=jnp.where(is_new, 0, line.kinks + count(is_kink)),
        misses=jnp.where(is_new, jnp.inf, misses),
        noise=jnp.where(is_new, 0, noise),
    )
    step = line.distance * line.direction
    return line, Probe(step, -inner(line.gradient, step))


def _first_line(
    problem: Problem, point: Point, solution: Proposal, size: Scalar
) -> tuple[Vector, Scalar]:
    distance = jnp.clip(divide(size / 2, sqrt(2 * solution.predicted)), 1, _FARTHEST)
    if problem.box is None:
        return solution.direction, distance
    leaving = leaving_bounds(problem, point)
    away = jnp.where(leaving, -divide(point.gradient, point.column_norms**2), 0)
    # To first order, this move gains the whole cost.
    away *= divide(point.cost, -inner(point.gradient, away))
    is_leaving = jnp.any(leaving)
    return jnp.where(is_leaving, away, solution.direction), jnp.where(is_leaving, 1, distance)


def _combined(
    line: LineSweep, beyond: Vector, solution: Proposal, is_kink: Flag
) -> tuple[Vector, Vector]:
    """The gradient between the line's and `beyond` whose step gains least, and that step."""
    change, turn = beyond - line.gradient, solution.direction - line.direction
    weight = jnp.clip(divide(inner(change, line.direction), -inner(change, turn)), 0, 1)
    gradient, direction = line.gradient + weight * change, line.direction + weight * turn
    return jnp.where(is_kink, gradient, line.gradient), jnp.where(
        is_kink, direction, line.direction
    )


def _measure_noise(
    line: LineSweep, problem: Problem, trial: Trial, size: Scalar
) -> tuple[Array, Scalar]:
    before, there = trial.before, trial.candidate
    trapezoid = inner(before.gradient + there.gradient, there.x - before.x) / 2
    miss = jnp.abs(there.cost - before.cost - trapezoid)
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
