"""Which way the loop runs: by jaxlm's compiler, or through XLA alone or as a queue."""

import equinox as eqx
import jax

from .._transforms.compiled_lanes import in_lanes
from .._transforms.lanes import Batch, Loop
from .queue import run_queue
from .state import State, start
from .step import run, step
from .task import Result, Task


def solve(task: Task) -> Result:
    arrays, static = eqx.partition(task, eqx.is_array)

    @jax.jit  # All ways then share one trace of the step.
    def turn(arrays: Task, state: State) -> State:
        return step(eqx.combine(arrays, static), state)

    def alone(arrays: Task) -> Result:
        task = eqx.combine(arrays, static)
        return run(task, lambda state: turn(arrays, state), start(task)).result(task)

    def many(batch: Batch, width: int) -> Result:
        return run_queue(batch, width, static, turn)

    loop = Loop(
        start=lambda arrays: start(eqx.combine(arrays, static)),
        step=turn,
        running=lambda _, state: state.running,
        result=lambda _, state: state.result(static),
    )
    return in_lanes("The solve", loop, alone, many, arrays, task.lanes)
