"""Which way the loop runs: alone or under `vmap`, and as one kernel or as many."""

import equinox as eqx
import jax

from .._transforms.lanes import Batch, allocate, with_batch_rule
from .._transforms.target import on_one_cpu, one_kernel
from .in_turn import run_in_turn
from .queue import run_queue
from .state import State, start
from .step import run, run_until_review
from .task import Result, Task


def solve(task: Task) -> Result:
    arrays, static = eqx.partition(task, eqx.is_array)

    def whole(arrays: Task) -> Task:
        return eqx.combine(arrays, static)

    def alone(arrays: Task) -> Result:
        return run(whole(arrays), start(whole(arrays))).result

    def alone_in_kernel(arrays: Task) -> Result:
        one = whole(arrays).for_kernel()
        return run(one, start(one), _in_one_kernel).result

    def in_lockstep(batch: Batch) -> Result:
        show = static.progress is not None
        return run_queue(batch, lambda a: whole(a).for_lockstep(), static.chunking, show)

    def in_turn(batch: Batch) -> Result:
        return run_in_turn(batch, lambda a: whole(a).for_kernel())

    if task.chunking.kernel is None:
        return with_batch_rule(alone, in_lockstep, arrays)
    like = jax.eval_shape(lambda: start(task).result)

    def many(batch: Batch) -> Result:
        likes = jax.eval_shape(lambda: allocate(batch.size, like))
        return on_one_cpu(in_turn, in_lockstep, batch, likes)

    return with_batch_rule(lambda a: on_one_cpu(alone_in_kernel, alone, a, like), many, arrays)


def _in_one_kernel(task: Task, state: State) -> State:
    return one_kernel(lambda state: run_until_review(task, state), state)
