"""The one iteration that every method, solver and batch runs. docs/architecture.md has its box.

Each iteration evaluates one point and solves one subproblem. The start is the first proposal, so
the residual is compiled once, and a lane of a batch can take up a new problem at no extra cost.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._methods.gain import as_seen_from, evaluate_proposal, gain_ratio
from .._methods.line_search import backtrack
from .._methods.method import Method, Outcome
from .._methods.proposal import Proposal, Purpose, Trial
from .._problem.manifold import in_chart
from .._solution import History, Status
from .._transforms.lanes import when
from .._transforms.loops import while_loop
from .._util.arrays import Count, Flag, count, select
from . import finisher, restarts
from .state import State
from .stopping import assess, first_of, is_running, status_at_point
from .task import Task

# Reverse mode needs a limit on the iterations, of which those of a line search or the finisher are
# not counted as steps.
_ITERATIONS_PER_STEP, _ITERATIONS_TO_FINISH = 16, 128


def run(task: Task, advance: Callable[[State], State], state: State) -> State:
    """Solve one problem, where `advance` is `step` for this task."""

    def iteration(state: State) -> State:
        state = advance(state)
        if task.progress is not None:
            task.progress.report(state.steps, ~state.running, cost=state.point.whole_cost)
        return state

    limit = _ITERATIONS_PER_STEP * task.stopping.max_steps + _ITERATIONS_TO_FINISH
    end = while_loop(lambda s: s.running, iteration, state, limit=limit, reversible=task.reversible)
    if task.reversible:  # Only then can the iterations run out, and perhaps during a restart.
        origin = end.restarts.origin
        point = dataclasses.replace(end.point, x=origin.x, chart=origin.chart)
        end = end._replace(point=select(end.restarts.is_active, point, end.point))
    return end._replace(status=jnp.where(end.running, Status.MAX_STEPS.value, end.status))


def step(task: Task, state: State) -> State:
    """One iteration of the loop."""
    # 1. Evaluate the proposal, and move there or stay.
    task = task.posed(state.method)
    trial, shrink = _try(in_chart(task, state.proposal.chart), state)
    point, task = trial.after, in_chart(task, trial.after.chart)
    problem, stopping, is_finishing = task.problem, task.stopping, trial.is_finishing
    status = status_at_point(stopping, problem, trial)

    # 2. The method learns from the step, unless its line search goes on with a shorter one.
    backtracks, shorter = backtrack(trial, shrink, problem.eps)
    is_step = jnp.where(
        trial.proposal.is_from_method, ~backtracks, trial.accepted & trial.proposal.moves
    )
    backtracks &= trial.proposal.is_from_method
    state = state._replace(method=_learn(task.method, state, trial, is_step))
    # A restart counts only if it takes over the solve, and then as one step.
    is_counted = jnp.where(state.restarts.is_active, state.restarts.is_beaten_by(point), is_step)
    steps = jnp.minimum(state.steps + count(is_counted), stopping.max_steps)

    # 3. Solve one subproblem, the method's or the finisher's, and test the point by its solution.
    is_idle = trial.proposal.is_for(Purpose.RESTART) & ~_is_start(state, trial)
    is_solved = is_running(status) & ~backtracks & ~is_idle
    solved = _solve(task, state, trial, is_solved)
    is_check = trial.proposal.is_for(Purpose.CHECK)
    assessment = assess(stopping, problem, point, solved.solution, is_check, is_finishing)

    # 4. Propose the next point.
    by_method = solved.proposal if shrink is None else select(backtracks, shorter, solved.proposal)
    # Beside a saddle, a restart's steps may be idle for a while before they grow.
    idle_steps = jnp.where(state.restarts.is_active, 0, state.finisher.idle_steps)
    watching = finisher.watch(
        state.finisher._replace(idle_steps=idle_steps),
        stopping,
        trial,
        by_method,
        assessment.is_small,
        problem.eps,
    )

    def finish() -> tuple[Proposal, finisher.Finisher, Count]:
        probe, following, verdict = finisher.advance(
            state.finisher, stopping, problem, trial, solved.solution, assessment
        )
        probe = probe._replace(damping=by_method.damping, length_squared=by_method.length_squared)
        return probe, following, verdict

    unfinished = *watching, count(Status.RUNNING)
    proposal, finisher_state, verdict = when(is_finishing, finish, unfinished)

    status = first_of(
        (~is_running(status), status),
        (is_solved & ~is_running(assessment.status), assessment.status),
        (True, verdict),
    )

    # 5. The method has the last word, unless a verdict is in doubt and restarts must test it.
    own_step = by_method._replace(x=jnp.where(is_idle, point.x, by_method.x))
    restart_state, (proposal, memory, status) = restarts.oversee(
        state.restarts,
        stopping,
        problem,
        trial,
        finisher_state.is_singular,
        Outcome(proposal, solved.method, status),
        functools.partial(task.method._revise, problem, trial, own_step, steps),
    )

    # Once the steps have run out, only a check that stays where it is may follow.
    is_spent = (steps >= stopping.max_steps) & (proposal.moves | ~proposal.is_for(Purpose.CHECK))
    status = first_of(
        (~is_running(status), status), (is_spent & ~restart_state.is_active, Status.MAX_STEPS)
    )
    history = _record(state, trial, is_counted)
    return State(
        point,
        proposal,
        memory,
        solved.solver,
        finisher_state,
        restart_state,
        steps,
        status,
        history,
    )


def _try(task: Task, state: State) -> tuple[Trial, float | None]:
    """How the proposal turns out, and the factor of the method's line search if it has one."""
    problem, method, before, proposal = task.problem, task.method, state.point, state.proposal
    reached, is_usable = evaluate_proposal(problem, before, proposal, task.reversible)
    candidate = as_seen_from(before, reached)
    ratio = gain_ratio(problem, before, proposal, candidate)
    ratio = jnp.where(is_usable & (proposal.predicted > 0), ratio, -jnp.inf)
    judgement = method._judge(state.method, proposal, before, candidate, ratio)
    ratio = jnp.where(proposal.is_from_method, judgement.gain_ratio, ratio)
    is_wanted = when(
        proposal.is_for(Purpose.RESTART),
        lambda: state.restarts.accepts(problem, reached),
        finisher.accepts(task.stopping, problem, proposal, before, candidate),
    )
    is_forced = proposal.is_for(Purpose.START) | state.restarts.is_going_back
    accepted = is_forced | jnp.where(
        proposal.is_from_method, judgement.accepted, is_usable & is_wanted
    )
    # A step that only the gradients can judge must not seem to raise the cost, or a sweep could win
    # back the same gain for ever.
    rise = candidate.cost - before.cost
    is_unseen = (rise > 0) & (rise <= before.cost_margin(problem.eps))
    is_unseen &= ~proposal.is_for(Purpose.START) & ~proposal.is_for(Purpose.RESTART)
    cost = jnp.where(is_unseen, before.cost + (reached.cost - candidate.cost), reached.cost)
    after = select(accepted, dataclasses.replace(reached, cost=cost), before)
    return Trial(proposal, before, candidate, after, ratio, accepted), judgement.shrink


