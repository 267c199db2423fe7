"""While loops: one that seldom waits for the host, and one that reverse mode can pass through."""

import math
from collections.abc import Callable
from functools import partial

import jax
from jax import lax

from .._backend import ITERATIONS_PER_WAIT, by_platform
from .._util.arrays import Count, Flag, Tree, select
from .lanes import any_lane


def grouped_while_loop(
    running: Callable[[Tree], Flag], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop` for a body so quick that an accelerator should not wait for each run.

    There the iterations come in groups, and those past the end change nothing.
    """
    body = jax.jit(body)  # Both forms then share one trace.

    def guarded(_: Count, state: Tree) -> Tree:
        return select(running(state), body(state), state)

    in_groups = partial(lax.fori_loop, 0, ITERATIONS_PER_WAIT, guarded)
    return by_platform(*(partial(lax.while_loop, running, f) for f in (body, in_groups)), state)


def while_loop(
    running: Callable[[Tree], Flag],
    body: Callable[[Tree], Tree],
    state: Tree,
    *,
    limit: int,
    reversible: bool,
) -> Tree:
    """`lax.while_loop`, for a loop that ends by itself within `limit` iterations.

    The reversible form is two nested checkpointed scans, so a gradient stores about
    2 sqrt(limit) states and runs the loop three times.
    """
    if not reversible:
        return lax.while_loop(running, body, state)
    length = math.isqrt(max(limit - 1, 0)) + 1

    def repeat(action: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
        # The checkpoint is outside the branch, or the scan would save constants once an iteration.
        @jax.checkpoint
        def iteration(state: Tree, _: None) -> tuple[Tree, None]:
            return lax.cond(any_lane(running(state)), action, lambda same: same, state), None

        return lambda state: lax.scan(iteration, state, length=length)[0]

    return repeat(repeat(lambda state: select(running(state), body(state), state)))(state)
