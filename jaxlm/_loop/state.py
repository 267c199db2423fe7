"""What the loop carries from one step to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._methods.method import Proposal
from .._problem.manifold import Chart
from .._problem.problem import Point
from .._solution import History, Status
from .._util.arrays import Count, Flag, Scalar, count
from .search import Search
from .stopping import StoppingState, is_running, unless_column_is_lost
from .task import Result, Task


class Request(NamedTuple):
    """What is asked of the review."""

    is_pending: Flag
    test: Flag  # whether the point has converged
    step: Flag  # the method's own step, but accurate


class State(NamedTuple):
    point: Point
    proposal: Proposal
    chart: Chart | None  # in which to read the proposal
    method_memory: PyTree[Array]
    solver_memory: PyTree[Array]
    tests: StoppingState
    request: Request
    is_last: Flag | None  # whether the review found so little left that the proposal ends the solve
    search: Search
    shrinkage: Scalar  # see `extrapolation`
    uphill_steps: Count  # see `watchdog`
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
            status=unless_column_is_lost(self.status, self.point),
            history=self.history,
        )


def start(task: Task) -> State:
    point = task.problem.before_start()
    zero, false = jnp.zeros_like(point.cost), jnp.asarray(False)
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
        chart=point.chart,
        method_memory=jax.tree.map(
            lambda a: jnp.asarray(a, jnp.result_type(a)), task.method._init(point)
        ),
        solver_memory=task.solver._initial_memory(task.problem),
        tests=StoppingState.blank(task.stopping, point.x),
        search=Search.idle(zero),
        request=Request(is_pending=false, test=false, step=false),
        is_last=None if task.stopping.negligible is None else false,
        shrinkage=zero,
        uphill_steps=count(0),
        steps=count(-1),
        status=count(Status.RUNNING),
        history=history,
    )
