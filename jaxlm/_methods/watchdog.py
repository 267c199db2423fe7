"""The watchdog technique: go on from a rejected point for a few steps before giving it up.

The solve's own point stays the best one seen, so an excursion that fails costs only its steps.
After one has failed, no other is tried.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import LinearSolver, System
from .._problem.problem import Point
from .._util.arrays import Count, Flag, count, select
from .method import Extension, Proposal, Trial


class Watchdog(Extension):
    """Its own state is the number of rejections in a row, which stays high after a failure."""

    most_uphill_steps: int = eqx.field(static=True, default=3)

    def _is_uphill(self, rejections: Count) -> Flag:
        return (rejections > 0) & (rejections <= self.most_uphill_steps)

    def _init(self, point: Point) -> Any:
        return self.method._init(point), count(0)

    def _origin(self, state: Any, trial: Trial) -> Point:
        return select(self._is_uphill(state[1]) & ~trial.accepted, trial.candidate, trial.after)

    def _adjust(
        self, system: System, solver: LinearSolver, state: Any, step: Proposal, last: Trial
    ) -> tuple[Proposal, Any]:
        step, state = super()._adjust(system, solver, state, step, last)
        # An excursion must in the end deliver the decrease that its first step predicted.
        is_uphill = self._is_uphill(state[1]) & ~last.accepted
        predicted = jnp.where(is_uphill, last.proposal.predicted, step.predicted)
        return step._replace(predicted=predicted), state

    def _update(self, state: Any, trial: Trial) -> Any:
        has_failed = (state[1] > self.most_uphill_steps) | jnp.isneginf(trial.gain_ratio)
        rejections = jnp.where(trial.accepted, 0, state[1] + 1)
        rejections = jnp.where(has_failed, self.most_uphill_steps + 1, rejections)
        updated = self.method._update(state[0], trial)
        return select(self._is_uphill(rejections), state[0], updated), rejections
