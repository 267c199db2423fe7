"""The finisher's last word on a point at which first derivatives prove nothing.

Where J is singular, a zero gradient can be a saddle, a maximum or a plateau. So before such a point
is a success, the method starts again from nearby. Its first steps undo whatever part of the move J
sees. In the null space they descend the gradient, which there amplifies any negative curvature.

A restart that gets visibly lower takes over the solve. If none does, the verdict stands.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._methods.method import Outcome
from .._methods.proposal import Proposal, Purpose, Trial
from .._problem.problem import Point, Problem
from .._solution import Status
from .._transforms.lanes import when
from .._util.arrays import Count, Flag, count, select, without_gradient
from .degeneracy import Degeneracy
from .restart_lines import Line, Origin
from .stopping import Stopping, is_running

_MOST_STEPS = 40


class Restarts(NamedTuple):
    origin: Origin
    verdict: Count  # the one that waits, or `RUNNING` if none does
    line: Line
    steps: Count  # since the last restart

    @classmethod
    def idle(cls, point: Point, eps: float) -> "Restarts":
        return cls(
            Origin.none(point), count(Status.RUNNING), Line.new(count(0), point, eps), count(0)
        )

    @property
    def is_active(self) -> Flag:
        return ~is_running(self.verdict)

    @property
    def is_going_back(self) -> Flag:
        """Once the lines are all done, the loop evaluates the origin again."""
        return self.is_active & (self.line.number >= self.origin.lines)

    def is_beaten_by(self, point: Point) -> Flag:
        """Whether a restart has come so low that it takes over the solve."""
        # A distant point can have far worse rounding, and seem to gain by that alone.
        least = jnp.maximum(self.origin.visible, 2 * point.cost_rounding)
        return self.is_active & ~self.is_going_back & (self.origin.rise_to(point) < -least)

    def accepts(self, problem: Problem, candidate: Point) -> Flag:
        return self.line.accepts(problem, self.origin, candidate)

    def proposal(self, problem: Problem, like: Proposal) -> Proposal:
        x = jnp.where(self.is_going_back, self.origin.x, self.line.x(problem, self.origin))
        purpose, zero = count(Purpose.RESTART), jnp.zeros_like(like.predicted)
        like = like._replace(is_ill_conditioned=jnp.asarray(True))
        return like._replace(x=x, chart=self.origin.chart, purpose=purpose, predicted=zero)

    def after(self, problem: Problem, trial: Trial, has_ended: Flag) -> "Restarts":
        """Search on after a point that was refused, and take the next line after a restart."""
        is_refused = trial.proposal.is_for(Purpose.RESTART) & ~trial.accepted
        narrower, is_exhausted = self.line.after_refusal(problem, self.origin, trial.candidate)
        is_done = jnp.where(is_refused, is_exhausted, has_ended | (self.steps >= _MOST_STEPS))
        goes_on = self._replace(steps=self.steps + 1)
        same_line = select(is_refused, self._replace(line=narrower), goes_on)
        line = Line.new(self.line.number + 1, trial.after, problem.eps)
        origin = self.origin.before_line(line.number, problem, without_gradient(trial.after))
        return select(is_done, Restarts(origin, self.verdict, line, count(0)), same_line)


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
        blank = jax.tree.map(jnp.zeros_like, outcome.state)
        afresh = Outcome(Proposal.start_at(point), blank, count(Status.RUNNING))
        revised = select(has_escaped, afresh, revised)

    is_infeasible = revised.status == Status.INFEASIBLE.value
    # With constraints this includes the end of any round, whose saddle heavier weights would hide.
    is_success = (outcome.status > 0) & (outcome.status != Status.STOP_WHEN.value)
    has_no_residual = point.is_exact_fit & (point.whole_cost == point.cost)
    signs = Degeneracy.at(*without_gradient((stopping, problem, point)), is_singular, is_infeasible)
    is_new = ~is_back & ~(jnp.abs(restarts.origin.rise_to(point)) <= restarts.origin.visible)
    begins = (
        ~is_away & is_new & signs.is_present & (is_infeasible | (is_success & ~has_no_residual))
    )

    def go_on() -> tuple[Restarts, Outcome]:
        verdict = jnp.where(is_infeasible, revised.status, outcome.status)
        origin, first = Origin.at(stopping, problem, point, signs)
        has_ended = ~is_running(outcome.status) | outcome.proposal.is_for(Purpose.CHECK)
        following = select(
            begins,
            Restarts(origin, verdict, Line.new(first, point, problem.eps), count(0)),
            restarts.after(problem, trial, has_ended),
        )
        restart = following.proposal(problem, outcome.proposal)
        proposal = select(following.steps == 0, restart, outcome.proposal)
        return following, Outcome(proposal, outcome.state, count(Status.RUNNING))

    idle = restarts._replace(verdict=count(Status.RUNNING))
    return when(begins | is_away, go_on, (idle, revised))
