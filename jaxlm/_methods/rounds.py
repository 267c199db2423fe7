"""A round of the method of multipliers: its weights and shifts, and how the next one's are set."""

from typing import NamedTuple

import jax.numpy as jnp

from .._problem.constraints import RowMask, Rows
from .._problem.dense import Dense
from .._problem.penalty import constraints_of, penalties_of, unpenalised
from .._problem.problem import Point, Problem
from .._transforms.autodiff import jacobian
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner, norm, sqrt

# A weight starts at this many times the one that matches the residual's own curvature. It grows by
# the same factor after each round that leaves more than this part of the violation.
_GROWTH, _SLOW = 10, 0.01
# A round that leaves more than this part of the violation has made no progress.
LEAST_PROGRESS = 0.5
# The solve is stuck once the weights are at their limit, and so many more rounds have made none.
_PATIENCE = 2
# Weights that are this many times too heavy, as after a poor start, are set again.
_TOO_HEAVY = 30
# A sum of many terms has up to so many times the rounding of one.
_LONG_SUM = 30


class NaturalWeights(NamedTuple):
    """They free the method of the constraints' units. Zero means that there is no measure."""

    by_curvature: Rows  # The penalty bends the cost as much as the residual does.
    by_rounding: Rows  # The penalty has as much rounding as the residual.

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "NaturalWeights":
        x, constraints = problem.inside(point.x), constraints_of(problem)
        norms, residual_norm = _without_penalties(problem, point)
        movable = jnp.ones(x.shape, bool) if problem.movable is None else problem.movable
        by_curvature = divide(1, constraints.slopes(x, jnp.where(movable, divide(1, norms), 0)))
        # A constraint that can be met through an unknown with no curvature has none to match.
        is_unopposed = constraints.slopes(x, (movable & (norms == 0)).astype(x.dtype)) > 0
        size = norm(norms * x) + residual_norm
        by_rounding = divide(size, constraints.magnitudes(x, problem.extent(point)))
        return cls(jnp.where(is_unopposed & (by_rounding > 0), 0, by_curvature), by_rounding)

    def least(self) -> Rows:
        return _GROWTH * jnp.where(self.by_curvature > 0, self.by_curvature, self.by_rounding)

    def most(self, strength: Scalar, eps: float) -> Rows:
        larger = jnp.maximum(self.by_curvature, self.by_rounding)
        return jnp.where(larger > 0, jnp.minimum(strength, _most_strength(eps)) * larger, jnp.inf)


def _without_penalties(problem: Problem, point: Point) -> tuple[Vector, Scalar]:
    """The column norms and the norm of the user's own residual."""
    if not isinstance(problem.lineariser, Dense):
        own = unpenalised(problem).evaluate(point.x)
        return own.column_norms, own.residual_norm
    # Taking the penalties out again spares the program a second copy of the residual.
    penalties, slopes = jacobian(penalties_of(problem), problem.inside(point.x), forward=True)
    squares = point.column_norms**2 - jnp.sum(slopes**2, axis=1)
    square = 2 * point.cost - inner(penalties, penalties)
    return sqrt(jnp.maximum(squares, 0)), sqrt(jnp.maximum(square, 0))


def _most_strength(eps: float) -> float:
    """Heavier weights would bury the cost's last digits under the rounding of the penalties."""
    return eps**-0.25


class Round(NamedTuple):
    number: Count  # Round zero has no weights, and only measures the problem's scales.
    weights: Rows
    shifts: Rows
    # The most that a weight may be, over its natural size. Past its limit it has no more effect,
    # and only counts the rounds that make no progress.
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

    def is_stuck(self, progress: Scalar, eps: float) -> Flag:
        is_spent = self.strength >= _GROWTH**_PATIENCE * _most_strength(eps)
        return is_spent & (progress > LEAST_PROGRESS)

    def are_met(self, problem: Problem, point: Point, is_stuck: Flag) -> RowMask:
        """Which constraints hold to rounding or, once no round helps, to noise of their own."""
        sizes = jnp.abs(point.x) + problem.eps**0.5 * problem.extent(point)
        magnitudes = constraints_of(problem).magnitudes(point.x, sizes) + jnp.abs(self.shifts)
        violations = jnp.abs(self.violations(problem, point.x))
        is_noise = violations <= problem.eps ** (2 / 3) * magnitudes
        is_noise |= self.weights * violations <= _LONG_SUM * point.rounding
        return (violations <= 4 * problem.eps * magnitudes) | (is_stuck & is_noise)

    def are_at_limit(self, natural: NaturalWeights, eps: float) -> RowMask:
        return self.weights >= _most_strength(eps) * natural.by_rounding / 2

    def is_too_heavy(self, natural: NaturalWeights, eps: float) -> Flag:
        return jnp.any(self.weights > _TOO_HEAVY * natural.most(self.strength, eps))

    def following(
        self, problem: Problem, x: Vector, natural: NaturalWeights, is_over: Flag, progress: Scalar
    ) -> "Round":
        """The next round, from x. If this one is cut short, the multipliers stay as they are."""
        growth = jnp.where(is_over & (progress > _SLOW), _GROWTH, 1).astype(x.dtype)
        strength = jnp.maximum(growth * self.strength, _GROWTH)
        limit = jnp.where(progress > LEAST_PROGRESS, jnp.inf, _most_strength(problem.eps))
        weights = jnp.maximum(growth * self.weights, natural.least())
        weights = jnp.minimum(weights, natural.most(strength, problem.eps))
        weights = jnp.where(weights > 0, weights, 1)
        shifts = jnp.where(is_over, self.updated(problem, x).shifts, self.shifts)
        # A start's violation says nothing of the weights, so the first round always counts as slow.
        violation = jnp.where(self.number == 0, 0, norm(weights * self.violations(problem, x)))
        return Round(
            number=self.number + 1,
            weights=weights,
            shifts=shifts * (self.weights / weights) ** 2,
            strength=jnp.minimum(strength, limit.astype(x.dtype)),
            first_violation=violation,
        )
