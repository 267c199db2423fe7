"""The finisher: it takes a point that the method cannot improve and whose step does not certify it.

It proposes points in three stages, and hands the first that is visibly lower back to the method.

1. The check evaluates the point accurately and solves with the least damping. That certifies most.
2. The `damping_sweep` tries steps of all lengths. If none is lower and rounding explains the
   gradient, the point is a success.
3. Otherwise the `line_sweep` looks for a kink or for noise to explain it, and the point is a
   success or a stall.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._linear.system import Metric, System
from .._methods.proposal import Proposal, Purpose, Trial
from .._problem.problem import SHORT_STEP, Point, Problem
from .._problem.tolerances import tolerances
from .._solution import Status
from .._transforms.lanes import when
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
    without_gradient,
)
from . import damping_sweep, line_sweep
from .line_sweep import LineSweep
from .stopping import (
    Assessment,
    Stopping,
    first_of,
    is_determined,
    is_settled_by_cg,
    least_gain,
    leaving_bounds,
    shares_rounding,
    slope_underflows,
)

# The method has had its chance after this many steps that rounding could hide.
_MOST_IDLE_STEPS = 8
# A gain of this many times the margin of the cost starts that count again.
_CLEAR_GAIN = 1000
# CG can take a gradient down to about this many roundings of the residual.
_NEAR_ROUNDING = 300
# Gains that fall at least this fast from step to step can be extrapolated.
_FAST_RATE = 0.1


class Finisher(NamedTuple):
    idle_steps: Count  # the method's, since the cost last fell by far more than its rounding
    damping: Scalar  # of the damping sweep's next step; infinite once that sweep is over
    line: LineSweep
    is_blocked: Flag  # whether a lower point may exist that no sweep could reach
    is_singular: Flag  # whether a dense check has found that J, or a kink, leaves a direction open

    @classmethod
    def idle(cls, stopping: Stopping, point: Point) -> "Finisher":
        false = jnp.asarray(False)
        return cls(
            count(0),
            jnp.full_like(point.cost, stopping.least_damping),
            LineSweep.blank(point),
            false,
            false,
        )


def accepts(
    stopping: Stopping, problem: Problem, probe: Proposal, point: Point, candidate: Point
) -> Flag:
    """Whether to move to a point that the finisher has proposed."""
    is_no_worse = ~probe.moves | (candidate.cost <= point.cost)
    # Where the slope should tell all, a gain against it or far short of it shows only that the
    # derivative is wrong or noisy.
    is_on_line, is_near = probe.is_for(Purpose.LINE_SWEEP), problem.is_near(point, candidate)
    is_behind = (probe.predicted < 0) & (is_on_line | (is_near & _is_heavily_damped(probe)))
    is_short_of_it = is_near & (point.cost - candidate.cost < probe.predicted / 2)
    is_short_of_it &= is_on_line | _is_heavily_damped(probe)
    is_lower = _is_lower(stopping, point, candidate) & ~is_behind & ~is_short_of_it
    return jnp.where(probe.is_for(Purpose.CHECK), is_no_worse, is_lower)


def subproblem(state: Finisher, stopping: Stopping, trial: Trial, system: System) -> System:
    """The method's own subproblem or, while the finisher goes on, an exact one in its place."""
    stopping, problem, trial = without_gradient((stopping, system.problem, trial))
    point, is_finishing, is_on_line = trial.after, trial.is_finishing, jnp.isinf(state.damping)

    def own() -> tuple[Scalar, Vector, Vector, Scalar]:
        damping, is_kink = line_sweep.subproblem(state.line, stopping, trial, problem.eps)
        scale = damping_sweep.scale(stopping, problem, point)
        scale = jnp.where(is_on_line, line_sweep.scale(problem, point), scale)
        return (
            jnp.where(is_on_line, damping, state.damping),
            jnp.where(scale > 0, scale, 1),
            jnp.where(is_kink, trial.candidate.gradient, system.gradient),
            _forcing(stopping, point, problem.eps),
        )

    usual = system.damping, jnp.ones_like(point.x), system.gradient, system.forcing
    damping, scale, gradient, forcing = when(is_finishing, own, usual)
    return system.replace(
        is_exact=is_finishing,
        damping=damping,
        metric=system.metric.unless(is_finishing, scale),
        gradient=gradient,
        forcing=forcing,
    )


