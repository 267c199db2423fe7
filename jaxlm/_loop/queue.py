"""The loop under `vmap`: a chunk of lanes, each of which takes a new problem when it finishes."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._transforms.lanes import Batch, allocate, put
from .._util.arrays import Count, count, select
from .progress import Progress
from .state import State, start
from .task import Result, Task


class _Queue(NamedTuple):
    states: State
    problems: Int[Array, " width"]  # the problem in each lane; past the end once none is left
    fresh: Bool[Array, " width"]
    finished: Count
    results: Result


def run_queue(
    batch: Batch, width: int, static: Task, step: Callable[[Task, State], State]
) -> Result:
    """The batch holds the tasks' arrays, which `step` takes, and `static` the rest."""
    width = jax.core.min_dim(width, batch.size)
    progress = None if static.progress is None else Progress("problem", batch.size)

    def advance(inputs: Task, state: State, fresh: Array) -> State:
        return step(inputs, select(fresh, start(eqx.combine(inputs, static)), state))

    def iteration(queue: _Queue) -> _Queue:
        lanes = jnp.minimum(queue.problems, batch.size - 1)
        states = batch.map(advance, lanes, queue.states, queue.fresh)
        idle = queue.problems >= batch.size
        done = ~states.running & ~idle
        # Every lane writes on every iteration, which is cheaper than picking out the finished ones.
        results = put(queue.results, queue.problems, jax.vmap(lambda s: s.result(static))(states))
        tally = queue.finished + jnp.cumsum(done, dtype=jnp.int32)
        if progress is not None:
            progress.report(tally[-1], tally[-1] == batch.size)
        # The first `width` problems went to the lanes at the start, and each that ends frees one.
        problems = jnp.where(done, width - 1 + tally, queue.problems)
        return _Queue(
            states=states, problems=problems, fresh=done | idle, finished=tally[-1], results=results
        )

    lanes = jnp.arange(width, dtype=jnp.int32)
    states = batch.map(lambda inputs: start(eqx.combine(inputs, static)), lanes)
    results = allocate(batch.size, jax.tree.map(lambda leaf: leaf[0], states).result(static))
    queue = _Queue(
        states=states,
        problems=lanes,
        fresh=jnp.ones(width, bool),
        finished=count(0),
        results=results,
    )
    return lax.while_loop(lambda queue: queue.finished < batch.size, iteration, queue).results
