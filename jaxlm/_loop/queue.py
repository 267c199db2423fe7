"""The loop under `vmap`: a chunk of lanes, each of which takes a new problem when it finishes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._backend import lanes_that_fit
from .._problem.dense import Dense, Gram
from .._problem.problem import Problem
from .._transforms.lanes import Batch, with_batch_rule
from .._util.arrays import Count, count, select
from . import step as _loop
from .progress import Progress

_STRAGGLERS = 4
# A second loop doubles the compilation, which a small batch does not repay.
_LEAST_FOR_STRAGGLERS = 2048


def default_width(problem: Problem) -> int:
    n, m = problem.start.size, sum(problem.residual.sizes)
    numbers = (m + n) * (n + 1 if isinstance(problem.lineariser, Dense) else 16)
    return lanes_that_fit(numbers * problem.start.dtype.itemsize)


def solve(task: _loop.Task, width: int) -> _loop.Result:
    """Run the loop, or under `vmap` the queue."""
    arrays, static = eqx.partition(task, eqx.is_array)

    def in_batch(arrays: Any) -> _loop.Task:
        task = eqx.combine(arrays, static)
        if not isinstance(task.problem.lineariser, Gram):
            return task
        problem = dataclasses.replace(task.problem, lineariser=Gram(in_batch=True))
        return dataclasses.replace(task, problem=problem)

    return with_batch_rule(
        lambda arrays: _loop.run(eqx.combine(arrays, static)),
        lambda batch: _drain(batch, in_batch, min(width, batch.size), task.progress is not None),
        arrays,
    )


class _Queue(NamedTuple):
    states: _loop.State
    problems: Int[Array, " width"]  # the problem in each lane; past the end once none is left
    fresh: Bool[Array, " width"]
    finished: Count
    results: _loop.Result


def _drain(batch: Batch, task_of: Callable[[Any], _loop.Task], width: int, show: bool) -> Any:
    progress = Progress("problem", batch.size) if show else None

    def advance(inputs: Any, state: _loop.State, fresh: Array) -> _loop.State:
        task = task_of(inputs)
        return _loop.step(task, select(fresh, _loop.start(task), state))

    def turn(queue: _Queue) -> _Queue:
        lanes = jnp.minimum(queue.problems, batch.size - 1)
        states = batch.map(advance, lanes, queue.states, queue.fresh)
        idle = queue.problems >= batch.size
        done = ~states.running & ~idle
        # Every lane writes on every turn, which is cheaper than picking out the finished ones.
        results = jax.tree.map(
            lambda whole, part: whole.at[queue.problems].set(
                part, mode="drop", wrap_negative_indices=False
            ),
            queue.results,
            jax.vmap(lambda state: state.result)(states),
        )
        tally = queue.finished + jnp.cumsum(done, dtype=jnp.int32)
        if progress is not None:
            progress.report(tally[-1], tally[-1] == batch.size)
        problems = jnp.where(done, width - 1 + tally, queue.problems)
        return _Queue(states, problems, done | idle, tally[-1], results)

    def until(remaining: int, queue: _Queue) -> _Queue:
        return lax.while_loop(lambda queue: queue.finished < batch.size - remaining, turn, queue)

    lanes = jnp.arange(width, dtype=jnp.int32)
    states = batch.map(lambda inputs: _loop.start(task_of(inputs)), lanes)
    results = batch.allocate(jax.vmap(lambda state: state.result)(states))
    queue = _Queue(states, lanes, jnp.ones(width, bool), count(0), results)
    if width >= 8 * _STRAGGLERS and batch.size >= _LEAST_FOR_STRAGGLERS:
        # One slow problem would otherwise keep the whole chunk turning.
        queue = until(_STRAGGLERS, queue)
        busy = jnp.argsort(queue.problems)[:_STRAGGLERS]
        states, problems, fresh = jax.tree.map(lambda leaf: leaf[busy], queue[:3])
        queue = queue._replace(states=states, problems=problems, fresh=fresh)
    return until(0, queue).results
