"""Which way the loop runs: alone, or under `vmap` as a queue."""

import equinox as eqx
import jax

from .._transforms.lanes import Batch, with_batch_rule
from .queue import run_queue
from .state import State, start
from .step import run, step
from .task import Result, Task


def solve(task: Task) -> Result:
    arrays, static = eqx.partition(task, eqx.is_array)

    @jax.jit  # Both ways then share one trace of the step.
    def turn(arrays: Task, state: State) -> State:
        return step(eqx.combine(arrays, static), state)

    def alone(arrays: Task) -> Result:
        task = eqx.combine(arrays, static)
        return run(task, lambda state: turn(arrays, state), start(task)).result

    def many(batch: Batch) -> Result:
        return run_queue(batch, static, turn)

    return with_batch_rule(alone, many, arrays)
