"""The finisher's last word on a point at which first derivatives prove nothing.

Where J is singular, a zero gradient can be a saddle, a maximum or a plateau. So before such a point
is a success, the method starts again from nearby. Its first steps undo whatever part of the move J
sees. In the null space they descend the gradient, which there amplifies any negative curvature.

Each restart lies on a line through the point, at about the least distance at which the cost visibly
changes. Bisection finds that, whatever the units are, and on a plateau it is the edge. The first
line moves many unknowns at once. Each further one moves some of those that have no effect.

A restart that gets visibly lower takes over the solve. If none does, the verdict stands.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._methods.method import Outcome, Proposal, Purpose, Trial
from .._problem.excess import Excess
from .._problem.manifold import Chart
from .._problem.problem import Point, Problem
from .._solution import Status
from .._transforms.lanes import when
from .._util.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    generic_vector,
    select,
    without_gradient,
)
from .degeneracy import Degeneracy, sizes_of
from .stopping import Stopping, is_running, least_gain

# Distances are in units of the unknowns' own sizes.
_NEAREST, _FARTHEST = 1e-30, 1e15
# Bisection ends at this ratio of distances, as it must at a jump.
_TIGHT = 1.001
# A restart may begin this part of the cost above the point.
_SLIGHT = 0.01
_MOST_STEPS = 40
# The unknowns that have no effect share at most so many lines each way.
_MOST_GROUPS = 4


class Origin(NamedTuple):
    """The point in doubt."""

    x: Vector
    chart: Chart | None
    cost: Scalar
    excess: Excess | None
    visible: Scalar  # the least change of the cost that counts
    slight: Scalar  # the most by which a restart should begin above the cost
    move: Vector  # along the first line
    groups: Int[Array, " n"]  # the pair of lines that moves each unknown alone; zero for none
    lines: Count

    @classmethod
    def at(
        cls, stopping: Stopping, problem: Problem, point: Point, is_singular: Flag, is_stuck: Flag
    ) -> "Origin":
        """`is_singular` means that J has a null space, and `is_stuck` that a constraint is broken."""
        x, chart = point.x, point.chart
        stopping, problem, point = without_gradient((stopping, problem, point))
        is_inert, is_symmetric = Degeneracy.at(stopping, problem, point)
        move = generic_vector(point.x, 0) * sizes_of(problem, point)
        if problem.box is not None:
            move = jnp.where(point.x <= problem.box.lower, jnp.abs(move), move)
            move = jnp.where(point.x >= problem.box.upper, -jnp.abs(move), move)
        moves_all = is_singular | is_symmetric | is_stuck
        move = jnp.where(is_inert, move, jnp.where(moves_all, point.restrict(move), 0))

        groups = jnp.zeros(x.shape, jnp.int32)
        if stopping.is_dense:
            ranks = jnp.cumsum(is_inert, dtype=jnp.int32)
            is_grouped = is_inert & (moves_all | (ranks[-1] > 1))
            groups = jnp.where(is_grouped, (ranks - 1) % _MOST_GROUPS + 1, 0)
        # Curvature shows on either side, so a mere gauge freedom costs one restart.
        is_gauge = ~(jnp.any(is_inert) | is_stuck)
        lines = jnp.where(is_gauge, 1, 2 + 2 * jnp.max(groups))

        visible = jnp.maximum(least_gain(stopping, point), point.cost_margin(problem.eps))
        # Any way out of a conflict would lower the penalties by far more than this.
        visible = jnp.where(is_stuck, _SLIGHT / 10 * point.cost, visible)
        slight = jnp.maximum(_SLIGHT * point.cost, point.rounding**2 / problem.eps**1.5)
        slight = jnp.maximum(slight, 4 * visible)
        return cls(x, chart, point.cost, point.excess, visible, slight, move, groups, lines)

    def rise_to(self, point: Point) -> Scalar:
        if self.excess is None or point.excess is None:
            return point.cost - self.cost
        return point.cost - self.cost - self.excess.fall_to(point.excess, point.x - self.x)


class Restarts(NamedTuple):
    origin: Origin
    verdict: Count  # the one that waits, or `RUNNING` if none does
    line: Count  # Once they are all done, the loop goes back to the origin.
    flat: Scalar  # the farthest distance at which the cost was the origin's
    changed: Scalar  # the nearest at which it was not
    steps: Count  # since the last restart

    @classmethod
    def idle(cls, point: Point) -> "Restarts":
        zero, groups = jnp.zeros_like(point.cost), jnp.zeros(point.x.shape, jnp.int32)
        origin = Origin(
            point.x,
            point.chart,
            zero + jnp.inf,
            point.excess,
            zero,
            zero,
            point.x,
            groups,
            count(0),
        )
        return cls.at(origin, count(Status.RUNNING), count(0))

    @classmethod
    def at(cls, origin: Origin, verdict: Count, line: Count) -> "Restarts":
        flat, changed = (jnp.full_like(origin.cost, value) for value in (_NEAREST, jnp.inf))
        return cls(origin, verdict, line, flat, changed, count(0))

    @property
    def is_active(self) -> Flag:
        return ~is_running(self.verdict)

    @property
    def is_going_back(self) -> Flag:
        return self.is_active & (self.line >= self.origin.lines)

    def is_beaten_by(self, point: Point) -> Flag:
        """Whether a restart has come so low that it takes over the solve."""
        # A distant point can have far worse rounding, and seem to gain by that alone.
        least = jnp.maximum(self.origin.visible, 2 * point.cost_rounding)
        return self.is_active & ~self.is_going_back & (self.origin.rise_to(point) < -least)

    def accepts(self, problem: Problem, candidate: Point) -> Flag:
        """Whether to restart from this point of the line."""
        change, distance = self.origin.rise_to(candidate), self._distance(problem)
        is_near_edge = (jnp.abs(change) <= self.origin.slight) | self._is_tight
        is_near_edge |= (change < 0) & (distance <= 1)
        # Along a flat line, such as an amplitude's beside a frequency of zero, a slope can appear.
        slopes = candidate.restrict(candidate.gradient) * sizes_of(problem, candidate)
        is_steep = jnp.any(jnp.abs(slopes) > self.origin.slight)
        return self.is_going_back | jnp.where(self._is_flat(candidate), is_steep, is_near_edge)

    def _is_flat(self, candidate: Point) -> Flag:
        return jnp.abs(self.origin.rise_to(candidate)) <= self.origin.visible

    @property
    def _is_tight(self) -> Flag:
        return self.changed <= _TIGHT * self.flat

    def _distance(self, problem: Problem) -> Scalar:
        # An inner iteration can be very slow far off, or never end.
        farthest = 1 if problem.residual.iterates else _FARTHEST
        first = jnp.where(self.line < 2, problem.eps**0.25 / 2, jnp.ones_like(self.flat))
        unbracketed = jnp.where(self.flat > _NEAREST, farthest, first)
        between = jnp.where(self._is_tight, self.changed, self.flat**0.5 * self.changed**0.5)
        return jnp.where(jnp.isinf(self.changed), unbracketed, between)

    def proposal(self, problem: Problem, like: Proposal) -> Proposal:
        origin, pair = self.origin, self.line // 2
        alone = jnp.where(origin.groups == pair, jnp.abs(origin.move), 0)
        move = self._distance(problem) * jnp.where(pair == 0, origin.move, alone)
        moved = problem.project(origin.x + jnp.where(self.line % 2 == 0, move, -move))
        return like._replace(
            x=jnp.where(self.is_going_back, origin.x, moved),
            chart=origin.chart,
            purpose=count(Purpose.RESTART),
            predicted=jnp.zeros_like(like.predicted),
        )

    def after(self, problem: Problem, trial: Trial, has_ended: Flag) -> "Restarts":
        """Bisect after a point that was refused, and take the next line once a restart has ended."""
        is_refused = trial.proposal.is_for(Purpose.RESTART) & ~trial.accepted
        distance, is_flat = self._distance(problem), self._is_flat(trial.candidate)
        narrower = self._replace(
            flat=jnp.where(is_flat, distance, self.flat),
            changed=jnp.where(is_flat, self.changed, distance),
        )
        is_exhausted = self._is_tight | (narrower._distance(problem) == distance)
        is_done = jnp.where(is_refused, is_exhausted, has_ended | (self.steps >= _MOST_STEPS))
        same_line = select(is_refused, narrower, self._replace(steps=self.steps + 1))
        return select(is_done, Restarts.at(self.origin, self.verdict, self.line + 1), same_line)


def oversee(
    restarts: Restarts,
    stopping: Stopping,
    problem: Problem,
    trial: Trial,
    is_singular: Flag,
    outcome: Outcome,
    revise: Callable[[Outcome], Outcome],
) -> tuple[Restarts, Outcome]:
    """The outcome as the method revises it, unless restarts must come first.

    Until the loop is back from them the method revises nothing, so that it poses one problem.
    """
    point, is_back = trial.after, restarts.is_going_back
    is_away = restarts.is_active & ~is_back & ~restarts.is_beaten_by(point)
    outcome = outcome._replace(status=jnp.where(is_back, restarts.verdict, outcome.status))
    revised = revise(outcome)
    if problem.constraints is not None:
        # The multipliers that grew while a constraint seemed hopeless would only mislead.
        has_escaped = (restarts.verdict == Status.INFEASIBLE.value) & ~is_away & ~is_back
        blank = jax.tree.map(jnp.zeros_like, outcome.method)
        afresh = Outcome(Proposal.start_at(point), blank, count(Status.RUNNING))
        revised = select(has_escaped, afresh, revised)

    frozen = without_gradient((stopping, problem, point))
    is_stuck = revised.status == Status.INFEASIBLE.value
    is_success = (revised.status > 0) & (revised.status != Status.STOP_WHEN.value)
    is_exact = point.is_exact_fit & (point.whole_cost == point.cost)
    is_in_doubt = (is_singular | Degeneracy.at(*frozen).is_present) & ~is_exact
    is_new = ~is_back & ~(jnp.abs(restarts.origin.rise_to(point)) <= restarts.origin.visible)
    begins = ~is_away & is_new & (is_stuck | (is_success & is_in_doubt))

    def go_on() -> tuple[Restarts, Outcome]:
        origin = Origin.at(stopping, problem, point, is_singular, is_stuck)
        has_ended = ~is_running(outcome.status) | outcome.proposal.is_for(Purpose.CHECK)
        following = select(
            begins,
            Restarts.at(origin, jnp.where(is_stuck, revised.status, outcome.status), count(0)),
            restarts.after(problem, trial, has_ended),
        )
        restart = following.proposal(problem, outcome.proposal)
        proposal = select(following.steps == 0, restart, outcome.proposal)
        return following, Outcome(proposal, outcome.method, count(Status.RUNNING))

    idle = restarts._replace(verdict=count(Status.RUNNING))
    return when(begins | is_away, go_on, (idle, revised))
