"""The finisher: it takes a point that the method cannot improve and its step does not certify.

It proposes points in three stages, and hands the first that is visibly lower back to the method.

1. The check evaluates the point accurately and solves with the least damping. That certifies most.
2. The damping sweep tries that step, and then ever more damped ones until they are too short to
   matter. If none is lower and rounding explains the gradient, the point is a success.
3. Otherwise the line sweep tries to explain the gradient: see `line_sweep`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._linear.system import MOST_ITERATIONS, Metric, System
from .._methods.method import Proposal, Purpose, Trial
from .._problem.problem import Point, Problem
from .._solution import Status
from .._util.arrays import (
    Count,
    Flag,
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
from . import line_sweep
from .line_sweep import LineSweep
from .stopping import SHORT_STEP, Assessment, first_of, is_exact_fit, is_short, leaving_bounds
from .task import Task

# The method has had its chance after this many steps that rounding could hide.
_MOST_IDLE_STEPS = 8
# The damping rises by this factor where the linear model holds. Beyond, the cost can dip in a
# narrow range, so it takes this many steps to rise by 1/ε, and more among steps about as long as x.
_COARSE, _FINE_STEPS, _FINEST_STEPS = 8, 40, 200
# No step is tried that has this many times the effect of x.
_LONGEST = 1000
# An unknown is on a plateau if its effect on the residual is below this many roundings.
_PLATEAU = 8
# The line sweep follows a step of this damping, which is well defined even if J is singular.
_LINE_DAMPING = 0.01
# CG can take a gradient down to about this many roundings of the residual.
_NEAR_ROUNDING = 300


class Finisher(NamedTuple):
    idle_steps: Count  # the method's, since the cost last fell by far more than its rounding
    damping: Scalar  # of the damping sweep's next step; infinite once that sweep is over
    held_effect: Scalar  # That sweep holds the unknowns whose effect on the residual is no larger.
    is_inconclusive: Flag  # whether a lower point may exist that the sweep could not take
    line: LineSweep

    @classmethod
    def idle(cls, point: Point) -> "Finisher":
        zero = jnp.zeros_like(point.cost)
        return cls(count(0), zero, zero, jnp.asarray(False), LineSweep.blank(point))


def is_methods(proposal: Proposal) -> Flag:
    return proposal.is_for(Purpose.STEP) | proposal.is_for(Purpose.BACKTRACK)


def _is_sweep(proposal: Proposal) -> Flag:
    return proposal.purpose >= Purpose.DAMPING_SWEEP.value


def goes_on(trial: Trial) -> Flag:
    """Whether the next subproblem is the finisher's."""
    return trial.proposal.is_for(Purpose.CHECK) | (_is_sweep(trial.proposal) & ~trial.accepted)


def moved(trial: Trial) -> Flag:
    """Whether one of the finisher's proposals has changed the point."""
    return trial.accepted & (_is_sweep(trial.proposal) | (trial.proposal.predicted != 0))


def _least_gain(task: Task, point: Point) -> Scalar:
    """The least decrease of the cost that is both visible and wanted."""
    return jnp.maximum(2 * point.cost_rounding, task.stopping.ftol * point.cost)


def _is_lower(task: Task, point: Point, candidate: Point) -> Flag:
    # A long step can end where rounding is far worse, and seem to gain by that alone.
    far_rounding = 2 * candidate.cost_rounding
    return point.cost - candidate.cost > jnp.fmax(_least_gain(task, point), far_rounding)


def accepts(task: Task, state: Finisher, point: Point, candidate: Point, probe: Proposal) -> Flag:
    is_same = (probe.predicted == 0) | (candidate.cost <= point.cost)
    # A lower point behind the line sweep would show only that the derivative is wrong.
    is_behind = probe.is_for(Purpose.LINE_SWEEP) & (probe.predicted < 0)
    is_lower = _is_lower(task, point, candidate) & ~is_behind
    return jnp.where(probe.is_for(Purpose.CHECK), is_same, is_lower)


def subproblem(
    task: Task, state: Finisher, trial: Trial, own: System, is_finishing: Flag
) -> System:
    """The method's own subproblem or, while finishing, an exact one in the finisher's metric."""
    problem, point = without_gradient((own.problem, own.point))
    is_on_line = is_finishing & jnp.isinf(state.damping)
    damping = jnp.where(is_on_line, _LINE_DAMPING, state.damping)
    is_kink = is_on_line & line_sweep.crosses_kink(state.line, trial, _least_gain(task, point))
    scale = _scale(problem, point, is_on_line)
    is_held = (_effects(problem, point) < state.held_effect) & ~is_on_line
    scale = jnp.where(is_held, scale / problem.eps**2, scale)
    return own.replace(
        is_exact=is_finishing,
        damping=jnp.where(is_finishing, damping, own.damping),
        metric=own.metric.unless(is_finishing, scale),
        gradient=jnp.where(is_kink, trial.candidate.gradient, own.gradient),
        forcing=jnp.where(is_finishing, _forcing(task, point), own.forcing),
    )


