"""The signs that a zero gradient may be a saddle, a maximum or a plateau."""

from typing import NamedTuple

import jax.numpy as jnp

from .._problem.problem import Point, Problem
from .._util.arrays import Flag, Mask, Vector, divide
from .stopping import Stopping

# An unknown is on a plateau if its effect on the residual is below this many roundings.
_PLATEAU = 8


class Degeneracy(NamedTuple):
    is_inert: Mask  # the unknowns that have no effect, or that the gradient has never moved
    is_symmetric: Flag  # whether the start had a symmetry, which no step can break
    is_singular: Flag  # whether J leaves some direction open
    is_infeasible: Flag  # whether the constraints' slopes vanish, or cancel, while they are broken

    @classmethod
    def at(
        cls,
        stopping: Stopping,
        problem: Problem,
        point: Point,
        is_singular: Flag,
        is_infeasible: Flag,
    ) -> "Degeneracy":
        sizes = sizes_of(problem, point)
        is_inert = point.column_norms * sizes <= _PLATEAU * point.rounding
        is_inert |= (point.x == problem.start) & (point.gradient == 0)
        if problem.movable is not None:
            is_inert &= problem.movable
        if stopping.is_dense:
            return cls(is_inert, _has_ties(problem, point, sizes), is_singular, is_infeasible)
        return cls(is_inert, _has_tied_neighbours(problem, point), is_singular, is_infeasible)

    @property
    def is_general(self) -> Flag:
        """Whether the doubt may concern any unknown."""
        return self.is_symmetric | self.is_singular | self.is_infeasible

    @property
    def is_present(self) -> Flag:
        return self.is_general | jnp.any(self.is_inert)


def sizes_of(problem: Problem, point: Point) -> Vector:
    """`Problem.extent`, except that an unknown does not grow without limit as its effect fades."""
    needed = jnp.minimum(divide(point.rounding, problem.eps * point.column_norms, 1), 1)
    started = jnp.where(problem.start == 0, needed, jnp.abs(problem.start))
    return jnp.maximum(jnp.abs(point.x), started)


def _has_ties(problem: Problem, point: Point, sizes: Vector) -> Flag:
    """Whether free unknowns that started at one magnitude, or at zero, have stayed so."""
    start, x = jnp.abs(problem.start), jnp.abs(point.x)
    tolerance = point.restrict(problem.tolerances.tie * sizes)
    is_near = jnp.abs(x[:, None] - x[None]) < jnp.minimum(tolerance[:, None], tolerance[None])
    is_tied = is_near & (start[:, None] == start[None])
    return jnp.any(jnp.triu(is_tied, 1)) | jnp.any((start == 0) & (x < tolerance))


def _has_tied_neighbours(problem: Problem, point: Point) -> Flag:
    """A large problem has too many pairs. But the biases of equal units stand side by side."""
    x, start = point.restrict(point.x), problem.start
    return jnp.any((x[1:] == x[:-1]) & (start[1:] == start[:-1]) & (x[1:] != 0))
