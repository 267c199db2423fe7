"""The second opinion on a point, for when the method's own step cannot be trusted.

The normal equations lose the small singular values, CG stops before it reaches them, and damping
hides them. So the review linearises afresh and solves accurately. It ends the solve, or proposes
the next step in the method's place. A well-conditioned dense fit seldom needs it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._linear.system import Diagonal, System
from .._methods.method import Proposal, damped_step
from .._problem.dense import Gram
from .._problem.problem import Point, Problem, UndampedStep
from .._solution import Status
from .._transforms.lanes import when, when_rare
from .._util.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    divide,
    inner,
    root,
    select,
    without_gradient,
)
from . import stopping as tests
from .noise import measure_noise
from .search import Search
from .state import Request, State
from .stopping import Stopping, StoppingState
from .task import Task

# Damping below this many ε of the diagonal leaves an ill-conditioned matrix ill-conditioned.
_LIGHT_DAMPING = 300


class _Verdict(NamedTuple):
    status: Count
    proposal: Proposal
    search: Search
    test_next: Flag  # whether the next point seems to have converged


class _Look(NamedTuple):
    status: Count
    seems_done: Flag
    stands_in: Flag  # whether the review should take the next step
    is_vanishing: Flag  # whether the cost heads for zero, where relative tests never fire


def first_opinion(
    task: Task,
    point: Point,
    proposal: Proposal,
    state: StoppingState,
    search: Search,
    is_due: Flag,
) -> tuple[Count, Request]:
    """The status from what the step has computed anyway, and what that leaves to the review."""
    frozen = task.stopping, task.problem, point, proposal
    stopping, problem, point, plain = jax.tree.map(lax.stop_gradient, frozen)
    running, false = count(Status.RUNNING), jnp.asarray(False)
    # Heavy damping makes the normal equations well conditioned again.
    is_light = plain.damping * plain.length <= _LIGHT_DAMPING * problem.eps * inner(
        point.column_norms**2, plain.direction**2
    )
    may_stand_in = task.review.stands_in & is_light

    def look() -> _Look:
        return _look(stopping, problem, point, plain, state, may_stand_in)

    if isinstance(problem.lineariser, Gram):  # Only there does a look cost a factorisation.
        is_due_a_look = tests.may_be_final(stopping, problem, point, plain, state) | may_stand_in
        seen = when(is_due_a_look, look, _Look(running, false, false, false))
    else:
        seen = look()
    is_stuck = state.is_stuck | ~jnp.isfinite(plain.damping)
    test = (seen.seems_done & ~seen.stands_in) | is_stuck | is_due
    is_pending = test | seen.stands_in | seen.is_vanishing | search.is_active | state.suspects_noise
    return seen.status, Request(is_pending=is_pending, test=test, step=seen.stands_in)


def _look(
    stopping: Stopping,
    problem: Problem,
    point: Point,
    proposal: Proposal,
    state: StoppingState,
    may_stand_in: Flag,
) -> _Look:
    """What the undamped step shows, as far as the method's own form of the Jacobian gives it."""
    shown, stands_in = tests.stretched(point, proposal), jnp.asarray(False)
    # Here it is enough to know the rounding roughly, since only the review can act on it.
    rounding = point.column_norms * point.residual_noise(problem.eps)
    if (undamped := problem.lineariser.undamped_step(problem, point)) is not None:
        shown = select(undamped.is_accurate, undamped, shown)
        rounding = select(
            undamped.is_accurate, problem.lineariser.gradient_rounding(problem, point), rounding
        )
        stands_in = may_stand_in & ~undamped.is_accurate
    status = tests.tolerance_status(stopping, problem, point, shown, rounding)
    seems_done, underflows = ~tests.is_running(status), tests.underflows(problem, point)
    is_done = shown.is_accurate & ~underflows & ~tests.has_weak_unknown(problem, point)
    return _Look(
        status=jnp.where(is_done, status, Status.RUNNING.value),
        seems_done=seems_done,
        stands_in=stands_in,
        is_vanishing=underflows | _heads_for_zero_root(problem, point, state, shown.step),
    )


