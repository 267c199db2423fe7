"""A round of the method of multipliers: its weights and shifts, and how the next one's are set."""

from typing import NamedTuple

import jax.numpy as jnp

from .._problem.constraints import RowMask, Rows
from .._problem.penalty import constraints_of, norms_without_penalties
from .._problem.problem import Point, Problem
from .._problem.tolerances import tolerances
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner, norm, restrict

# A weight starts at this many times the one that matches the residual's own curvature. It grows by
# the same factor after each round that leaves more than this part of the violation.
_GROWTH, _SLOW = 10, 0.01
# The penalties balance each other if the gradient could remove only this part of the violation.
_BALANCED = 0.1
# A round that leaves more than this part of the violation has made no progress.
LEAST_PROGRESS = 0.5
# Once the weights are at their usual limit, so many more rounds must make none before they pass it.
_PATIENCE = 2
# Weights that are this many times too heavy, as after a poor start, are set again.
_TOO_HEAVY = 30
# A sum of many terms has up to so many times the rounding of one.
_LONG_SUM = 30


class NaturalWeights(NamedTuple):
    """They free the method of the constraints' units. Zero means that there is no measure."""

    by_curvature: Rows  # The penalty bends the cost as much as the residual does.
    by_rounding: Rows  # The penalty has as much rounding as the residual.
    reach: Vector  # how far each unknown would move to change the residual by the size of its terms

    @classmethod
    def at(cls, problem: Problem, point: Point, weights: Rows) -> "NaturalWeights":
        x, constraints = problem.inside(point.x), constraints_of(problem)
        norms, residual_norm = norms_without_penalties(problem, point)
        movable = jnp.ones(x.shape, bool) if problem.movable is None else problem.movable
        by_curvature = divide(1, constraints.slopes(x, jnp.where(movable, divide(1, norms), 0)))
        # A constraint that can be met through an unknown with no curvature has none to match.
        is_unopposed = constraints.slopes(x, (movable & (norms == 0)).astype(x.dtype)) > 0
        size = norm(norms * x) + residual_norm
        by_rounding = divide(size, constraints.magnitudes(x, problem.extent(point)))
        if not constraints.are_linear:
            # Where a slope happens to vanish, it would ask for a weight that hides the residual.
            # The present weight may stay, or a residual that tends to zero would take it along.
            broken = jnp.abs(constraints.excess(constraints.function(x)))
            most = jnp.maximum(divide(_GROWTH * size, broken, jnp.inf), weights)
            by_curvature = jnp.minimum(by_curvature, most)
        by_curvature = jnp.where(is_unopposed & (by_rounding > 0), 0, by_curvature)
        return cls(by_curvature, by_rounding, divide(size, norms, jnp.inf))

    def least(self) -> Rows:
        return _GROWTH * jnp.where(self.by_curvature > 0, self.by_curvature, self.by_rounding)

    def most(self, strength: Scalar, eps: float) -> Rows:
        larger = jnp.maximum(self.by_curvature, self.by_rounding)
        beyond = strength / _GROWTH**_PATIENCE
        factor = jnp.maximum(jnp.minimum(strength, tolerances(eps).strength), beyond)
        return jnp.where(larger > 0, factor * larger, jnp.inf)


