"""The scaling D of the default method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._problem.problem import Point, Problem
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, select, sqrt
from .proposal import Trial

_MEMORY = 50  # steps after which old column norms are forgotten
_EASY_STEPS = 8
_FIRST_WEIGHT, _RELATIVE_WEIGHT, _RELATIVE_LIMIT, _LATE_LIMIT = 0.1, 0.3, 1e4, 100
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


def _with_hidden_curvature(norms: Vector, trial: Trial, is_crawling: Flag) -> Vector:
    """The norms, with that of the unknown which spoilt the step raised to its secant curvature.

    At the top of a narrow peak the centre's column vanishes, but the cost still bends sharply.
    The damping that tames this one unknown would bring all the others to a crawl.
    """
    there, here = trial.candidate, trial.before
    step, change = lax.stop_gradient((there.x - here.x, there.gradient - here.gradient))
    bends, secants = change * step, lax.sqrt(change / step)
    is_worst = is_crawling & (bends == jnp.max(bends)) & (secants < jnp.inf)
    return lax.select(is_worst, lax.max(norms, secants), norms)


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
                is_late = self.steps > _MEMORY
                # The other unknowns must not follow a norm that `_with_hidden_curvature` raised.
                reference = select(is_late, jnp.minimum(norms, point.column_norms), norms)
                # Nor may a long solve go on holding back an unknown that has to pass through zero.
                limit = jnp.where(is_late, _LATE_LIMIT, _RELATIVE_LIMIT).astype(size.dtype)
                norms = jnp.maximum(norms, toward_relative(reference, size, weight, limit))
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
        steps, after, is_rejected = self.steps + 1, trial.after, ~trial.accepted
        remembered = jnp.where(steps % _MEMORY == 0, 0, self.norms)
        if remembered.size <= MOST_SAFEGUARDED_UNKNOWNS:
            is_crawling = is_rejected & (steps > _MEMORY) & (trial.proposal.damping > 1)
            remembered = _with_hidden_curvature(remembered, trial, is_crawling)
        return Scaling(
            norms=jnp.maximum(remembered, after.restrict(after.column_norms)),
            steps=steps,
            safeguarded=self.safeguarded | is_rejected | (steps >= _EASY_STEPS),
            vetoes=self.vetoes + count(jnp.isneginf(trial.gain_ratio)),
        )
