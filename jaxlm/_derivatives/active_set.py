"""What the bounds and the held unknowns mean for a derivative."""

from collections.abc import Callable

import jax.numpy as jnp

from .._problem.constraints import Rows
from .._problem.problem import Problem
from .._util.arrays import Mask, Vector, without_gradient


def active_set(
    problem: Problem, x: Vector, multipliers: Rows | None
) -> tuple[Mask | None, Callable[[Problem], Vector]]:
    """Which unknowns are free, and x as a function of the bounds and starts that hold the rest."""
    free, held = problem.movable, None
    if problem.box is not None:
        frozen, box, at, forces = without_gradient((problem, problem.box, x, multipliers))
        held = box.holds(at, frozen.lagrangian_gradient(frozen.inside(at), forces))
        unheld = ~(held[0] | held[1])
        free = unheld if free is None else free & unheld

    def place(changed: Problem) -> Vector:
        placed = x
        if changed.box is not None and held is not None:
            placed = jnp.where(held[0], changed.box.lower, jnp.where(held[1], changed.box.upper, x))
        if changed.movable is not None:
            placed = jnp.where(changed.movable, placed, changed.start)
        return placed

    return free, place
