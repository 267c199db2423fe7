"""The first opinion on a point: what the method's own step shows, and whether to review it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._methods.method import Proposal
from .._problem.dense import Gram
from .._problem.problem import Point, Problem
from .._solution import Status
from .._transforms.lanes import when
from .._util.arrays import Count, Flag, count, inner, select
from . import stopping as tests
from .search import Search
from .state import Request
from .stopping import Stopping, StoppingState
from .task import Task
from .zero_root import heads_for_zero_root

# Damping below this many ε of the diagonal leaves an ill-conditioned matrix ill-conditioned.
_LIGHT_DAMPING = 300
_UNDERSTATEMENT = 4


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
    # A damped step understates what is left, and a review that finds more has been wasted.
    if stopping.negligible is not None and not stopping.trusts_quiet_steps:
        is_pending |= tests.is_negligible(stopping, point, _UNDERSTATEMENT * plain.predicted)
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
    shown, stands_in = tests.stretched(point, proposal), may_stand_in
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
    is_done = shown.is_accurate & ~underflows & ~tests.model_proves_little(problem, point)
    return _Look(
        status=jnp.where(is_done, status, Status.RUNNING.value),
        seems_done=seems_done,
        stands_in=stands_in,
        is_vanishing=underflows | heads_for_zero_root(problem, point, state, shown.step),
    )
