"""Constraints, by Hestenes and Powell's method of multipliers.

The loop minimises f + ½‖w·excess(c + s)‖², for weights w and shifts s. At that minimum −w²·excess
estimates the multipliers, so the excess becomes the next shift, and a new round starts from there.
A minimum that is feasible is a minimum of the constrained problem, and only that is a success.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import LinearSolver, System
from .._problem.constraints import Rows
from .._problem.dense import Gram
from .._problem.penalty import constraints_of, penalised, penalties_of
from .._problem.problem import Point, Problem
from .._solution import Status, has_valid_input
from .._transforms.autodiff import linearise
from .._transforms.lanes import when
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
    without_gradient,
)
from .method import Extended, Extension, Outcome, Step
from .proposal import Proposal, Purpose, Trial
from .rounds import LEAST_PROGRESS, NaturalWeights, Round

# A round ends early once its next step would gain this part of the squared, weighted violation.
_SETTLED = 0.02
# The weights are reviewed when a round may end, and after every so many steps.
_STEPS_BETWEEN_REVIEWS = 16
# So many iterations find the least of a piecewise quadratic along a step closely enough.
_NEWTON_STEPS = 4


class AugmentedLagrangian(Extension):
    """Its own state is the `Round`."""

    size: int = eqx.field(static=True)  # of c

    def _own_start(self, point: Point) -> Round:
        return Round.zero(self.size, point.cost)

    def _start(self, point: Point, state: Any = None) -> Extended:
        afresh = super()._start(point, state)
        if state is None:
            return afresh
        # Later rounds start near their minimum, and keep the damping that was learned.
        return state._replace(inner=select(state.own.number <= 1, afresh.inner, state.inner))

    def _pose(self, problem: Problem, state: Extended) -> Problem:
        return penalised(super()._pose(problem, state), state.own.weights, state.own.shifts)

    def _multipliers(self, state: Extended) -> Rows:
        return state.own.multipliers

    def _system(self, problem: Problem, trial: Trial, state: Extended) -> System:
        system, point = super()._system(problem, trial, state), trial.after
        if not _follows_curves(problem):
            return system
        # The multipliers that the penalties imply are wild off the curve, so the round's own serve.
        # But where no step can remove the violation, it is the first that are right.
        x, now = problem.inside(point.x), state.own
        implied = now.updated(problem, x)
        own = jnp.where(implied.shifts != 0, now.multipliers, 0)
        multipliers = jnp.where(now.is_balanced(problem, point), implied.multipliers, own)
        return system.replace(curvature=problem.with_curvature(jnp.zeros_like, x, multipliers))

    def _propose(self, system: System, solver: LinearSolver, state: Extended, last: Trial) -> Step:
        step, now = super()._propose(system, solver, state, last), state.own
        problem, point = system.problem, system.point
        step = step.adjusted(
            system, _up_to_limits(problem, now, point.x, step.proposal), step.state
        )
        if not _follows_curves(problem):
            return step
        corrected = _back_to_curves(system, solver, step.proposal)
        return step._replace(
            proposal=select(now.is_balanced(problem, point), step.proposal, corrected)
        )

    def _revise(
        self, problem: Problem, trial: Trial, step: Proposal, steps: Count, outcome: Outcome
    ) -> Outcome:
        outcome = super()._revise(problem, trial, step, steps, outcome)
        point, now, has_ended = trial.after, outcome.state.own, _has_ended(outcome.status)
        violation = now.violation(problem, point.x)
        # Towards the end, the step that follows new shifts gains too little for the cost to judge.
        # So a round's first or last step ends it at once, if it is short and makes progress.
        jumps = (trial.proposal.is_for(Purpose.START) | has_ended) & problem.is_near(point, step)
        jumps &= now.violation(problem, step.x) < LEAST_PROGRESS * violation
        is_settled = step.undamped_gain < _SETTLED * violation**2
        is_settled &= (step.damping <= step.curvature) & trial.proposal.is_from_method
        is_settled &= trial.accepted & ~now.is_stuck(jnp.inf, problem.eps)
        if not problem.lineariser.is_dense:
            is_settled &= _has_no_hidden_gain(now, point, violation)
        may_end = (now.number == 0) | has_ended | jumps | is_settled

        is_due = may_end | ((steps + 1) % _STEPS_BETWEEN_REVIEWS == 0)
        is_due &= has_ended | (outcome.status == Status.RUNNING.value)
        end = jnp.where(jumps, step.x, point.x)
        revised = when(is_due, lambda: _review(problem, point, end, may_end, outcome), outcome)

        # Only round zero evaluates the user's start, so a later fault is not one of the input.
        is_lost = (now.number > 0) & trial.proposal.is_for(Purpose.START)
        is_lost &= ~has_valid_input(outcome.status)
        status = jnp.where(is_lost, Status.STALLED.value, revised.status)
        is_valid = constraints_of(problem).has_valid_limits
        return revised._replace(status=jnp.where(is_valid, status, Status.INVALID_BOUNDS.value))


def _has_ended(status: Count) -> Flag:
    """Whether the loop can go no further with these weights and shifts."""
    return ((status > 0) & (status != Status.STOP_WHEN.value)) | (status == Status.STALLED.value)


def _has_no_hidden_gain(now: Round, point: Point, violation: Scalar) -> Flag:
    """CG solves for the stiff penalties first, and may stop before it has seen the objective.

    A round that ended there would seem slow, and heavier weights would then make CG worse still.
    So the gradient must be small beside the objective's own columns too, which are shorter than
    the penalised ones by up to the strength of the weights.
    """
    slopes = divide(point.restrict(point.gradient), point.column_norms)
    return now.strength * norm(slopes) < violation


def _review(
    problem: Problem, point: Point, end: Vector, may_end: Flag, outcome: Outcome
) -> Outcome:
    """Start a new round at `end`, or give up, or let the outcome stand."""
    (memory, now), eps = outcome.state, problem.eps
    natural = NaturalWeights.at(*without_gradient((problem, point, now.weights)))
    progress = divide(now.violation(problem, end), now.first_violation, jnp.inf)
    is_stuck = now.is_stuck(progress, eps)
    are_met = now.are_met(problem, point, natural, is_stuck)
    is_over = (now.number == 0) | (may_end & ~jnp.all(are_met))
    is_infeasible = ~jnp.all(are_met) & now.proves_conflict(problem, point)
    has_ended = _has_ended(outcome.status)
    gives_up = is_stuck & (is_infeasible | (has_ended & is_over & now.is_exhausted(eps)))

    x = jnp.where(is_over, end, point.x)
    # A start that predicts a gain counts as a step, so `max_steps` limits the rounds too.
    start = outcome.proposal._replace(
        x=x,
        chart=point.chart,
        purpose=count(Purpose.START),
        predicted=(now.number > 0).astype(x.dtype),
    )
    following = now.following(problem, x, natural, is_over, progress)
    relaxes = has_ended & ~is_over & now.is_beyond_usual(eps)
    following = select(relaxes, now.relaxed(natural, eps), following)
    last = select(has_ended, now.updated(problem, point.x), now)
    failure = jnp.where(is_infeasible, Status.INFEASIBLE.value, Status.STALLED.value)
    status = jnp.where(gives_up, count(failure), outcome.status)
    return select(
        (is_over | relaxes | jnp.any(now.too_heavy(natural, eps))) & ~gives_up,
        Outcome(start, Extended(memory, following), count(Status.RUNNING)),
        Outcome(outcome.proposal, Extended(memory, last), status),
    )


def _follows_curves(problem: Problem) -> bool:
    """Only a dense Cholesky step can take in the constraints' curvature for little more work."""
    return isinstance(problem.lineariser, Gram) and not constraints_of(problem).are_linear


