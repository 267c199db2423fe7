"""A while loop that can be differentiated in reverse on request."""

import math
from collections.abc import Callable

import jax
from jax import lax

from .._util.arrays import Flag, Tree, select
from .lanes import any_lane


def while_loop(
    running: Callable[[Tree], Flag],
    body: Callable[[Tree], Tree],
    state: Tree,
    *,
    limit: int,
    reversible: bool,
) -> Tree:
    """`lax.while_loop`, for a loop that ends by itself within `limit` turns.

    The reversible form is two nested checkpointed scans, so a gradient stores about
    2 sqrt(limit) states and runs the loop three times.
    """
    if not reversible:
        return lax.while_loop(running, body, state)
    length = math.isqrt(max(limit - 1, 0)) + 1

    def repeat(action: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
        # The checkpoint is outside the branch, or the scan would save constants once a turn.
        @jax.checkpoint
        def turn(state: Tree, _: None) -> tuple[Tree, None]:
            return lax.cond(any_lane(running(state)), action, lambda same: same, state), None

        return lambda state: lax.scan(turn, state, length=length)[0]

    return repeat(repeat(lambda state: select(running(state), body(state), state)))(state)
