"""Which way the loop runs: by jaxlm's compiler, or through XLA alone or as a queue."""

import equinox as eqx
import jax
from jaxtyping import Array

from .._transforms.compiled_lanes import in_lanes
from .._transforms.hoisting import with_invariants_hoisted
from .._transforms.lanes import Batch, Loop
from .._transforms.memory import map_in_pieces
from .queue import run_queue
from .state import State, start
from .step import run, step
from .task import Result, Task


def solve(task: Task) -> Result:
    return with_invariants_hoisted(_solve, task, task.lanes)


def _solve(task: Task) -> Result:
    arrays, static = eqx.partition(task, eqx.is_array)

    @jax.jit  # All targets then share one trace of the step.
    def iteration(arrays: Task, state: State) -> State:
        return step(eqx.combine(arrays, static), state)

    def checked(arrays: Task, result: Result) -> Result:
        return result.checked_on_bounds(eqx.combine(arrays, static).problem)

    def alone(arrays: Task) -> Result:
        task = eqx.combine(arrays, static)
        return checked(
            arrays, run(task, lambda state: iteration(arrays, state), start(task)).result(task)
        )

    def many(batch: Batch, width: int) -> Result:
        results = run_queue(batch, width, static, iteration)
        if static.problem.box is None:
            return results

        def check(lanes: Array) -> Result:
            return batch.map(checked, lanes, jax.tree.map(lambda leaf: leaf[lanes], results))

        return results._replace(has_jumped=map_in_pieces(check, batch.size, width).has_jumped)

    loop = Loop(
        start=lambda arrays: start(eqx.combine(arrays, static)),
        step=iteration,
        running=lambda _, state: state.running,
        result=lambda arrays, state: checked(arrays, state.result(static)),
    )
    return in_lanes("The solve", loop, alone, many, arrays, task.lanes)