def _heads_for_zero_root(
    problem: Problem, point: Point, state: StoppingState, step: Vector
) -> Flag:
    """Relative tests never fire on the way to a root at zero, so that root is tried directly."""
    return tests.has_vanished(problem, point, state) & jnp.any(_heads_for_zero(point.x, step))


def _heads_for_zero(x: Vector, step: Vector) -> Flag:
    # Near a root of multiplicity k, Newton's step covers 1/k of the way.
    return (-jnp.sign(x) * step >= jnp.abs(x) / 16) & (jnp.abs(step) <= 2 * jnp.abs(x)) & (x != 0)


def reviewed(task: Task, state: State) -> State:
    """The state after the review, if one is pending."""
    false = jnp.asarray(False)
    task, frozen = without_gradient((task, state))
    own = _Verdict(
        status=state.status, proposal=frozen.proposal, search=frozen.search, test_next=false
    )
    verdict = when_rare(state.request.is_pending, lambda: _review(task, frozen), own)
    if task.reversible:
        # The review is not differentiated. Its step takes the derivative of the method's own.
        own_x = jnp.where(jnp.isfinite(state.proposal.x), state.proposal.x, state.point.x)
        taken = verdict.proposal._replace(x=verdict.proposal.x + (own_x - lax.stop_gradient(own_x)))
        is_new = jnp.any(verdict.proposal.x != state.proposal.x) & state.request.is_pending
        verdict = verdict._replace(proposal=select(is_new, taken, state.proposal))
    return state._replace(
        status=verdict.status,
        proposal=verdict.proposal,
        search=verdict.search,
        request=Request(is_pending=false, test=verdict.test_next, step=false),
    )


def _review(task: Task, state: State) -> _Verdict:
    is_searching = state.search.is_active
    is_testing = state.request.test & ~is_searching
    is_standing_in = state.request.step & ~is_testing & ~is_searching
    method_system, system = _systems(task, state, is_standing_in)
    stopping, problem, point = task.stopping, system.problem, system.point
    plain = damped_step(system, task.review.solver, 0)

    # Unless the review is searching or standing in, its step is the undamped one.
    undamped = UndampedStep(
        step=plain.direction,
        decrease=plain.curvature / 2 + plain.damping * plain.length,
        is_accurate=jnp.asarray(True),
    )
    rounding = problem.lineariser.gradient_rounding(problem, point)
    shown = select(is_testing, undamped, tests.stretched(point, plain))
    converged = tests.tolerance_status(stopping, problem, point, shown, rounding)
    has_converged, is_weak = ~tests.is_running(converged), tests.has_weak_unknown(problem, point)

    is_worth_searching = is_weak | ~(undamped.decrease <= 2 * point.cost_rounding(problem.eps))
    is_dead_end = state.search.has_failed | (
        is_testing & state.tests.is_stuck & ~is_worth_searching
    )
    is_explained = tests.rounding_explains_gradient(problem, point, state.tests, rounding)
    is_explained |= is_weak & has_converged
    is_suspect = state.tests.suspects_noise & ~is_searching & ~is_standing_in
    zero = jnp.zeros_like(point.cost)
    needs_noise = (is_dead_end & ~is_explained) | is_suspect
    noise, left = when(needs_noise, lambda: measure_noise(problem, point), (zero, zero))
    zero_root = _try_zero_root(problem, point, state, plain.direction)

    status = tests.reviewed_status(
        underflow=jnp.where(
            tests.underflows(problem, state.point) & ~zero_root.is_found,
            tests.underflow_status(
                problem, point, state.tests, plain.direction, zero_root.is_exact
            ),
            Status.RUNNING.value,
        ),
        tolerance=jnp.where(is_testing & ~is_weak, converged, Status.RUNNING.value),
        is_in_noise=is_suspect
        & tests.noise_hides(
            point, noise, jnp.where(state.tests.is_crawling, left, root(2 * undamped.decrease))
        ),
        is_crawling=is_suspect & state.tests.is_crawling,
        is_dead_end=is_dead_end,
        is_explained=is_explained | tests.noise_hides(point, noise, left),
    )
    begun = Search.begin(
        point,
        plain,
        tests.review_scale(problem, point),
        tests.extent_of(problem, point),
        problem.eps,
    )
    search = select(is_testing & is_worth_searching & ~zero_root.is_found, begun, state.search)
    search = search._replace(tried=jnp.where(search.corrections > 0, search.tried, plain.damping))

    proposal = _as_the_method_sees_it(plain, method_system)
    proposal = proposal._replace(least_ratio=state.proposal.least_ratio.clip(0))
    to_root = proposal._replace(x=zero_root.x, predicted=point.cost - zero_root.cost)
    proposal = select(is_searching | is_testing | is_standing_in, proposal, state.proposal)
    inner_steps = state.proposal.inner_steps + plain.inner_steps
    return _Verdict(
        status=tests.within_limit(stopping, state.steps, status),
        proposal=select(zero_root.is_found, to_root, proposal)._replace(inner_steps=inner_steps),
        search=search,
        test_next=is_standing_in & has_converged,
    )


