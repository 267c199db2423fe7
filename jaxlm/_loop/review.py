"""The second opinion on a point, for when the method's own step cannot be trusted.

The normal equations lose the small singular values, CG stops before it reaches them, and damping
hides them. So the review linearises afresh and solves accurately. It ends the solve, or proposes
the next step in the method's place. A well-conditioned dense fit seldom needs it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._linear.cg import MOST_ITERATIONS
from .._linear.system import Diagonal, System
from .._methods.method import Proposal, damped_step
from .._problem.manifold import in_chart
from .._problem.problem import Point, UndampedStep
from .._solution import Status
from .._transforms.lanes import when, when_rare
from .._util.arrays import Count, Flag, Scalar, divide, inner, norm, select, sqrt, without_gradient
from . import stopping as tests
from .noise import measure_noise
from .search import Search
from .state import Request, State
from .sweep import Best, is_singular, leave_bounds, sweep
from .task import Task
from .zero_root import try_zero_root

# CG can take a gradient down to about this many roundings of the residual.
_NEAR_ROUNDING = 300


class _Verdict(NamedTuple):
    status: Count
    proposal: Proposal
    search: Search
    test_next: Flag  # whether the next point seems to have converged
    is_last: Flag | None


def reviewed(task: Task, state: State) -> State:
    """The state after the review, if one is pending."""
    false = jnp.asarray(False)
    task, frozen = without_gradient((in_chart(task, state.point.chart), state))
    own = _Verdict(
        status=state.status,
        proposal=frozen.proposal,
        search=frozen.search,
        test_next=false,
        is_last=state.is_last,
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
        is_last=verdict.is_last,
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
    has_converged, is_weak = ~tests.is_running(converged), tests.model_proves_little(problem, point)

    is_worth_searching = is_weak | ~(undamped.decrease <= 2 * point.cost_rounding(problem.eps))
    best = _last_look(task, state.search, system, is_testing & has_converged & ~is_weak)
    is_dead_end = state.search.has_failed | (
        is_testing & state.tests.is_stuck & ~is_worth_searching
    )
    is_dead_end &= best.gain == 0
    is_explained = tests.rounding_explains_gradient(problem, point, state.tests, rounding)
    is_explained = (is_explained | (is_weak & has_converged)) & ~state.search.is_blocked
    is_suspect = state.tests.suspects_noise & ~is_searching & ~is_standing_in
    zero = jnp.zeros_like(point.cost)
    needs_noise = (is_dead_end & ~is_explained) | is_suspect
    noise, left = when(needs_noise, lambda: measure_noise(problem, point), (zero, zero))
    zero_root = try_zero_root(problem, point, state, plain.direction)

    status = tests.reviewed_status(
        underflow=jnp.where(
            tests.underflows(problem, state.point) & ~zero_root.is_found,
            tests.underflow_status(
                problem, point, state.tests, plain.direction, zero_root.is_exact
            ),
            Status.RUNNING.value,
        ),
        tolerance=jnp.where(
            is_testing & ~is_weak & (best.gain == 0), converged, Status.RUNNING.value
        ),
        is_in_noise=is_suspect
        & tests.noise_hides(
            point, noise, jnp.where(state.tests.is_crawling, left, sqrt(2 * undamped.decrease))
        ),
        is_crawling=is_suspect & state.tests.is_crawling,
        is_dead_end=is_dead_end,
        # At the edge of the residual's domain, the cost may go on falling along that edge.
        is_explained=(is_explained | tests.noise_hides(point, noise, left))
        & ~(state.search.is_at_edge & ~is_weak)
        & ((plain.inner_steps < MOST_ITERATIONS) | tests.is_exact_fit(point, problem.eps)),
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

    swept = select(is_searching, state.search, begun)
    swept = swept._replace(tried=swept.too_long, is_swept=jnp.asarray(True))
    search = select(best.gain > 0, swept, search)

    proposal = _as_the_method_sees_it(plain, method_system)
    proposal = proposal._replace(least_ratio=state.proposal.least_ratio.clip(0))
    to_root = proposal._replace(x=zero_root.x, predicted=point.cost - zero_root.cost)
    proposal = select(best.gain > 0, proposal._replace(x=best.x, predicted=best.gain), proposal)
    proposal = select(is_searching | is_testing | is_standing_in, proposal, state.proposal)
    is_last = None
    if stopping.negligible is not None:
        is_last = tests.is_negligible(stopping, point, undamped.decrease) & (best.gain == 0)
        is_last &= ~is_searching & ~is_standing_in & ~is_weak
    inner_steps = state.proposal.inner_steps + plain.inner_steps
    return _Verdict(
        status=tests.within_limit(stopping, state.steps, status),
        proposal=select(zero_root.is_found, to_root, proposal)._replace(inner_steps=inner_steps),
        search=search,
        test_next=is_standing_in & has_converged,
        is_last=is_last,
    )


def _last_look(task: Task, search: Search, system: System, has_converged: Flag) -> Best:
    """The best point of a sweep, at a dead end or where the linear model proves too little."""
    problem, point = system.problem, system.point
    best = Best(x=point.x, gain=jnp.zeros_like(point.cost))
    if problem.residual.iterates:  # An inner solver is slow, and its noise would pass for gains.
        return best
    is_dead_end = search.has_failed & ~search.is_swept
    if task.review.lineariser is not None:
        is_due = when(has_converged, lambda: is_singular(problem, point), jnp.asarray(False))
        best = when(is_due | is_dead_end, lambda: sweep(problem, point), best)
    if problem.box is not None:
        best = when(is_dead_end & (best.gain == 0), lambda: leave_bounds(problem, point), best)
    is_within_tolerance = has_converged & (best.gain <= task.stopping.ftol * point.cost)
    return best._replace(gain=jnp.where(is_within_tolerance, 0, best.gain))


def _systems(task: Task, state: State, is_standing_in: Flag) -> tuple[System, System]:
    """The method's subproblem, and the one that the review solves."""
    problem, point, search = task.problem, state.point, state.search
    forcing = _forcing(task, point)
    method_system = task.method._system(problem, point, state.method_memory, forcing)
    if task.review.lineariser is not None:
        problem = dataclasses.replace(problem, lineariser=task.review.lineariser)
        point = problem.evaluate(jnp.where(search.corrections > 0, state.proposal.x, point.x))
    damping, scale = select(
        is_standing_in,
        (method_system.damping, sqrt(method_system.metric.diagonal())),
        (
            jnp.where(search.is_active, search.damping, task.review.least_damping),
            tests.review_scale(problem, point),
        ),
    )
    system = System.at(problem, point, damping, Diagonal(scale, is_scaled=True), forcing)
    return method_system, system.replace(memory=state.solver_memory, is_checked=~is_standing_in)