def in_metric(step: Proposal, metric: Metric) -> Proposal:
    """The step, with the damping that would give such a step in the method's own metric."""
    length_squared = inner(step.direction, metric.squared(step.direction))
    ratio = divide(step.length_squared, length_squared, 1)
    damping = step.damping * jnp.where(jnp.isfinite(ratio), ratio, 1)
    return step._replace(damping=damping, length_squared=length_squared)


def watch(
    state: Finisher, stopping: Stopping, trial: Trial, step: Proposal, is_small: Flag, eps: float
) -> tuple[Proposal, Finisher]:
    """While the method runs: its own proposal, or the check if its steps are too small to go on."""
    point, idle_steps = trial.after, _count_idle(state.idle_steps, without_gradient(trial), eps)
    check = step._replace(x=point.x, chart=point.chart, predicted=jnp.zeros_like(point.cost))
    if not stopping.is_dense:
        # A large problem's solves are dear. So its check stands at the end of the last step, in
        # place of the solve that would only have found the next step to be small.
        is_small |= _is_last_step(stopping, trial, step)
        check = select(is_small, step, check)
    is_due = (is_small | (idle_steps >= _MOST_IDLE_STEPS)) & ~step.is_for(Purpose.BACKTRACK)
    proposal = select(is_due, check._replace(purpose=count(Purpose.CHECK)), step)
    idle = Finisher.idle(stopping, without_gradient(point))
    return proposal, idle._replace(idle_steps=idle_steps, line=state.line)


def advance(
    state: Finisher,
    stopping: Stopping,
    problem: Problem,
    trial: Trial,
    solution: Proposal,
    assessment: Assessment,
) -> tuple[Proposal, Finisher, Count]:
    """While the finisher runs: its next proposal, its state, and its verdict if it has one."""
    probe = damping_sweep.probe(stopping, problem, trial, solution)
    x = trial.after.x
    stopping, problem, trial, solution = without_gradient((stopping, problem, trial, solution))
    point, is_on_line = trial.after, jnp.isinf(state.damping)
    damping = damping_sweep.next_damping(stopping, problem, point, solution)
    line = line_sweep.advance(state.line, stopping, problem, trial, solution)
    probe = select(is_on_line, line_sweep.probe(line, problem, x, probe), probe)

    is_unsolved = ~is_settled_by_cg(point, solution, solution.undamped_gain) & ~point.is_exact_fit
    is_blocked = state.is_blocked | is_unsolved | _is_blocked(stopping, problem, trial)
    has_ended = line_sweep.has_ended(state.line, stopping, trial, problem.eps)
    is_explained = _rounding_explains(stopping, problem, point, assessment.gradient_rounding)
    is_explained |= has_ended & line_sweep.explains(line, stopping, problem, point)
    is_minimum = jnp.all(is_explained) & (has_ended | ~jnp.any(leaving_bounds(problem, point)))
    verdict = first_of(
        (~(is_on_line & (is_minimum | has_ended)), Status.RUNNING),
        (is_blocked | ~is_minimum, Status.STALLED),
        (stopping.ftol * point.cost > 2 * point.cost_rounding, Status.FTOL),
        (True, Status.PRECISION_FLOOR),
    )
    damping = jnp.where(is_on_line, state.damping, damping)
    is_open = ~is_determined(stopping, problem, point, solution) & stopping.is_dense
    is_singular = jnp.where(trial.proposal.is_for(Purpose.CHECK), is_open, state.is_singular)
    # Noise makes the step long too, but leaves nothing open. A kink may bend away from any line.
    is_singular = jnp.where(has_ended, (state.line.kinks > 0) & stopping.is_dense, is_singular)
    return probe, Finisher(count(0), damping, line, is_blocked, is_singular), verdict


def _is_last_step(stopping: Stopping, trial: Trial, step: Proposal) -> Flag:
    """Whether the step after this one will meet `ftol`, if the gains go on falling as they have."""
    rate = divide(step.undamped_gain, trial.proposal.undamped_gain, 1)
    is_converging = trial.accepted & trial.proposal.is_from_method & (rate < _FAST_RATE)
    return is_converging & (rate * step.undamped_gain <= stopping.ftol * trial.after.cost)


