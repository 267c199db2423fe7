"""Which way the loop runs: alone, or under `vmap` as a queue."""

import equinox as eqx

from .._transforms.lanes import Batch, with_batch_rule
from .queue import run_queue
from .state import start
from .step import run
from .task import Result, Task


def solve(task: Task) -> Result:
    arrays, static = eqx.partition(task, eqx.is_array)

    def alone(arrays: Task) -> Result:
        task = eqx.combine(arrays, static)
        return run(task, start(task)).result

    def many(batch: Batch) -> Result:
        return run_queue(batch, static)

    return with_batch_rule(alone, many, arrays)
