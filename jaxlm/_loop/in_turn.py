"""The loop under `vmap` on a CPU: one small problem after another, in one kernel.

The review needs LAPACK, which a kernel cannot call. So the kernel returns when a problem asks for
a review, and is entered again after it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._transforms.lanes import Batch, allocate, store
from .._transforms.target import one_kernel
from .._util.arrays import Count, Flag, count, select
from .review import reviewed
from .state import State, start
from .step import run_until_review
from .task import Result, Task

# XLA copies whatever a kernel updates, so each entry fills only a window of this many results.
_WINDOW = 256


class _Place(NamedTuple):
    number: Count  # of the problem in hand
    state: State
    results: Result


def run_in_turn(batch: Batch, task_of: Callable[[Task], Task]) -> Result:
    window = min(_WINDOW, batch.size)

    def task(number: Count) -> Task:
        return task_of(batch.take(number))

    def until_review(first: Count, number: Count, state: State) -> _Place:
        """Its results are those of the window that starts at problem `first`."""

        def goes_on(place: _Place) -> Flag:
            return (place.number < first + window) & ~place.state.request.is_pending

        def solve_one(place: _Place) -> _Place:
            state = run_until_review(task(place.number), place.state)
            results = store(place.results, place.number - first, state.result)
            number = place.number + count(~state.running)
            state = lax.cond(state.running, lambda: state, lambda: start(task(number)))
            return _Place(number=number, state=state, results=results)

        place = _Place(number=number, state=state, results=allocate(window, state.result))
        return lax.while_loop(goes_on, solve_one, place)

    def stage(place: _Place) -> _Place:
        first = jnp.minimum(place.number, batch.size - window)
        state = reviewed(task(place.number), place.state)
        end = one_kernel(until_review, first, place.number, state)
        # Later windows overwrite the part of this one that was not reached.
        is_new = first + jnp.arange(window, dtype=first.dtype) >= place.number

        def merge(whole: Array, part: Array) -> Array:
            part = select(is_new, part, lax.dynamic_slice_in_dim(whole, first, window))
            return lax.dynamic_update_slice_in_dim(whole, part, first, 0)

        return end._replace(results=jax.tree.map(merge, place.results, end.results))

    state = start(task(count(0)))
    place = _Place(number=count(0), state=state, results=allocate(batch.size, state.result))
    return lax.while_loop(lambda place: place.number < batch.size, stage, place).results
