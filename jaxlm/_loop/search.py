"""A search over the damping, for a step of any length that visibly lowers the cost.

It tries the undamped step first. Then it works up from a very short step until one raises the cost,
and bisects the last interval. Bisection alone would lose its way among plateaus.

A straight step leaves a curved valley, and raises the cost even though the floor descends. So
before a step counts as too long, a few more are taken from its end, to return to the floor.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._methods.method import Proposal
from .._problem.problem import Point
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner, sqrt

# The factors by which the damping falls in the last interval, and at most in any.
_NARROWEST = 1.5
_WIDEST = 8
# A correction should undo the error in the well-determined directions, and leave the others.
_CORRECTION_DAMPING = 0.1
# Each correction must leave no more than this part of the rise, or there is no valley to follow.
_MOST_RISE_LEFT = 0.1


class Search(NamedTuple):
    is_active: Flag
    cost: Scalar  # to beat. The loop's own figure may be lower, after steps within its noise.
    too_long: Scalar  # the largest damping that is known to give too long a step
    too_short: Scalar
    tried: Scalar  # the damping of the step that is being tried
    corrections: Count  # the number of the next correction to that step, or zero for none
    rise: Scalar  # of the cost, before that correction
    is_swept: Flag  # whether the best point of a `sweep` has been tried too
    is_blocked: Flag  # whether a lower point was refused because its Jacobian is not finite
    is_at_edge: Flag  # whether the residual is NaN, and not higher, after the step of `too_long`

    @classmethod
    def idle(cls, like: Scalar) -> "Search":
        zero = jnp.zeros_like(like)
        return cls(
            is_active=jnp.asarray(False),
            cost=zero,
            too_long=zero,
            too_short=zero,
            tried=zero,
            rise=zero,
            corrections=count(0),
            is_swept=jnp.asarray(False),
            is_blocked=jnp.asarray(False),
            is_at_edge=jnp.asarray(False),
        )

    @classmethod
    def begin(
        cls, point: Point, undamped: Proposal, scale: Vector, extent: Vector, eps: float
    ) -> "Search":
        """`scale` is the damping's metric, and `extent` the size of each unknown."""
        # Damping well below the undamped step's own curvature hardly changes that step.
        too_long = jnp.fmax(undamped.damping, divide(undamped.curvature, undamped.length) / _WIDEST)
        # The shortest step promises nothing visible, and changes no unknown by more than 1%.
        scaled = divide(point.restrict(point.gradient), scale)
        unseen = divide(inner(scaled, scaled), point.cost_rounding(eps))
        small = 100 * jnp.max(divide(jnp.abs(scaled), scale * extent))
        too_short = jnp.clip(jnp.maximum(unseen, small), 1, eps**-3)
        return cls.idle(too_long)._replace(
            is_active=jnp.asarray(True), cost=point.cost, too_long=too_long, too_short=too_short
        )

    @property
    def damping(self) -> Scalar:
        middle = jnp.maximum(sqrt(self.too_long) * sqrt(self.too_short), self.too_short / _WIDEST)
        return jnp.where(self.corrections > 0, _CORRECTION_DAMPING, middle)

    @property
    def has_failed(self) -> Flag:
        return (
            self.is_active
            & (self.corrections == 0)
            & ~(self.too_short > _NARROWEST * self.too_long)
        )

    def judge(
        self, point: Point, candidate: Point, is_usable: Flag, eps: float, most_corrections: int
    ) -> tuple[Flag, "Search"]:
        """Whether the candidate is visibly lower, and the search after trying it."""
        noise, rise = point.cost_noise(eps), candidate.cost - self.cost
        # A long step can end where rounding is far worse, and seem to gain by that alone.
        rounding = jnp.maximum(point.cost_rounding(eps), candidate.cost_rounding(eps))
        is_lower, is_higher = is_usable & (-rise > 2 * rounding), is_usable & (rise > noise)
        is_long = ~is_usable | is_higher | (rounding > 4 * noise) | (self.tried <= self.too_long)
        corrects = self.is_active & is_higher & (self.corrections < most_corrections)
        corrects &= (self.corrections == 0) | (rise < _MOST_RISE_LEFT * self.rise)
        return is_lower, self._replace(
            is_active=self.is_active & ~is_lower,
            too_long=jnp.where(
                is_long & ~corrects, jnp.maximum(self.tried, self.too_long), self.too_long
            ),
            too_short=jnp.where(is_long, self.too_short, self.tried),
            corrections=jnp.where(corrects, self.corrections + 1, 0),
            rise=rise,
            is_at_edge=self.is_active & jnp.where(is_long, jnp.isnan(rise), self.is_at_edge),
            is_blocked=self.is_active
            & (self.is_blocked | (~candidate.is_finite & (-rise > 2 * point.cost_rounding(eps)))),
        )