def _forcing(task: Task, point: Point) -> Scalar:
    """The relative residual that the review asks of an iterative solver."""
    problem = task.problem
    # An iterative solver looks less far for hidden gains if the user has asked for fewer digits.
    looseness = jnp.maximum(task.stopping.ftol / problem.eps, 1)
    forcing = jnp.clip(1e-4 * looseness**0.25, max(1e-4, 10 * problem.eps**0.5), 0.1)
    # A direction with a tiny singular value hides a large gain behind a tiny part of the gradient.
    # So CG must take the gradient down to near the rounding of the residual, whatever its size is.
    size = sqrt(2 * point.cost)
    gradient = norm(divide(point.restrict(point.gradient), point.column_norms))
    tolerance = jnp.maximum(problem.eps * looseness, task.stopping.negligible or 0)
    needed = divide(_NEAR_ROUNDING * sqrt(problem.eps * tolerance) * size, gradient, 1)
    return jnp.where(tests.is_exact_fit(point, problem.eps), forcing, jnp.minimum(forcing, needed))


def _as_the_method_sees_it(proposal: Proposal, system: System) -> Proposal:
    """The proposal, with the damping that would give such a step in the method's own metric."""
    length = inner(proposal.direction, system.metric.squared(proposal.direction))
    damping = proposal.damping * divide(proposal.length, length, 1)
    return proposal._replace(damping=damping, length=length)