class Round(NamedTuple):
    number: Count  # Round zero has no weights, and only measures the problem's scales.
    weights: Rows
    shifts: Rows
    # The most that a weight may be, over its natural size. Just past its usual limit it has no
    # effect, and only counts the rounds that make no progress.
    strength: Scalar
    first_violation: Scalar

    @classmethod
    def zero(cls, size: int, like: Scalar) -> "Round":
        zero, zeros = jnp.zeros_like(like), jnp.zeros(size, like.dtype)
        return cls(count(0), zeros, zeros, zero, zero)

    @property
    def multipliers(self) -> Rows:
        return 0 - self.weights * (self.weights * self.shifts)  # Negation would give −0.

    def updated(self, problem: Problem, x: Vector) -> "Round":
        """With the multipliers that x implies, if it is this round's minimum."""
        constraints = constraints_of(problem)
        return self._replace(shifts=constraints.excess(constraints.function(x), self.shifts))

    def violations(self, problem: Problem, x: Vector) -> Rows:
        """Zero where a constraint holds, and is either at its limit or free of any multiplier."""
        return self.updated(problem, x).shifts - self.shifts

    def violation(self, problem: Problem, x: Vector) -> Scalar:
        return norm(self.weights * self.violations(problem, x))

    def is_balanced(self, problem: Problem, point: Point) -> Flag:
        """Whether the violation is what this round must leave, and no stray step's doing."""
        violation = self.violation(problem, problem.inside(point.x))
        scales = jnp.maximum(point.column_norms, divide(violation, problem.extent(point)))
        return norm(divide(point.restrict(point.gradient), scales)) < _BALANCED * violation

    def is_stuck(self, progress: Scalar | float, eps: float) -> Flag:
        is_spent = self.strength >= _GROWTH**_PATIENCE * tolerances(eps).strength
        return is_spent & (progress > LEAST_PROGRESS)

    def is_exhausted(self, eps: float) -> Flag:
        """Whether heavier weights would leave no digit of the residual in JᵀJ."""
        return self.strength >= _GROWTH**_PATIENCE / tolerances(eps).effect

    def are_met(
        self, problem: Problem, point: Point, natural: NaturalWeights, is_stuck: Flag
    ) -> RowMask:
        """Which constraints hold to rounding or, once no round helps, to the noise of the steps."""
        constraints, eps, extent = constraints_of(problem), problem.eps, problem.extent(point)
        violations = jnp.abs(self.violations(problem, point.x))
        # An unknown that tends to zero has no size of its own by which to judge.
        # CG spreads its errors over all the unknowns, so there a typical one's size serves.
        effect = problem.tolerances.effect
        noisy = _LONG_SUM * effect if problem.lineariser.is_dense else point.x.size**-0.5
        part = jnp.where(is_stuck, noisy, effect).astype(extent.dtype)
        least = jnp.minimum(extent, part * natural.reach)
        magnitudes = constraints.magnitudes(point.x, jnp.abs(point.x) + least)
        tolerance = jnp.where(is_stuck, tolerances(eps).met, 4 * eps).astype(violations.dtype)
        return violations <= tolerance * magnitudes + 4 * eps * jnp.abs(self.shifts)

    def proves_conflict(self, problem: Problem, point: Point) -> Flag:
        """Whether the multipliers combine the constraints into one that is broken and has no slope.

        That is Farkas's proof that their linearisations have no common point.
        """
        constraints, x = constraints_of(problem), problem.inside(point.x)
        implied, extent = self.updated(problem, x), problem.extent(point)
        slopes = -constraints.force(x, implied.multipliers)
        if problem.box is not None:
            slopes = jnp.where(jnp.logical_or(*problem.box.holds(point.x, slopes)), 0, slopes)
        slopes = jnp.abs(restrict(slopes, problem.movable))
        # The slopes vanish because the constraints' own cancel, or because those vanish too.
        size = norm(self.weights * implied.shifts)
        largest = size * jnp.maximum(point.column_norms, divide(size, extent))
        # A long chain's nearly cancel as well, but there a move of x's own size would meet them.
        broken = -inner(implied.multipliers, constraints.gaps(x, implied.multipliers))
        is_out_of_reach = (broken > inner(slopes, extent)) | self.is_exhausted(problem.eps)
        return (
            is_out_of_reach & (broken > 0) & jnp.all(slopes <= problem.tolerances.slope * largest)
        )

    def too_heavy(self, natural: NaturalWeights, eps: float) -> RowMask:
        return self.weights > _TOO_HEAVY * natural.most(self.strength, eps)

    def is_beyond_usual(self, eps: float) -> Flag:
        return self.strength > 2 * _GROWTH**_PATIENCE * tolerances(eps).strength

    def relaxed(self, natural: NaturalWeights, eps: float) -> "Round":
        """The same multipliers, with weights under which a minimum can be certified."""
        strength = jnp.full_like(self.strength, tolerances(eps).strength)
        weights = jnp.minimum(self.weights, natural.most(strength, eps))
        shifts = self.shifts * divide(self.weights, weights) ** 2
        return self._replace(weights=weights, shifts=shifts, strength=strength)

    def following(
        self, problem: Problem, x: Vector, natural: NaturalWeights, is_over: Flag, progress: Scalar
    ) -> "Round":
        """The next round, from x. If this one is cut short, the multipliers stay as they are."""
        eps, usual = problem.eps, problem.tolerances.strength
        is_slow = progress > jnp.where(self.strength < usual, _SLOW, LEAST_PROGRESS)
        growth = jnp.where(is_over & is_slow, _GROWTH, 1).astype(x.dtype)
        strength = jnp.maximum(growth * self.strength, _GROWTH)
        is_counting = strength <= _GROWTH**_PATIENCE * usual
        is_reset = (self.strength < usual) | (is_counting & (progress <= LEAST_PROGRESS))
        strength = jnp.where(is_reset, jnp.minimum(strength, usual), strength)

        raised = jnp.clip(natural.most(strength, eps), self.weights, growth * self.weights)
        shifts = jnp.where(is_over, self.updated(problem, x).shifts, self.shifts)
        # A weight that was far too heavy has magnified every error in its multiplier.
        is_heavy = self.too_heavy(natural, eps)
        weights = jnp.maximum(jnp.where(is_heavy, 0, raised), natural.least())
        weights = jnp.where(weights > 0, weights, 1)
        # A start's violation says nothing of the weights, so the first round always counts as slow.
        violation = jnp.where(self.number == 0, 0, norm(weights * self.violations(problem, x)))
        return Round(
            number=self.number + 1,
            weights=weights,
            shifts=jnp.where(is_heavy, 0, shifts * (self.weights / weights) ** 2),
            strength=strength,
            first_violation=violation,
        )
