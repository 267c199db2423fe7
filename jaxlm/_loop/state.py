"""What the loop carries from one turn to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._methods.method import Proposal
from .._problem.problem import Point
from .._solution import History, Status
from .._util.arrays import Count, Flag, count
from .finisher import Finisher
from .stopping import is_running
from .task import Result, Task


class State(NamedTuple):
    point: Point  # the best so far
    proposal: Proposal  # the next to try
    method: Any
    solver: Any
    finisher: Finisher
    steps: Count
    status: Count
    history: History | None

    @property
    def running(self) -> Flag:
        return is_running(self.status)

    @property
    def result(self) -> Result:
        return Result(
            x=self.point.x,
            chart=self.point.chart,
            grad_norm=self.point.grad_norm,
            steps=self.steps,
            status=self.status,
            history=self.history,
        )


def start(task: Task) -> State:
    """The state whose proposal is the start itself."""
    point = task.problem.before_start()
    history = None
    if task.history:
        blank = jnp.full(task.stopping.max_steps, jnp.nan, point.cost.dtype)
        unused = jnp.zeros(blank.shape, bool), jnp.zeros(blank.shape, jnp.int32)
        history = History(blank, blank, blank, blank, *unused)
    # Only the types matter here, since the first turn starts the method afresh.
    method = jax.tree.map(jnp.zeros_like, jax.eval_shape(task.method._init, point))
    return State(
        point=point,
        proposal=Proposal.start_at(point),
        method=jax.tree.map(lambda a: jnp.asarray(a, a.dtype), method),
        solver=task.solver._initial_memory(task.problem),
        finisher=Finisher.idle(task.stopping, point),
        steps=count(0),
        status=count(Status.RUNNING),
        history=history,
    )
