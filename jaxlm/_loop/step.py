"""The one iteration that every method, solver and batch runs.

    for j = 0, 1, 2, ...
        evaluate the point that was proposed
        ρ = actual decrease / predicted decrease
        move there if the method accepts ρ, and update the damping
        solve the subproblem for the next proposal
        stop if that proposal shows that nothing is left to gain

The start is the first proposal, so the residual is compiled once, and a lane of a batch can take
up a new problem at no extra cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._methods.gain import evaluate_proposal
from .._methods.method import Proposal, Trial
from .._problem.dense import Dense
from .._problem.problem import Point
from .._solution import History, Status
from .._transforms.lanes import when
from .._transforms.loops import while_loop
from .._util.arrays import Count, Flag, Scalar, count, divide, select
from . import watchdog
from .stopping import StoppingState, convergence_status, final_status, status_at_point
from .task import Result, Task

_LOOSEST_FORCING = 0.1


class State(NamedTuple):
    point: Point
    proposal: Proposal
    method: PyTree[Array]  # what each part remembers between steps
    solver: PyTree[Array]
    stopping_state: StoppingState
    uphill_steps: Count
    steps: Count
    status: Count
    history: History | None

    @property
    def running(self) -> Flag:
        return self.status == Status.RUNNING.value

    @property
    def result(self) -> Result:
        return Result(
            x=self.point.x,
            grad_norm=self.point.grad_norm,
            steps=self.steps,
            status=self.status,
            history=self.history,
        )


def run(task: Task) -> Result:
    def turn(state: State) -> State:
        state = step(task, state)
        if task.progress is not None:
            task.progress.report(state.steps, ~state.running, cost=state.point.cost)
        return state

    limit = task.stopping.max_steps + 1
    end = while_loop(
        lambda s: s.running, turn, start(task), limit=limit, reversible=task.reversible
    )
    return end.result


def start(task: Task) -> State:
    point = task.problem.before_start()
    zero = jnp.zeros_like(point.cost)
    history = None
    if task.history:
        blank = jnp.full(task.stopping.max_steps, jnp.nan, zero.dtype)
        unused = jnp.zeros(blank.shape, bool), jnp.zeros(blank.shape, jnp.int32)
        history = History(blank, blank, blank, blank, *unused)
    return State(
        point=point,
        proposal=Proposal(
            x=point.x,
            predicted=zero,
            damping=zero,
            inner_steps=count(0),
            direction=point.gradient,
            curvature=zero,
            length=zero,
            least_ratio=zero,
        ),
        method=jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), task.method._init(point)),
        solver=task.solver._initial_memory(task.problem),
        stopping_state=StoppingState.blank(point.x),
        uphill_steps=count(0),
        steps=count(-1),
        status=count(Status.RUNNING),
        history=history,
    )


def step(task: Task, state: State) -> State:
    problem, stopping, steps = task.problem, task.stopping, state.steps + 1

    candidate, gain_ratio = evaluate_proposal(
        problem,
        task.method,
        state.method,
        state.point,
        state.proposal,
        state.stopping_state.cost_noise,
        task.reversible,
    )
    accepted = gain_ratio >= state.proposal.least_ratio
    point = select(accepted | (steps == 0), candidate, state.point)
    trial = Trial(
        proposal=state.proposal,
        before=state.point,
        after=point,
        gain_ratio=gain_ratio,
        accepted=accepted,
    )
    memory = select(steps == 0, task.method._init(point), task.method._update(state.method, trial))
    memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.method)

    status = status_at_point(stopping, problem, point)
    origin, uphill_steps, is_uphill = point, state.uphill_steps, jnp.asarray(False)
    if limit := task.max_uphill_steps:
        uphill_steps = jnp.where(steps == 0, 0, watchdog.count_uphill(uphill_steps, trial, limit))
        is_uphill = watchdog.is_uphill(uphill_steps, limit)
        origin, memory = select(is_uphill, (candidate, state.method), (point, memory))
    proposal, solver_memory = _propose(task, state, origin, memory, _forcing(trial), status)

    converged, stopping_state = convergence_status(
        *lax.stop_gradient((stopping, problem, trial, proposal, state.stopping_state))
    )
    converged = jnp.where(is_uphill, Status.RUNNING.value, converged)
    status = final_status(*lax.stop_gradient((stopping, problem, point)), steps, status, converged)
    # An excursion must in the end deliver the decrease that its first step predicted.
    predicted = jnp.where(is_uphill, state.proposal.predicted, proposal.predicted)
    return State(
        point=point,
        proposal=proposal._replace(predicted=predicted),
        method=memory,
        solver=solver_memory,
        stopping_state=stopping_state,
        uphill_steps=uphill_steps,
        steps=steps,
        status=status,
        history=_record(state, trial),
    )


def _propose(
    task: Task, state: State, point: Point, memory: PyTree[Array], forcing: Scalar, status: Count
) -> tuple[Proposal, PyTree[Array]]:
    """The next proposal, and what the linear solver keeps."""

    def solve() -> tuple[Proposal, PyTree[Array]]:
        system = task.method._system(task.problem, point, memory, forcing)
        system = system.replace(reversible=task.reversible, memory=state.solver)
        solver_memory, set_up_products = task.solver._refresh(system, state.proposal.inner_steps)
        proposal = task.method._propose(system.replace(memory=solver_memory), task.solver, memory)
        return proposal._replace(inner_steps=proposal.inner_steps + set_up_products), solver_memory

    if isinstance(task.problem.lineariser, Dense):
        return solve()  # A small dense solve costs less than the branch that would skip it.
    return when(status == Status.RUNNING.value, solve, (state.proposal, state.solver))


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