def _is_start(state: State, trial: Trial) -> Flag:
    """Whether the method begins afresh from the trial's point."""
    is_restart = trial.proposal.is_for(Purpose.RESTART) & ~state.restarts.is_going_back
    return trial.proposal.is_for(Purpose.START) | (is_restart & trial.accepted)


def _learn(method: Method, state: State, trial: Trial, is_step: Flag) -> Any:
    memory = state.method
    updated = select(is_step, _as(memory, method._update(memory, trial)), memory)
    begun = _as(memory, method._start(trial.after, memory))
    return select(_is_start(state, trial), begun, updated)


class _Solved(NamedTuple):
    solution: Proposal  # of the subproblem, with the x of `proposal`
    proposal: Proposal  # the method's or, while finishing, that solution in the method's metric
    method: Any
    solver: Any


def _solve(task: Task, state: State, trial: Trial, is_wanted: Flag) -> _Solved:
    method, solver, is_finishing = task.method, task.solver, trial.is_finishing
    # A method may step from the rejected candidate. Outside the branch, that copies no Jacobian.
    usual = method._system(task.problem, trial, state.method)

    def solve() -> _Solved:
        system = finisher.subproblem(state.finisher, task.stopping, trial, usual)
        system = system.replace(reversible=task.reversible, memory=state.solver)
        solver_memory, products = solver._refresh(system, trial.proposal.inner_steps)
        system = solver._factorise(system.replace(memory=solver_memory))
        solution, proposal, memory = method._propose(system, solver, state.method, trial)
        proposal = select(is_finishing, finisher.in_metric(proposal, usual.metric), proposal)
        proposal = proposal._replace(inner_steps=proposal.inner_steps + products)
        solution = solution._replace(x=proposal.x, inner_steps=solution.inner_steps + products)
        return _Solved(solution, proposal, memory, solver_memory)

    if task.problem.lineariser.is_dense:
        return solve()  # A small dense solve costs less than the branch that would skip it.
    return when(
        is_wanted, solve, _Solved(trial.proposal, trial.proposal, state.method, state.solver)
    )


def _as(like: Any, tree: Any) -> Any:
    """A user's damping rule may return Python numbers, or another dtype."""
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), like, tree)


def _record(state: State, trial: Trial, is_counted: Flag) -> History | None:
    history, row = state.history, jnp.where(is_counted, state.steps, -1)
    if history is None or not history.cost.size:
        return history
    cost = jnp.where(state.restarts.is_active, state.restarts.origin.cost, trial.before.cost)
    values = History(
        cost=dataclasses.replace(trial.before, cost=cost).whole_cost,
        grad_norm=trial.before.grad_norm,
        damping=trial.proposal.damping,
        gain_ratio=trial.gain_ratio,
        accepted=trial.accepted,
        inner_steps=trial.proposal.inner_steps,
    )
    return jax.tree.map(
        lambda rows, value: rows.at[row].set(value, mode="drop", wrap_negative_indices=False),
        history,
        lax.stop_gradient(values),
    )