def in_metric(step: Proposal, metric: Metric) -> Proposal:
    """The step, with the damping that would give such a step in the method's own metric."""
    length_squared = inner(step.direction, metric.squared(step.direction))
    damping = step.damping * divide(step.length_squared, length_squared, 1)
    return step._replace(damping=damping, length_squared=length_squared)


def advance(
    task: Task,
    state: Finisher,
    trial: Trial,
    solution: Proposal,
    proposal: Proposal,
    assessment: Assessment,
    steps: Count,
) -> tuple[Proposal, Finisher, Count]:
    """The next proposal, the finisher's state, and its verdict if it has reached one."""
    x = trial.after.x
    task, trial, solution = without_gradient((task, trial, solution))
    problem, point, is_finishing = task.problem, trial.after, goes_on(trial)
    least_gain = _least_gain(task, point)

    # The check takes the method's last small step with it, unless a dense solve makes that cheap.
    idle_steps = _count_idle(state.idle_steps, trial, problem.eps)
    begins = ~is_finishing & (assessment.is_small | (idle_steps >= _MOST_IDLE_STEPS))
    begins &= ~proposal.is_for(Purpose.BACKTRACK)
    stays = task.stopping.is_dense | ~assessment.is_small | (steps >= task.stopping.max_steps)
    in_place = proposal._replace(x=x, chart=point.chart, predicted=jnp.zeros_like(point.cost))
    check = select(stays, in_place, proposal)._replace(purpose=count(Purpose.CHECK))

    is_on_line = is_finishing & jnp.isinf(state.damping)
    line, along = line_sweep.advance(state.line, problem, trial, solution, least_gain)
    probe = proposal._replace(purpose=count(Purpose.DAMPING_SWEEP))
    # If a step promises nothing visible then rounding chose its sign, so the sweep takes both.
    is_reversed = trial.proposal.is_for(Purpose.DAMPING_SWEEP) & (trial.proposal.predicted > 0)
    is_reversed &= solution.undamped_gain <= least_gain
    mirrored = probe._replace(x=problem.project(2 * x - probe.x), predicted=-probe.predicted)
    probe = select(is_reversed, mirrored, probe)
    along = probe._replace(
        x=problem.project(x + along.step),
        predicted=along.predicted,
        purpose=count(Purpose.LINE_SWEEP),
    )

    is_unsolved = (solution.inner_steps >= MOST_ITERATIONS) & ~is_exact_fit(point)
    is_inconclusive = state.is_inconclusive | _is_blocked(task, trial) | is_unsolved
    is_over = line_sweep.is_over(state.line, trial, least_gain)
    hidden = jnp.where(is_over, line_sweep.hidden_gain(line, point, least_gain), 0)
    is_minimum = _is_explained(task, point, line.gradient, assessment.gradient_rounding, hidden)
    is_minimum &= is_over | ~jnp.any(leaving_bounds(problem, point))
    is_tolerated = least_gain == task.stopping.ftol * point.cost
    verdict = first_of(
        (~(is_on_line & (is_minimum | is_over)), Status.RUNNING),
        (is_inconclusive | ~is_minimum, Status.STALLED),
        (is_tolerated, Status.FTOL),
        (True, Status.PRECISION_FLOOR),
    )
    next_damping = jnp.where(is_on_line, jnp.inf, _next_damping(task, point, solution))
    held_effect = _next_held_effect(task, point, state.held_effect)
    sweeps_again = jnp.isinf(next_damping) & ~is_on_line & jnp.isfinite(held_effect)
    held_effect = jnp.where(sweeps_again, held_effect, state.held_effect)
    state = Finisher(
        idle_steps=jnp.where(is_finishing, 0, idle_steps),
        damping=jnp.where(is_finishing & ~sweeps_again, next_damping, task.stopping.least_damping),
        held_effect=jnp.where(is_finishing, held_effect, 0),
        is_inconclusive=is_finishing & is_inconclusive,
        line=line,
    )
    probe = select(is_on_line, along, probe)
    return select(is_finishing, probe, select(begins, check, proposal)), state, verdict


def _is_blocked(task: Task, trial: Trial) -> Flag:
    """Whether the cost may go on falling where a sweep cannot follow it.

    That is so if the Jacobian overflows on the way down, and at the edge of the residual's domain,
    where even a step that promises little gives NaN.
    """
    probe, point, there = trial.proposal, trial.before, trial.candidate
    least_gain = _least_gain(task, point)
    overflows = _is_lower(task, point, there) & ~there.is_finite & (probe.predicted > least_gain)
    is_near = jnp.all(jnp.abs(there.x - point.x) <= SHORT_STEP * task.problem.extent(point))
    is_near &= (probe.predicted > 0) & (probe.predicted <= _COARSE * least_gain)
    return _is_sweep(probe) & (overflows | (is_near & jnp.isnan(there.cost)))


