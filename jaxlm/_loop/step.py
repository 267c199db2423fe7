"""The one iteration that every method, solver and batch runs. docs/architecture.md has its box.

Each turn evaluates one point and solves one subproblem. The start is the first proposal, so the
residual is compiled once, and a lane of a batch can take up a new problem at no extra cost.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._methods.gain import evaluate_proposal, gain_ratio
from .._methods.method import Proposal, Purpose, Trial
from .._problem.dense import Dense
from .._problem.manifold import in_chart
from .._solution import History, Status
from .._transforms.lanes import when
from .._transforms.loops import while_loop
from .._util.arrays import Count, Flag, Scalar, count, divide, select
from . import finisher
from .state import State
from .stopping import assess, first_of, input_status, is_running
from .task import Task

# Reverse mode needs a limit on the turns, of which those of a line search or the finisher are not
# counted as steps.
_TURNS_PER_STEP, _TURNS_TO_FINISH = 16, 128


def run(task: Task, advance: Callable[[State], State], state: State) -> State:
    """Solve one problem, where `advance` is `step` for this task."""

    def turn(state: State) -> State:
        state = advance(state)
        if task.progress is not None:
            task.progress.report(state.steps, ~state.running, cost=state.point.cost)
        return state

    limit = _TURNS_PER_STEP * task.stopping.max_steps + _TURNS_TO_FINISH
    end = while_loop(lambda s: s.running, turn, state, limit=limit, reversible=task.reversible)
    return end._replace(status=jnp.where(end.running, Status.MAX_STEPS.value, end.status))


def step(task: Task, state: State) -> State:
    """One turn of the loop."""
    method, stopping, tried = task.method, task.stopping, state.proposal
    is_start = tried.is_for(Purpose.START)

    # 1. Evaluate the proposal, and move there or stay.
    trial = _try(in_chart(task, tried.chart), state)
    point, task = trial.after, in_chart(task, trial.after.chart)
    fault = first_of((is_start, input_status(task.problem, trial.candidate)))
    is_stopped = stopping.stop_when is not None and task.stopping.stop_when(
        lax.stop_gradient(point.x)
    )

    # 2. Let the method learn from a step. A probe counts as one only if it moves the point.
    is_finishing = finisher.goes_on(trial)
    backtracks, shorter = method._backtrack(trial, task.problem.eps) or (False, tried)
    backtracks &= finisher.is_methods(tried)
    is_step = jnp.where(finisher.is_methods(tried), ~jnp.asarray(backtracks), finisher.moved(trial))
    memory = select(is_step, _as(state.method, method._update(state.method, trial)), state.method)
    memory = select(is_start, _as(memory, method._init(point)), memory)
    steps = state.steps + count(is_step)

    # 3. Solve one subproblem: the method's, or the finisher's.
    is_wanted = is_running(fault) & ~jnp.asarray(is_stopped | backtracks)
    solution, proposal, memory, solver_memory = _solve(
        task, state, trial, memory, is_finishing, is_wanted
    )
    proposal = select(jnp.asarray(backtracks), shorter, proposal)

    # 4. Test the point. If the method can do no more, the finisher proposes in its place.
    is_check = tried.is_for(Purpose.CHECK)
    assessment = assess(stopping, task.problem, point, solution, is_check, is_finishing)
    assessment = assessment._replace(is_small=assessment.is_small & is_wanted)
    proposal, finishing, verdict = finisher.advance(
        task, state.finisher, trial, solution, proposal, assessment, steps
    )
    is_out_of_steps = (steps >= stopping.max_steps) & ~proposal.is_for(Purpose.CHECK)
    status = first_of(
        (~is_running(fault), fault),
        (is_stopped, Status.STOP_WHEN),
        (is_wanted & ~is_running(assessment.status), assessment.status),
        (~is_running(verdict), verdict),
        (is_out_of_steps, Status.MAX_STEPS),
    )
    return State(
        point=point,
        proposal=proposal,
        method=memory,
        solver=solver_memory,
        finisher=finishing,
        steps=steps,
        status=status,
        history=_record(state.history, jnp.where(is_step, state.steps, -1), trial),
    )


def _try(task: Task, state: State) -> Trial:
    problem, method, before, proposal = task.problem, task.method, state.point, state.proposal
    is_methods = finisher.is_methods(proposal)
    accurately = proposal.is_ill_conditioned | (proposal.purpose >= Purpose.CHECK.value)
    candidate, is_usable = evaluate_proposal(problem, before, proposal, accurately, task.reversible)
    is_vetoed = is_methods & method._vetoes(state.method, before, candidate)
    ratio = gain_ratio(problem, before, proposal, candidate)
    ratio = jnp.where(is_usable & (proposal.predicted > 0) & ~is_vetoed, ratio, -jnp.inf)
    accepted = jnp.where(
        is_methods,
        method._accepts(proposal, before, candidate, ratio),
        is_usable & finisher.accepts(task, state.finisher, before, candidate, proposal),
    )
    accepted |= proposal.is_for(Purpose.START)
    # A step that only the gradients can judge must not seem to raise the cost.
    is_unseen = is_methods & (candidate.cost - before.cost <= before.cost_margin(problem.eps))
    cost = jnp.where(is_unseen, jnp.minimum(before.cost, candidate.cost), candidate.cost)
    after = select(accepted, eqx.tree_at(lambda p: p.cost, candidate, cost), before)
    return Trial(proposal, before, candidate, after, ratio, accepted)


def _solve(
    task: Task, state: State, trial: Trial, memory: Any, is_finishing: Flag, is_wanted: Flag
) -> tuple[Proposal, Proposal, Any, Any]:
    """The subproblem's solution, the method's proposal, and the method's and solver's states."""
    method, solver = task.method, task.solver

    def solve() -> tuple[Proposal, Proposal, Any, Any]:
        origin = select(is_finishing, trial.after, method._origin(memory, trial))
        problem = in_chart(task.problem, origin.chart)
        own = method._system(problem, origin, memory, _forcing(trial))
        system = finisher.subproblem(task, state.finisher, trial, own, is_finishing)
        system = system.replace(reversible=task.reversible, memory=state.solver)
        solver_memory, products = solver._refresh(system, trial.proposal.inner_steps)
        system = solver._factorise(system.replace(memory=solver_memory))
        solution = method._solve(system, solver, memory)
        solution = solution._replace(inner_steps=solution.inner_steps + products)
        proposal, adjusted = method._adjust(system, solver, memory, solution, trial)
        proposal = select(is_finishing, finisher.in_metric(solution, own.metric), proposal)
        return solution, proposal, select(is_finishing, memory, adjusted), solver_memory

    if isinstance(task.problem.lineariser, Dense) and method._backtrack(trial, 0) is None:
        return solve()  # A small dense solve costs less than the branch that would skip it.
    return when(is_wanted, solve, (trial.proposal, trial.proposal, memory, state.solver))


def _as(like: Any, tree: Any) -> Any:
    """A user's damping rule may return Python numbers, or another dtype."""
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), like, tree)


def _forcing(trial: Trial) -> Scalar:
    """Eisenstat and Walker's tolerance: solve as finely as the outer iteration converges."""
    before, after = lax.stop_gradient((trial.before.grad_norm, trial.after.grad_norm))
    return jnp.clip(divide(after, before, 1) ** 2, 1e-4, 0.1)


def _record(history: History | None, row: Count, trial: Trial) -> History | None:
    if history is None:
        return None
    values = History(
        cost=trial.before.cost,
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
