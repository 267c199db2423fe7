"""Which way the loop runs: alone or under `vmap`, and as one kernel or as many."""

from collections.abc import Callable

import equinox as eqx
import jax

from .._transforms.kernels import on_one_cpu, one_kernel
from .._transforms.lanes import Batch, allocate, with_batch_rule
from .in_turn import run_in_turn
from .queue import run_queue
from .state import State, start
from .step import run, run_until_review
from .task import Result, Task


def solve(task: Task) -> Result:
    arrays, static = eqx.partition(task, eqx.is_array)
    like = jax.eval_shape(lambda: start(task).result)

    def whole(arrays: Task) -> Task:
        return eqx.combine(arrays, static)

    def in_lockstep(batch: Batch) -> Result:
        show = static.progress is not None
        return run_queue(batch, lambda a: whole(a).for_lockstep(), static.chunking, show)

    def in_turn(batch: Batch) -> Result:
        return run_in_turn(batch, lambda a: whole(a).for_kernel())

    def many(batch: Batch) -> Result:
        if static.chunking.kernel is None:
            return in_lockstep(batch)
        return on_one_cpu(
            in_turn, in_lockstep, batch, jax.eval_shape(lambda: allocate(batch.size, like))
        )

    return with_batch_rule(lambda a: run_alone(whole(a)).result, many, arrays)


def run_alone(task: Task, paused: State | None = None, may_pause: bool = False) -> State:
    """Solve one problem, or go on with it. With `may_pause`, return if it needs a review."""
    state = start(task) if paused is None else paused

    def finish(task: Task, state: State, until_review: Callable[[Task, State], State]) -> State:
        return until_review(task, state) if may_pause else run(task, state, until_review)

    if task.chunking.kernel is None:
        return finish(task, state, run_until_review)
    arrays, static = eqx.partition(task, eqx.is_array)

    def fast(inputs: tuple[Task, State]) -> State:
        return finish(eqx.combine(inputs[0], static).for_kernel(), inputs[1], _in_one_kernel)

    def otherwise(inputs: tuple[Task, State]) -> State:
        return finish(eqx.combine(inputs[0], static), inputs[1], run_until_review)

    return on_one_cpu(fast, otherwise, (arrays, state), like=state)


def _in_one_kernel(task: Task, state: State) -> State:
    return one_kernel(lambda state: run_until_review(task, state), state)
