"""Where restarts begin: on lines through the point in doubt, which come in opposite pairs.

1. The first pair moves many unknowns at once.
2. In a dense solve, each further pair moves some of the unknowns that have no effect.
3. Its last pair follows the valley in which the restart before it ended, as far as that is level.

On the others, a restart is at about the least distance at which the cost visibly changes. Bisection
finds that whatever the units are, and on a plateau it is the edge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._problem.excess import Excess
from .._problem.manifold import Chart
from .._problem.problem import Point, Problem
from .._problem.tolerances import tolerances
from .._util.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    divide,
    scrambled,
    without_gradient,
)
from .degeneracy import Degeneracy, sizes_of
from .stopping import Stopping, least_gain

# Distances are in units of the unknowns' own sizes.
_NEAREST, _FARTHEST, _NEAREST_IN_VALLEY = 1e-30, 1e15, 1e-3
# Bisection ends at this ratio of distances, as it must at a jump.
_TIGHT = 1.001
# A restart may begin this part of the cost above the point.
_SLIGHT = 0.01
_MOST_GROUPS = 4


class Origin(NamedTuple):
    """The point in doubt."""

    x: Vector
    chart: Chart | None
    cost: Scalar
    excess: Excess | None
    visible: Scalar  # the least change of the cost that counts
    slight: Scalar  # the most by which a restart should begin above the cost
    move: Vector  # along the first line, and at last along the valley
    groups: Int[Array, " n"]  # the pair of lines that moves each unknown alone; zero for none
    valley: Count  # the number of the first line along it
    lines: Count

    @classmethod
    def none(cls, point: Point) -> "Origin":
        x, zero, groups = point.x, jnp.zeros_like(point.cost), jnp.zeros(point.x.shape, jnp.int32)
        return cls(
            x, point.chart, zero + jnp.inf, point.excess, zero, zero, x, groups, count(0), count(0)
        )

    @classmethod
    def at(
        cls, stopping: Stopping, problem: Problem, point: Point, signs: Degeneracy
    ) -> tuple["Origin", Count]:
        """The origin, and the number of the line to begin with."""
        x, chart = point.x, point.chart
        stopping, problem, point = without_gradient((stopping, problem, point))
        move = scrambled(sizes_of(problem, point))
        if problem.box is not None:
            move = jnp.where(point.x <= problem.box.lower, jnp.abs(move), move)
            move = jnp.where(point.x >= problem.box.upper, -jnp.abs(move), move)
        move = jnp.where(signs.is_inert, move, jnp.where(signs.is_general, point.restrict(move), 0))

        # Curvature shows on either side, and only a plateau's edge needs both.
        first = count(~(jnp.any(signs.is_inert) | signs.is_infeasible))
        groups, valley, lines = jnp.zeros(x.shape, jnp.int32), count(2), count(2)
        if stopping.is_dense:
            ranks = jnp.cumsum(signs.is_inert, dtype=jnp.int32)
            groups = jnp.where(signs.is_inert, (ranks - 1) % _MOST_GROUPS + 1, 0)
            first = jnp.where((ranks[-1] == 1) & ~signs.is_general, 2, first)
            valley = 2 + 2 * jnp.max(groups)
            lines = valley + 2 * count(signs.is_singular)

        visible = jnp.maximum(least_gain(stopping, point), point.cost_margin(problem.eps))
        # Any way out of a conflict would lower the penalties by far more than this.
        visible = jnp.where(signs.is_infeasible, _SLIGHT / 10 * point.cost, visible)
        slight = jnp.maximum(_SLIGHT * point.cost, (point.rounding / problem.tolerances.cost) ** 2)
        slight = jnp.maximum(slight, 4 * visible)
        origin = cls(
            x, chart, point.cost, point.excess, visible, slight, move, groups, valley, lines
        )
        return origin, first

    def before_line(self, number: Count, problem: Problem, last: Point) -> "Origin":
        """A restart that gains nothing has undone all of its move but the null space's part."""
        along = last.x - without_gradient(self.x)
        sizes = sizes_of(without_gradient(problem), last)
        # The first point takes an unknown well past zero, and the second nearly to it.
        along = (0.9 if problem.residual.iterates else 2.7) * divide(
            along, jnp.max(divide(jnp.abs(along), sizes))
        )
        along += problem.tolerances.nudge / 4 * self.move  # The valley's floor may be a saddle too.
        return self._replace(move=jnp.where(number == self.valley, along, self.move))

    def rise_to(self, point: Point) -> Scalar:
        if self.excess is None or point.excess is None:
            return point.cost - self.cost
        return point.cost - self.cost - self.excess.fall_to(point.excess, point.x - self.x)


class Line(NamedTuple):
    """The search along one line."""

    number: Count
    distance: Scalar  # of the point to try
    level: Scalar  # the farthest at which the cost was the origin's
    changed: Scalar  # the nearest at which it was not

    @classmethod
    def new(cls, number: Count, like: Point, eps: float) -> "Line":
        one = jnp.ones_like(like.cost)
        return cls(
            number, jnp.where(number < 2, tolerances(eps).nudge, one), _NEAREST * one, jnp.inf * one
        )

    def x(self, problem: Problem, origin: Origin) -> Vector:
        # An unknown that moves alone first tries zero, which many a plateau surrounds.
        sizes, magnitudes = jnp.abs(origin.move), jnp.abs(origin.x)
        sizes = jnp.where(100 * magnitudes > sizes, magnitudes, sizes)
        alone = jnp.where(origin.groups == self.number >> 1, sizes, 0)
        move = jnp.where((self.number < 2) | (self.number >= origin.valley), origin.move, alone)
        return problem.project(
            origin.x + jnp.where(self.number & 1, -self.distance, self.distance) * move
        )

    def accepts(self, problem: Problem, origin: Origin, candidate: Point) -> Flag:
        """Whether to restart from this point of the line."""
        rise = origin.rise_to(candidate)
        is_near_edge = (jnp.abs(rise) <= origin.slight) | (self.distance == self.changed)
        is_near_edge |= (rise < 0) & (self.distance <= 1)
        # Along a level line, such as an amplitude's beside a frequency of zero, a slope can appear.
        slopes = candidate.restrict(candidate.gradient) * sizes_of(problem, candidate)
        is_steep = jnp.any(jnp.abs(slopes) > origin.slight)
        is_wanted = jnp.where(jnp.abs(rise) <= origin.visible, is_steep, is_near_edge)
        return jnp.where(self.number >= origin.valley, rise <= origin.slight, is_wanted)

    def after_refusal(self, problem: Problem, origin: Origin, point: Point) -> tuple["Line", Flag]:
        """The narrower search, and whether it is exhausted."""
        is_level = jnp.abs(origin.rise_to(point)) <= origin.visible
        level = jnp.where(is_level, self.distance, self.level)
        changed = jnp.where(is_level, self.changed, self.distance)
        between = jnp.where(changed <= _TIGHT * level, changed, jnp.sqrt(level) * jnp.sqrt(changed))
        # An inner iteration can be very slow far off, or never end.
        distance = jnp.minimum(between, 1 if problem.residual.iterates else _FARTHEST)
        is_in_valley = self.number >= origin.valley
        distance = jnp.where(is_in_valley, self.distance / 3, distance)
        is_closed = (self.distance == self.changed) | (distance <= level)
        is_exhausted = jnp.where(is_in_valley, distance < _NEAREST_IN_VALLEY, is_closed)
        return Line(self.number, distance, level, changed), is_exhausted
