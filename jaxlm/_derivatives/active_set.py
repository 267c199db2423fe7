"""What the bounds and the held unknowns mean for a derivative."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from .._problem.constraints import Rows
from .._problem.problem import Problem
from .._transforms.compiled_lanes import where_needed
from .._transforms.ways import Lanes
from .._util.arrays import Flag, Mask, Vector, generic_vector, without_gradient
from .hessian import Hessian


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


def shift_off_bounds(on_bounds: Hessian, lanes: Lanes) -> Vector:
    """From the solution to where it is linearised, given the Hessian at the solution itself.

    That is a rounding error inside the bounds, as in the loop. But an amplitude on a bound of zero
    leaves the shape that it multiplies undetermined, and a tiny amplitude would give that shape a
    huge derivative. Such a solution is linearised where it is, unless a slope is infinite there.
    """
    on_bounds = without_gradient(on_bounds)
    shift = on_bounds.problem.inside(on_bounds.x) - on_bounds.x
    name, is_moved = "The check of the bounds", jnp.any(shift != 0)
    stays = where_needed(name, is_moved, _is_flat_and_smooth, on_bounds, jnp.asarray(False), lanes)
    return jnp.where(stays, 0, shift)


def _is_flat_and_smooth(hessian: Hessian) -> Flag:
    """Whether some free unknown has no effect on the cost, and the Hessian is finite."""
    whole, probe = dataclasses.replace(hessian, free=None), generic_vector(hessian.x, 1)
    of_cost = dataclasses.replace(whole, multipliers=None).apply(hessian.restrict(probe))
    of_all = of_cost if hessian.multipliers is None else whole.apply(probe)
    is_flat = (of_cost == 0) & (hessian.free is None or hessian.free)
    return jnp.any(is_flat) & jnp.all(jnp.isfinite(of_all))
