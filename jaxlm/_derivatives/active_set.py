"""The unknowns that do not follow a change of the inputs: those held, and those with no effect."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._loop.task import Result
from .._problem.constraints import Rows
from .._problem.matrix_free import MatrixFree
from .._problem.problem import Problem
from .._solution import has_valid_input
from .._transforms.compiled_lanes import where_needed
from .._transforms.dispatcher import LanePolicy
from .._util.arrays import Count, Mask, Vector, count, divide, restrict, without_gradient

# A probe should change the residual by so many roundings, and is unfelt below the second number.
_PROBE, _UNFELT = 1024, 32
# Beyond so many unknowns in doubt, some share a probe. They are then lost only if all of them are.
_MOST_PROBES = 16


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


def lost_unknowns(problem: Problem, result: Result, lanes: LanePolicy) -> Mask:
    """Those whose effect is lost in rounding, as a rate's is on a plateau or with no amplitude.

    Their columns are tiny but not zero, and would give them huge derivatives. A change of units
    could make any column so, and only a probe shows that the slope leads nowhere.
    """
    if problem.has_unit_prior:
        return jnp.zeros(result.x.shape, bool)
    problem, result = without_gradient((problem, result))
    norms, rounding = result.scales.column_norms, result.scales.rounding
    if isinstance(problem.lineariser, MatrixFree):  # The loop's estimates may be several steps old.
        norms = problem.evaluate(result.x).column_norms
    moves = restrict(divide(_PROBE * rounding, norms), problem.movable)
    is_in_doubt = moves > jnp.maximum(jnp.abs(result.x), jnp.abs(problem.start))
    inputs = problem, result, jnp.where(is_in_doubt, moves, 0)
    name, needed = (
        "The search for lost unknowns",
        jnp.any(is_in_doubt) & has_valid_input(result.status),
    )
    return where_needed(
        name, needed, lambda a: _probed(*a), inputs, jnp.zeros_like(is_in_doubt), lanes
    )


def _probed(problem: Problem, result: Result, moves: Vector) -> Mask:
    """The unknowns that can make their move, one way or the other, and change nothing."""
    x, ranks = problem.inside(result.x), jnp.cumsum(moves > 0, dtype=jnp.int32)
    groups = jnp.where(moves > 0, (ranks - 1) % _MOST_PROBES, -1)

    def values_at(x: Vector) -> tuple[list[Array], Rows | None]:
        residual = problem.residual.pieces(x)
        if problem.constraints is None or result.multipliers is None:
            return residual, None
        return residual, problem.constraints.gaps(x, result.multipliers)

    residual, gaps = values_at(x)

    def probe(last: tuple[Count, Mask]) -> tuple[Count, Mask]:
        iteration, is_lost = last
        is_moved = groups == iteration // 2
        there = values_at(x + jnp.where(is_moved, jnp.where(iteration % 2 == 0, moves, -moves), 0))
        changes = [jnp.sum((new - old) ** 2) for new, old in zip(there[0], residual, strict=True)]
        is_unfelt = jnp.sqrt(sum(changes)) <= _UNFELT * result.scales.rounding
        is_unfelt &= gaps is None or jnp.all(there[1] == gaps)
        return iteration + 1, is_lost | (is_moved & is_unfelt)

    iterations = 2 * jnp.minimum(ranks[-1], _MOST_PROBES)
    return lax.while_loop(lambda last: last[0] < iterations, probe, (count(0), moves < 0))[1]