def _count_idle(idle_steps: Count, trial: Trial, eps: float) -> Count:
    before, gain = trial.before, trial.before.cost - trial.after.cost
    margin = before.cost_margin(eps)
    is_progress = gain > jnp.minimum(16 * margin, before.cost / 100)
    # With a wrong or noisy derivative, tiny steps gain a little for ever, but less than predicted.
    is_useful = (gain > 2 * before.cost_rounding) & (trial.gain_ratio > 0.5)
    is_idle = ~(trial.proposal.predicted > 4 * margin) & ~is_useful
    return jnp.where(is_progress, 0, idle_steps + count(is_idle))


def _next_damping(task: Task, point: Point, step: Proposal) -> Scalar:
    """The damping that follows this step's in the sweep, or infinity if no shorter step matters."""
    # A more damped step promises less. But near a plateau or a saddle the cost can dip where the
    # linear model sees nothing, so the sweep goes on there if its steps are cheap.
    goes_on = ~(step.undamped_gain <= _least_gain(task, point))
    factor, eps = jnp.full_like(step.damping, _COARSE), task.problem.eps
    if task.stopping.is_dense and not task.problem.residual.iterates:
        part = jnp.max(divide(jnp.abs(step.direction), task.problem.extent(point)))
        effect = norm(point.column_norms * step.direction)
        excess = divide(effect, _LONGEST * norm(point.column_norms * task.problem.extent(point)))
        goes_on |= ~is_short(task.problem, point, step) & ((part > SHORT_STEP) | (step.damping < 1))
        factor = jnp.where(part > SHORT_STEP, jnp.fmax(eps ** (-1 / _FINE_STEPS), excess), factor)
        factor = jnp.where((part > 0.2) & (part < 4), eps ** (-1 / _FINEST_STEPS), factor)
    # Damping well below the curvature along the step hardly changes it.
    damping = jnp.fmax(factor * step.damping, step.curvature / _COARSE)
    return jnp.where(goes_on & (damping < eps**-3), damping, jnp.inf)


def _scale(problem: Problem, point: Point, is_on_line: Flag) -> Vector:
    """The column norms, raised where an unknown has no effect, or it would take boundless steps."""
    effect = jnp.where(is_on_line, point.residual_norm, point.rounding)
    norms = jnp.maximum(point.column_norms, divide(effect, problem.extent(point)))
    return jnp.where(norms > 0, norms, 1)


def _effects(problem: Problem, point: Point) -> Vector:
    """How much each unknown would change the residual, to first order, if it doubled."""
    return point.restrict(point.column_norms) * problem.extent(point)


def _next_held_effect(task: Task, point: Point, held_effect: Scalar) -> Scalar:
    """The threshold for another damping sweep, or infinity if no other is needed.

    An unknown on a plateau spoils the others' steps with its own huge one. So the sweep is
    repeated with the weakest held, then the next weakest, until none is lost in rounding.
    """
    if not task.stopping.is_dense:
        return jnp.full_like(held_effect, jnp.inf)
    effects, rounding = _effects(task.problem, point), point.rounding
    is_next = (effects > 0) & (effects >= held_effect) & (effects < _PLATEAU * rounding)
    return jnp.maximum(1.5 * jnp.min(jnp.where(is_next, effects, jnp.inf)), rounding / _PLATEAU)


def _forcing(task: Task, point: Point) -> Scalar:
    """The relative residual that an exact solve asks of CG."""
    eps = task.problem.eps
    # CG looks less far for hidden gains if the user has asked for fewer digits.
    looseness = jnp.maximum(task.stopping.ftol / eps, 1)
    forcing = jnp.clip(1e-4 * looseness**0.25, max(1e-4, 10 * eps**0.5), 0.1)
    # A direction with a tiny singular value hides a large gain behind a tiny part of the gradient.
    # So CG must take the gradient down to near the rounding of the residual, whatever its size is.
    gradient = norm(divide(point.restrict(point.gradient), point.column_norms))
    needed = divide(_NEAR_ROUNDING * eps * sqrt(looseness) * point.residual_norm, gradient, 1)
    return jnp.where(is_exact_fit(point), forcing, jnp.minimum(forcing, needed))


def _is_explained(
    task: Task, point: Point, gradient: Vector, rounding: Vector, hidden_gain: Scalar
) -> Flag:
    """Whether rounding, or what the line sweep found, explains each entry of the gradient."""
    problem, residual = task.problem, point.residual_norm
    own = divide(rounding, point.column_norms)
    # The last term allows for cancellation inside the residual, which the Jacobian does not show.
    slack = jnp.maximum(task.stopping.ftol, problem.eps ** (2 / 3))
    hidden = 8 * own * (residual + 16 * own) + slack * residual**2
    size, extent = jnp.abs(gradient), problem.extent(point)
    is_on_plateau = (extent > 0) & (size * extent <= problem.eps * residual**2)
    limit = _scale(problem, point, jnp.asarray(True)) * sqrt(hidden)
    # The noise of one huge column says nothing about the unknowns that it dwarfs.
    is_comparable = point.column_norms * extent >= point.rounding / problem.eps**0.5
    is_hidden = (hidden_gain > 0) & is_comparable
    return jnp.all((size <= limit) | is_on_plateau | is_hidden)