def _systems(task: Task, state: State, is_standing_in: Flag) -> tuple[System, System]:
    """The method's subproblem, and the one that the review solves."""
    problem, point, search = task.problem, state.point, state.search
    # An iterative solver looks less far for hidden gains if the user has asked for fewer digits.
    forcing = jnp.clip(1e-4 * (task.stopping.ftol / problem.eps) ** 0.25, 1e-4, 0.1)
    forcing = jnp.maximum(forcing, 10 * problem.eps**0.5)
    method_system = task.method._system(problem, point, state.method_memory, forcing)
    if task.review.lineariser is not None:
        problem = dataclasses.replace(problem, lineariser=task.review.lineariser)
        point = problem.evaluate(jnp.where(search.corrections > 0, state.proposal.x, point.x))
    damping, scale = select(
        is_standing_in,
        (method_system.damping, root(method_system.metric.diagonal())),
        (
            jnp.where(search.is_active, search.damping, task.review.least_damping),
            tests.review_scale(problem, point),
        ),
    )
    system = System.at(problem, point, damping, Diagonal(scale, is_scaled=True), forcing)
    return method_system, system.replace(memory=state.solver_memory, is_checked=~is_standing_in)


class _ZeroRoot(NamedTuple):
    x: Vector
    cost: Scalar
    is_exact: Flag  # whether the residual there is exactly zero
    is_found: Flag


def _try_zero_root(problem: Problem, point: Point, state: State, step: Vector) -> _ZeroRoot:
    """Set the unknowns that head for zero to zero, and see whether the residual vanishes."""
    x = problem.project(jnp.where(_heads_for_zero(point.x, step), 0, point.x))
    may_be_root = _heads_for_zero_root(problem, point, state.tests, step) | tests.underflows(
        problem, point
    )
    may_be_root &= ~state.search.is_active
    cost, is_exact = when(
        may_be_root, lambda: _cost_at(problem, x), (point.cost, jnp.asarray(False))
    )
    noise = dataclasses.replace(point, x=x, cost=cost).residual_noise(problem.eps)
    vanishes = is_exact | ((cost > 0) & (2 * cost <= noise**2))
    is_found = vanishes & jnp.any(x != point.x) & (cost < point.cost) & ~state.tests.is_stuck
    return _ZeroRoot(x=x, cost=cost, is_exact=is_exact, is_found=is_found)


def _cost_at(problem: Problem, x: Vector) -> tuple[Scalar, Flag]:
    """The cost, and whether the residual is exactly zero."""
    pieces = problem.residual.pieces(x)
    return problem.cost_of(pieces), jnp.stack([jnp.all(piece == 0) for piece in pieces]).all()


def _as_the_method_sees_it(proposal: Proposal, system: System) -> Proposal:
    """The proposal, with the damping that would give such a step in the method's own metric."""
    length = inner(proposal.direction, system.metric.squared(proposal.direction))
    damping = proposal.damping * divide(proposal.length, length, 1)
    return proposal._replace(damping=damping, length=length)