def _back_to_curves(system: System, solver: LinearSolver, step: Proposal) -> Proposal:
    """Fletcher's second-order correction, without which a step along a curve would leave it."""
    problem, x, penalties = system.problem, system.point.x, penalties_of(system.problem)
    here, push, pull = linearise(penalties, problem.inside(x), problem.residual.modes)
    there = penalties(step.x)
    error = jnp.where(here != 0, there - here - push(step.x - x), 0)
    free = system.free_at(step.x)
    correction = solver._solve(system.replace(gradient=pull(error), free=free)).step
    is_small = inner(correction, system.metric.squared(correction)) <= step.length_squared / 4
    return step._replace(x=jnp.where(is_small, problem.project(step.x + correction), step.x))


def _up_to_limits(problem: Problem, now: Round, x: Vector, step: Proposal) -> Proposal:
    """The step, shortened for the penalties that it runs into, of which its model knew nothing.

    It ends where the model with those penalties is least, and so just past their limits.
    """
    constraints = constraints_of(problem)
    here, there = constraints.function(x), constraints.function(step.x)
    is_new = (constraints.excess(here, now.shifts) == 0) & ~constraints.is_equality
    depth = jnp.abs(now.weights * constraints.excess(there, now.shifts))
    slope = jnp.abs(now.weights * (there - here))
    depth, slope = (jnp.where(is_new & (depth > 0), a, 0) for a in (depth, slope))

    def penalties(part: Scalar) -> Rows:
        return jnp.maximum(depth - (1 - part) * slope, 0)

    part = jnp.ones_like(step.predicted)
    for _ in range(_NEWTON_STEPS):
        gradient = inner(penalties(part), slope) - 2 * step.predicted * (1 - part)
        curvature = jnp.sum(jnp.where(penalties(part) > 0, slope**2, 0)) + 2 * step.predicted
        part -= jnp.maximum(divide(gradient, curvature), 0)
    predicted = step.predicted * part * (2 - part) - jnp.sum(penalties(part) ** 2) / 2
    shorter = step._replace(x=x + part * (step.x - x), predicted=predicted)
    return select((part < 1) & (predicted > 0), shorter, step)
