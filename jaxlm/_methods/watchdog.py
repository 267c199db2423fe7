"""The watchdog technique: go on from a rejected point for a few steps before giving it up.

The solve's own point stays the best one seen, so an excursion that fails costs only its steps.
After one has failed, no other is tried.
"""

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import LinearSolver, System
from .._problem.manifold import in_chart
from .._problem.problem import Point, Problem
from .._util.arrays import Count, Flag, count, select
from .method import Extended, Extension, Step
from .proposal import Trial


class Watchdog(Extension):
    """Its own state is the number of rejections in a row, which stays high after a failure."""

    most_uphill_steps: int = eqx.field(static=True, default=3)

    def _is_uphill(self, rejections: Count) -> Flag:
        return (rejections > 0) & (rejections <= self.most_uphill_steps)

    def _own_start(self, point: Point) -> Count:
        return count(0)

    def _system(self, problem: Problem, trial: Trial, state: Extended) -> System:
        is_uphill = self._is_uphill(state.own) & ~trial.accepted & ~trial.is_finishing
        origin = select(is_uphill, trial.candidate, trial.after)
        return super()._system(in_chart(problem, origin.chart), trial._replace(after=origin), state)

    def _propose(self, system: System, solver: LinearSolver, state: Extended, last: Trial) -> Step:
        step = super()._propose(system, solver, state, last)
        # An excursion must in the end deliver the decrease that its first step predicted.
        is_uphill = self._is_uphill(state.own) & ~last.accepted
        predicted = jnp.where(is_uphill, last.proposal.predicted, step.proposal.predicted)
        return step.adjusted(system, step.proposal._replace(predicted=predicted), step.state)

    def _update(self, state: Extended, trial: Trial) -> Extended:
        has_failed = (state.own > self.most_uphill_steps) | jnp.isneginf(trial.gain_ratio)
        rejections = jnp.where(trial.accepted, 0, state.own + 1)
        rejections = jnp.where(has_failed, self.most_uphill_steps + 1, rejections)
        updated = self.method._update(state.inner, trial)
        return Extended(select(self._is_uphill(rejections), state.inner, updated), rejections)
