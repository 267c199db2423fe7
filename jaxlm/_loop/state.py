"""What the loop carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._methods.proposal import Proposal
from .._problem.problem import Point
from .._solution import History, Status
from .._util.arrays import Count, Flag, count
from .finisher import Finisher
from .restarts import Restarts
from .stopping import cost_limit, is_running
from .task import Result, Scales, Task


class State(NamedTuple):
    point: Point  # the best so far
    proposal: Proposal  # the next to try
    method: Any
    solver: Any
    finisher: Finisher
    restarts: Restarts
    steps: Count
    status: Count
    history: History | None

    @property
    def running(self) -> Flag:
        return is_running(self.status)

    def result(self, task: Task) -> Result:
        return Result(
            x=self.point.x,
            chart=self.point.chart,
            grad_norm=self.point.grad_norm,
            steps=self.steps,
            status=self.status,
            cost_limit=cost_limit(task.problem, self.point),
            scales=Scales.of(self.point, task.problem.eps),
            history=self.history,
            multipliers=task.method._multipliers(self.method),
            has_jumped=None if task.problem.box is None else jnp.asarray(False),
        )


def start(task: Task) -> State:
    """The state whose proposal is the start itself."""
    # Only the types matter here, since the first iteration starts the method afresh.
    types = jax.eval_shape(lambda: task.method._start(task.problem.before_start()))
    method = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), types)
    task = task.posed(method)
    point = task.problem.before_start()
    history = None
    if task.history:
        blank = jnp.full(task.stopping.max_steps, jnp.nan, point.cost.dtype)
        unused = jnp.zeros(blank.shape, bool), jnp.zeros(blank.shape, jnp.int32)
        history = History(blank, blank, blank, blank, *unused)
    return State(
        point=point,
        proposal=Proposal.start_at(point),
        method=method,
        solver=task.solver._initial_memory(task.problem),
        finisher=Finisher.idle(task.stopping, point),
        restarts=Restarts.idle(point, task.problem.eps),
        steps=count(0),
        status=count(Status.RUNNING),
        history=history,
    )
