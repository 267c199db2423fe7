"""A point to try, and how it turned out."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._problem.manifold import Chart
from .._problem.problem import Point
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide


class Purpose(enum.IntEnum):
    """Why a point is tried. `CHECK` and the sweeps are the finisher's."""

    START = 0
    STEP = 1
    BACKTRACK = 2  # the last step again, but shorter
    CHECK = 3
    DAMPING_SWEEP = 4
    LINE_SWEEP = 5
    RESTART = 6


class Proposal(NamedTuple):
    """A point to try, and the solution s of the subproblem that led to it."""

    x: Vector
    chart: Chart | None  # in which to read x
    purpose: Count
    # The damped model's decrease on the way to x. It is not positive if the step failed.
    predicted: Scalar
    damping: Scalar
    direction: Vector  # s, before any bound, search or correction
    change_squared: Scalar  # ‖Js‖²
    length_squared: Scalar  # ‖Ls‖²
    inner_steps: Count
    damped_part: Scalar  # a bound on the part of any direction that the damping held back
    is_ill_conditioned: Flag

    @classmethod
    def start_at(cls, point: Point) -> "Proposal":
        zero, false = jnp.zeros_like(point.cost), jnp.asarray(False)
        return cls(
            x=point.x,
            chart=point.chart,
            purpose=count(Purpose.START),
            predicted=zero,
            damping=zero,
            direction=jnp.zeros_like(point.x),
            change_squared=zero,
            length_squared=zero,
            inner_steps=count(0),
            damped_part=zero,
            is_ill_conditioned=false,
        )

    def is_for(self, purpose: Purpose) -> Flag:
        return self.purpose == purpose.value

    @property
    def is_from_method(self) -> Flag:
        return self.is_for(Purpose.STEP) | self.is_for(Purpose.BACKTRACK)

    @property
    def is_sweep(self) -> Flag:
        return self.is_for(Purpose.DAMPING_SWEEP) | self.is_for(Purpose.LINE_SWEEP)

    @property
    def moves(self) -> Flag:
        """False for a start that predicts no gain, and for a check of the same point."""
        return self.is_sweep | (self.predicted != 0)

    @property
    def undamped_gain(self) -> Scalar:
        """How far s lowers the model without its damping term."""
        return self.change_squared / 2 + self.damping * self.length_squared

    @property
    def curvature(self) -> Scalar:
        """‖Js‖² / ‖Ls‖². Damping of this size would halve the step."""
        ratio = divide(self.change_squared, self.length_squared)
        return jnp.where(jnp.isfinite(ratio), ratio, 0)


class Trial(NamedTuple):
    """How a proposal turned out."""

    proposal: Proposal
    before: Point
    candidate: Point  # at the proposal
    after: Point  # the candidate if it was accepted, and otherwise the same as `before`
    gain_ratio: Scalar
    accepted: Flag

    @property
    def is_finishing(self) -> Flag:
        """Whether the next subproblem is the finisher's."""
        return self.proposal.is_for(Purpose.CHECK) | (self.proposal.is_sweep & ~self.accepted)

    @property
    def forcing(self) -> Scalar:
        """Eisenstat and Walker's tolerance for CG: it tightens as the outer iteration converges."""
        before, after = lax.stop_gradient((self.before.grad_norm, self.after.grad_norm))
        return jnp.clip(divide(after, before, 1) ** 2, 1e-4, 0.1)
