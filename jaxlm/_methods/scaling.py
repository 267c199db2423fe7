"""The scaling D of the default method."""

from typing import NamedTuple

import jax.numpy as jnp

from .._problem.problem import Point, Problem
from .._util.arrays import Count, Flag, Vector, count, divide, root
from .method import Trial

_MEMORY = 50  # steps after which old column norms are forgotten
_EASY_STEPS = 8
_RELATIVE_WEIGHT, _RELATIVE_LIMIT = 0.3, 1e4
_COLLAPSE, _MOST_VETOES = 1e-3, 6
# The safeguards look at the extreme unknown, which in a large problem says little of the rest.
MOST_SAFEGUARDED_UNKNOWNS = 64


class Scaling(NamedTuple):
    """Moré's running maximum of the column norms, with two safeguards for small problems.

    Column norms alone let an unknown with a weak column take huge steps, to where its column is
    weaker still and it never returns.
    """

    norms: Vector
    steps: Count
    troubled: Flag  # whether the solve has had a rejection, or is taking long
    refusals: Count

    @classmethod
    def at(cls, point: Point) -> "Scaling":
        return cls(point.restrict(point.column_norms), count(0), jnp.asarray(False), count(0))

    def diagonal(self, problem: Problem, point: Point) -> Vector:
        """D. In trouble, equal relative changes of the unknowns come to cost about the same."""
        norms, size = problem.residual.level(self.norms), jnp.abs(point.x)
        if size.size <= MOST_SAFEGUARDED_UNKNOWNS:
            relative = divide(_RELATIVE_WEIGHT * jnp.max(norms * size), size)
            norms = jnp.where(
                self.troubled, jnp.clip(relative, norms, _RELATIVE_LIMIT * norms), norms
            )
        return jnp.where(norms > 0, norms, 1)

    def loses_an_unknown(self, point: Point, candidate: Point) -> Flag | bool:
        """Whether a column shrinks far faster than the residual. A few refusals, and it may."""
        if point.x.size > MOST_SAFEGUARDED_UNKNOWNS:
            return False
        shrinkage = root(jnp.minimum(divide(candidate.cost, point.cost), 1))
        lost = candidate.column_norms < _COLLAPSE * shrinkage * point.restrict(point.column_norms)
        return jnp.any(lost) & (self.refusals < _MOST_VETOES)

    def update(self, trial: Trial) -> "Scaling":
        steps, after = self.steps + 1, trial.after
        remembered = jnp.where(steps % _MEMORY == 0, 0, self.norms)
        return Scaling(
            norms=jnp.maximum(remembered, after.restrict(after.column_norms)),
            steps=steps,
            troubled=self.troubled | ~trial.accepted | (steps >= _EASY_STEPS),
            refusals=self.refusals + count(jnp.isneginf(trial.gain_ratio)),
        )