def _count_idle(idle_steps: Count, trial: Trial, eps: float) -> Count:
    before = trial.before
    gain = jnp.where(trial.accepted, before.cost - trial.candidate.cost, 0)
    margin = before.cost_margin(eps)
    # In an exact fit, noise alone can take a good part of the cost away.
    good_part = jnp.clip(margin, before.cost / 100, before.cost / 2)
    is_progress = gain > jnp.minimum(_CLEAR_GAIN * margin, good_part)
    is_useful = (gain > 2 * before.cost_rounding) & (trial.gain_ratio > 0.5)
    # A step that a limit has cut short gains little, but the next one knows of that limit.
    uncut = jnp.where(gain > 0, trial.proposal.undamped_gain / 2, 0)
    is_idle = ~(jnp.maximum(trial.proposal.predicted, uncut) > 4 * margin) & ~is_useful
    # With a wrong or noisy derivative, tiny steps could gain a little each for ever.
    is_idle |= trial.accepted & _is_heavily_damped(trial.proposal) & (trial.gain_ratio < 1)
    return jnp.where(is_progress, 0, idle_steps + count(is_idle))


def _is_heavily_damped(step: Proposal) -> Flag:
    """Such a step follows the gradient, and should gain twice the predicted decrease."""
    return step.damping > 100 * step.curvature


def _is_lower(stopping: Stopping, point: Point, candidate: Point) -> Flag:
    # A long step can end where rounding is far worse, and seem to gain by that alone.
    far_rounding = jnp.where(candidate.is_finite, candidate.cost_rounding, 0)
    least = jnp.maximum(least_gain(stopping, point), 2 * far_rounding)
    return point.cost - candidate.cost > least


def _is_blocked(stopping: Stopping, problem: Problem, trial: Trial) -> Flag:
    """Whether the cost may go on falling where a sweep cannot follow it.

    That is so if the Jacobian overflows on the way down, if the steps or the slope of an unknown
    that matters underflow, and at the edge of the residual's domain, where even a slight step
    gives NaN.
    """
    probe, point, there = trial.proposal, trial.before, trial.candidate
    promise = divide(probe.predicted, least_gain(stopping, point))
    overflows = _is_lower(stopping, point, there) & ~there.is_finite & (promise > 1)
    is_at_edge = (promise > 0) & (promise <= 8) & jnp.isnan(there.cost)
    is_minute = jnp.abs(point.x) < jnp.finfo(point.x.dtype).tiny / SHORT_STEP
    underflows = jnp.any(is_minute & (point.column_norms * jnp.abs(point.x) > point.rounding))
    is_stopped = problem.is_near(point, there) & (overflows | is_at_edge)
    return probe.is_sweep & (is_stopped | underflows | slope_underflows(point))


def _forcing(stopping: Stopping, point: Point, eps: float) -> Scalar:
    """The relative residual that an exact solve asks of CG."""
    # CG looks less far for hidden gains if the user has asked for fewer digits.
    looseness = jnp.maximum(stopping.ftol / eps, 1)
    forcing = jnp.clip(1e-4 * looseness**0.25, tolerances(eps).exact_solve, 0.1)
    # A direction with a tiny singular value hides a large gain behind a tiny part of the gradient.
    # So CG must take the gradient down to near the rounding of the residual, whatever its size is.
    gradient = norm(divide(point.restrict(point.gradient), point.column_norms))
    needed = divide(_NEAR_ROUNDING * eps * sqrt(looseness) * point.residual_norm, gradient, 1)
    return jnp.where(point.is_exact_fit, forcing, jnp.minimum(forcing, needed))


def _rounding_explains(
    stopping: Stopping, problem: Problem, point: Point, gradient_rounding: Vector
) -> Mask:
    """The unknowns that, moved alone, would gain less than the rounding of the cost they affect."""
    rounding, residual = divide(gradient_rounding, point.column_norms), point.residual_norm
    rounding = jnp.where(
        shares_rounding(problem, point), jnp.maximum(rounding, point.rounding), rounding
    )
    # A gain of a few roundings can escape the sweep. A long sum is noisier than its terms, and
    # cancellation inside the residual does not show in the Jacobian at all.
    unseen = 8 * rounding * (residual + 16 * rounding)
    unseen += jnp.maximum(stopping.ftol, problem.tolerances.gain) * residual**2
    return jnp.abs(point.restrict(point.gradient)) <= line_sweep.scale(problem, point) * sqrt(
        unseen
    )
