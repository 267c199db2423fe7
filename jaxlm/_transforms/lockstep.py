"""A batch through XLA on an accelerator: its problems step together, and fewer as they finish."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._util.arrays import Flag, select
from .lanes import Batch, Loop
from .memory import even_width, map_in_pieces

# Each width is compiled, so they are far apart.
_NARROWING = 8
# With fewer bytes than this in its problems, an iteration takes the time of its launches at any
# width.
_LEAST_NARROWED_BYTES = 2**20


def narrowing(size: int, widest: int, bytes_each: int) -> list[int]:
    """The widths through which a batch passes."""
    widths = [even_width(size, widest)]
    if jax.export.is_symbolic_dim(size):
        return widths
    while widths[-1] > 1 and widths[-1] * bytes_each > _LEAST_NARROWED_BYTES:
        widths.append(math.ceil(widths[-1] / _NARROWING))
    return widths


def run_in_lockstep(loop: Loop, batch: Batch, widths: list[int]) -> Any:
    """The loop's results. Its step must keep a finished state."""

    def until_few_run(lanes: Batch, state: Any, few: int) -> Any:
        def are_many(state: Any) -> Flag:
            return jnp.sum(lanes.map_all(loop.running, state), dtype=jnp.int32) > few

        return lax.while_loop(are_many, functools.partial(lanes.map_all, loop.step), state)

    def advance_some(lanes: Batch, state: Any, width: int, few: int) -> Any:
        chosen = jnp.argsort(~lanes.map_all(loop.running, state))[:width]
        theirs = until_few_run(lanes.some(chosen), jax.tree.map(lambda a: a[chosen], state), few)
        return jax.tree.map(lambda a, b: a.at[chosen].set(b, unique_indices=True), state, theirs)

    def of_piece(problems: Array) -> Any:
        lanes, stages = batch.some(problems), list(itertools.pairwise([*widths, 0]))
        state = until_few_run(lanes, lanes.map_all(loop.start), stages[0][1])
        for width, few in stages[1:]:
            state = advance_some(lanes, state, width, few)
        return lanes.map_all(loop.result, state)

    return map_in_pieces(of_piece, batch.size, widths[0])


def resting_when_finished(loop: Loop) -> Loop:
    """The loop with a step that keeps a finished state.

    Its last step may have taken rare branches or a long CG, for which all lanes would wait at every
    iteration. So it takes its first step instead, and drops the result.
    """

    @jax.jit  # All widths then share one trace.
    def step(inputs: Any, state: Any) -> Any:
        is_running = loop.running(inputs, state)
        following = loop.step(inputs, select(is_running, state, loop.start(inputs)))
        return select(is_running, following, state)

    return loop._replace(step=step)
