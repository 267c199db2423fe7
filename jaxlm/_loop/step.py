"""The one iteration that every method, solver and batch runs.

    for j = 0, 1, 2, ...
        evaluate the point that was proposed
        ρ = actual decrease / predicted decrease
        move there if the method accepts ρ, and update the damping
        solve the subproblem for the next proposal
        stop if the undamped step shows that nothing is left to gain
        if that step or the proposal cannot be trusted, let the review decide

The start is the first proposal, so the residual is compiled once, and a lane of a batch can take
up a new problem at no extra cost.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._methods import watchdog
from .._methods.extrapolation import extrapolate
from .._methods.gain import evaluate_proposal
from .._methods.method import Proposal, Trial
from .._problem.dense import Dense
from .._problem.manifold import in_chart
from .._problem.problem import Point
from .._solution import History
from .._transforms.lanes import when
from .._transforms.loops import while_loop
from .._util.arrays import Flag, Scalar, count, divide, select
from .opinion import first_opinion
from .review import reviewed
from .search import Search
from .state import State
from .stopping import after_last_step, first_of, is_running, status_at_point, within_limit
from .task import Task

_LOOSEST_FORCING = 0.1


def run_until_review(task: Task, state: State) -> State:
    def turn(state: State) -> State:
        state = _advance(task, state)
        if task.progress is not None:
            task.progress.report(state.steps, jnp.asarray(False), cost=state.point.cost)
        return state

    return lax.while_loop(lambda s: s.running & ~s.request.is_pending, turn, state)


def run(
    task: Task, state: State, until_review: Callable[[Task, State], State] = run_until_review
) -> State:
    """Solve one problem, from `start(task)` or from where `run_until_review` left it."""
    if task.reversible:
        limit = task.stopping.max_steps + 1
        return while_loop(
            lambda s: s.running, lambda s: step(task, s), state, limit=limit, reversible=True
        )

    def stage(state: State) -> State:
        state = until_review(task, reviewed(task, state))
        if task.progress is not None:
            task.progress.report(state.steps, ~state.running, cost=state.point.cost)
        return state

    return lax.while_loop(lambda s: s.running, stage, state)


def step(task: Task, state: State) -> State:
    return reviewed(task, _advance(task, state))


def _advance(task: Task, state: State) -> State:
    steps = state.steps + 1
    is_first, was_searching = steps == 0, state.search.is_active

    trial, candidate, search = _try_proposal(in_chart(task, state.chart), state, is_first)
    point, task = trial.after, in_chart(task, trial.after.chart)
    problem, stopping = task.problem, task.stopping
    # The trials of a search say nothing about the method's damping, until one succeeds.
    memory = select(
        search.is_active, state.method_memory, task.method._update(state.method_memory, trial)
    )
    memory = select(is_first, task.method._init(point), memory)
    memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.method_memory)
    is_fresh = is_first | (was_searching & trial.accepted)
    tests = state.tests.update(*lax.stop_gradient((stopping, problem, trial)), is_first, is_fresh)
    status = status_at_point(stopping, problem, point, candidate, is_first)
    status = after_last_step(status, state.is_last, tests)

    origin, uphill_steps, is_uphill = point, state.uphill_steps, jnp.asarray(False)
    if limit := task.max_uphill_steps:
        uphill_steps = jnp.where(is_first, 0, watchdog.count_uphill(uphill_steps, trial, limit))
        is_uphill = watchdog.is_uphill(uphill_steps, limit) & ~was_searching
        origin, memory = select(is_uphill, (candidate, state.method_memory), (point, memory))
    is_wanted = is_running(status) & ~search.is_active
    proposal, solver_memory = _propose(task, state, origin, memory, _forcing(trial), is_wanted)

    convergence, request = first_opinion(task, point, proposal, tests, search, state.request.test)
    status = first_of((~is_running(status), status), (~is_uphill, convergence))
    request = request._replace(is_pending=request.is_pending & is_running(status) & ~is_uphill)
    shrinkage = state.shrinkage
    if task.extrapolates:
        proposal, shrinkage = extrapolate(problem, trial, proposal, shrinkage)
    # A correction goes on from the point that was just tried.
    proposal = proposal._replace(x=jnp.where(search.corrections > 0, candidate.x, proposal.x))
    # An excursion must in the end deliver the decrease that its first step predicted.
    predicted = jnp.where(is_uphill, state.proposal.predicted, proposal.predicted)
    return State(
        point=point,
        proposal=proposal._replace(predicted=predicted),
        chart=origin.chart,
        method_memory=memory,
        solver_memory=solver_memory,
        tests=tests,
        request=request,
        is_last=state.is_last,
        search=search,
        shrinkage=shrinkage,
        uphill_steps=uphill_steps,
        steps=steps,
        status=jnp.where(request.is_pending, status, within_limit(stopping, steps, status)),
        history=_record(state, trial),
    )


def _propose(
    task: Task, state: State, point: Point, memory: PyTree[Array], forcing: Scalar, is_wanted: Flag
) -> tuple[Proposal, PyTree[Array]]:
    """The method's next proposal, and what the linear solver keeps."""

    def solve() -> tuple[Proposal, PyTree[Array]]:
        system = task.method._system(in_chart(task.problem, point.chart), point, memory, forcing)
        system = system.replace(reversible=task.reversible, memory=state.solver_memory)
        solver_memory, products = task.solver._refresh(system, state.proposal.inner_steps)
        proposal = task.method._propose(system.replace(memory=solver_memory), task.solver, memory)
        return proposal._replace(inner_steps=proposal.inner_steps + products), solver_memory

    if isinstance(task.problem.lineariser, Dense):
        return solve()  # A small dense solve costs less than the branch that would skip it.
    return when(
        is_wanted, solve, (state.proposal._replace(inner_steps=count(0)), state.solver_memory)
    )


