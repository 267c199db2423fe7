"""The scaling D of the default method."""

from typing import NamedTuple

import jax.numpy as jnp

from .._problem.problem import Point, Problem
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, sqrt
from .proposal import Trial

_MEMORY = 50  # steps after which old column norms are forgotten
_EASY_STEPS = 8
_FIRST_WEIGHT, _RELATIVE_WEIGHT, _RELATIVE_LIMIT, _LATE_LIMIT = 0.1, 0.3, 1e4, 300
_COLLAPSE, _MOST_VETOES = 1e-3, 6
# The safeguards react to the most extreme unknown. In a large problem some unknown is always
# extreme, and they would hold back all the others.
MOST_SAFEGUARDED_UNKNOWNS = 64


def toward_relative(
    norms: Vector, sizes: Vector, weight: Scalar | float, limit: Scalar | float = _RELATIVE_LIMIT
) -> Vector:
    """The norms, raised so that equal relative changes of the unknowns are damped about equally."""
    relative = divide(weight * jnp.max(norms * sizes), sizes)
    return jnp.clip(relative, norms, limit * norms)


class Scaling(NamedTuple):
    """Moré's running maximum of the column norms, with safeguards for small problems.

    Column norms alone let an unknown with a weak column take huge steps, to where its column is
    weaker still and it never returns.
    """

    norms: Vector
    steps: Count
    safeguarded: Flag  # whether the solve has had a rejection, or is taking long
    vetoes: Count

    @classmethod
    def at(cls, point: Point) -> "Scaling":
        return cls(
            norms=point.restrict(point.column_norms),
            steps=count(0),
            safeguarded=jnp.asarray(False),
            vetoes=count(0),
        )

    def diagonal(self, problem: Problem, point: Point) -> Vector:
        """D. In a small problem, no unknown may change by a far larger part than the others."""
        norms, size = problem.residual.equalise_scales(self.norms), jnp.abs(point.x)
        if size.size <= MOST_SAFEGUARDED_UNKNOWNS:
            weight = jnp.where(self.safeguarded, _RELATIVE_WEIGHT, _FIRST_WEIGHT).astype(size.dtype)
            # A curved constraint keeps the damping high, which would then trap an unknown at zero.
            if problem.constraints is None:
                # A long solve must not go on holding back an unknown that has to pass through zero.
                limit = jnp.where(self.steps > _MEMORY, _LATE_LIMIT, _RELATIVE_LIMIT)
                norms = toward_relative(norms, size, weight, limit.astype(size.dtype))
            elif not problem.constraints.are_linear:
                # A broken one bends the cost even along an unknown in which it has no slope.
                bend = jnp.minimum(
                    divide(point.residual_norm, problem.extent(point)), _RELATIVE_LIMIT * norms
                )
                norms = jnp.where(
                    self.safeguarded, jnp.maximum(norms, _RELATIVE_WEIGHT * bend), norms
                )
            # An unknown that has no effect yet could take a boundless step, unnoticed.
            extent = problem.extent(point)
            is_inert = self.norms * extent < point.rounding
            norms = jnp.where(is_inert, divide(point.residual_norm, extent), norms)
        return jnp.where(norms > 0, norms, 1)

    def column_collapses(self, point: Point, candidate: Point) -> Flag | bool:
        """Whether to veto a step that shrinks a column far faster than the residual.

        After a few vetoes such a step is allowed, since the minimum may really lie that way.
        """
        if point.x.size > MOST_SAFEGUARDED_UNKNOWNS:
            return False
        shrinkage = sqrt(jnp.minimum(divide(candidate.cost, point.cost), 1))
        lost = candidate.column_norms < _COLLAPSE * shrinkage * point.restrict(point.column_norms)
        return jnp.any(lost) & (self.vetoes < _MOST_VETOES)

    def update(self, trial: Trial) -> "Scaling":
        steps, after = self.steps + 1, trial.after
        remembered = jnp.where(steps % _MEMORY == 0, 0, self.norms)
        return Scaling(
            norms=jnp.maximum(remembered, after.restrict(after.column_norms)),
            steps=steps,
            safeguarded=self.safeguarded | ~trial.accepted | (steps >= _EASY_STEPS),
            vetoes=self.vetoes + count(jnp.isneginf(trial.gain_ratio)),
        )
