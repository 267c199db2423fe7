"""A batch on an accelerator: its problems step together, and fewer of them as they finish."""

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
# With fewer bytes than this in its problems, a turn takes the time of its launches at any width.
_LEAST_NARROWED_BYTES = 2**20


def narrowing(size: int, widest: int, bytes_each: int) -> list[int]:
    """The widths through which a batch passes."""
    widths = [even_width(size, widest)]
    if jax.export.is_symbolic_dim(size):
        return widths
    while widths[-1] > 1 and widths[-1] * bytes_each > _LEAST_NARROWED_BYTES:
        widths.append(math.ceil(widths[-1] / _NARROWING))
    return widths


def run_in_lockstep(
    loop: Loop, batch: Batch, widths: list[int], axis: int = 0, opening: Loop | None = None
) -> Any:
    """The loop's results. Its step must keep a finished state, which has the batch on `axis`.

    An `opening` takes its place at the first width. Its result is the loop's state.
    """
    first = opening or loop._replace(result=lambda _, state: state)

    def each(function: Any, lanes: Batch, state: Any) -> Any:
        return lanes.map_all(function, state, in_axis=axis, out_axis=axis)

    def running(loop: Loop, lanes: Batch, state: Any) -> Array:
        return lanes.map_all(loop.running, state, in_axis=axis)

    def until_few_run(loop: Loop, lanes: Batch, state: Any, few: int, body: Any = None) -> Any:
        def are_many(state: Any) -> Flag:
            return jnp.sum(running(loop, lanes, state), dtype=jnp.int32) > few

        return lax.while_loop(are_many, body or functools.partial(each, loop.step, lanes), state)

    def advance_some(lanes: Batch, width: int, few: int, state: Any) -> Any:
        chosen = jnp.argsort(~running(loop, lanes, state))[:width]
        place = (*[slice(None)] * axis, chosen)
        theirs = until_few_run(
            loop, lanes.some(chosen), jax.tree.map(lambda a: a[place], state), few
        )
        return jax.tree.map(lambda a, b: a.at[place].set(b, unique_indices=True), state, theirs)

    def of_piece(problems: Array) -> Any:
        lanes, stages = batch.some(problems), list(itertools.pairwise([*widths, 0]))
        state = until_few_run(first, lanes, lanes.map_all(first.start, out_axis=axis), stages[0][1])
        state = each(first.result, lanes, state)
        for width, few in stages[1:]:
            # An opening may leave more problems than fit, and they then take turns.
            body = functools.partial(advance_some, lanes, width, few)
            state = until_few_run(loop, lanes, state, few, body)
        return lanes.map_all(loop.result, state, in_axis=axis)

    return map_in_pieces(of_piece, batch.size, widths[0])


def resting_when_finished(loop: Loop) -> Loop:
    """The loop with a step that keeps a finished state.

    Its last step may have taken rare branches or a long CG, for which all lanes would wait at every
    turn. So it takes its first step instead, and drops the result.
    """

    @jax.jit  # All widths then share one trace.
    def step(inputs: Any, state: Any) -> Any:
        is_running = loop.running(inputs, state)
        following = loop.step(inputs, select(is_running, state, loop.start(inputs)))
        return select(is_running, following, state)

    return loop._replace(step=step)