def _try_proposal(task: Task, state: State, is_first: Flag) -> tuple[Trial, Point, Search]:
    """How the proposal turned out, the point that it reached, and the search after it."""
    before, is_searching = state.point, state.search.is_active
    # A search needs the costs as they are computed, and must be free to take any step.
    noise = jnp.where(is_searching, 0, state.tests.cost_noise)
    candidate, gain_ratio = evaluate_proposal(
        task.problem, before, state.proposal, noise, task.reversible
    )
    is_vetoed = task.method._vetoes(state.method_memory, before, candidate) & ~is_searching
    gain_ratio = jnp.where(is_vetoed, -jnp.inf, gain_ratio)
    points = lax.stop_gradient((before, candidate))
    is_lower, search = state.search.judge(
        *points, ~jnp.isneginf(gain_ratio), task.problem.eps, task.review.most_corrections
    )
    accepted = jnp.where(is_searching, is_lower, gain_ratio >= state.proposal.least_ratio)
    trial = Trial(
        proposal=state.proposal,
        before=before,
        after=select(accepted | is_first, candidate, before),
        gain_ratio=gain_ratio,
        accepted=accepted,
    )
    return trial, candidate, search


def _forcing(trial: Trial) -> Scalar:
    """Eisenstat and Walker's tolerance: solve as finely as the outer iteration converges."""
    before, after = lax.stop_gradient((trial.before.grad_norm, trial.after.grad_norm))
    return jnp.clip(divide(after, before, 1) ** 2, 1e-4, _LOOSEST_FORCING)


def _record(state: State, trial: Trial) -> History | None:
    if state.history is None:
        return None
    row = History(
        cost=trial.before.cost,
        grad_norm=trial.before.grad_norm,
        damping=trial.proposal.damping,
        gain_ratio=trial.gain_ratio,
        accepted=trial.accepted,
        inner_steps=trial.proposal.inner_steps,
    )
    return jax.tree.map(
        lambda rows, value: rows.at[state.steps].set(
            value, mode="drop", wrap_negative_indices=False
        ),
        state.history,
        lax.stop_gradient(row),
    )
