"""A bold start for pose graphs: Gauss-Newton steps, even uphill, before LM takes over."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._linear.system import LinearSolver, System
from .._problem.problem import Point, Problem
from .._util.arrays import Count, Flag, Scalar, count, select
from .damping import Nielsen
from .lm import LM
from .method import Method, Proposal, Trial

_MOST_UPHILL = 3


class _State(NamedTuple):
    lm: Any
    uphill: Count  # consecutive rejections that were pursued; past the limit once that has failed


class BoldLM(Method):
    """Closing a loop bends a long chain of poses. The linear model overshoots that bend and
    corrects it a step or two later, where a method that must always descend creeps for hundreds.

    The solve's point stays the best one seen, so a detour that fails costs only its steps.
    """

    lm: LM = LM(Nielsen(initial=1e-14, fastest=1 / 3))

    @property
    def _default_max_steps(self) -> int:
        return self.lm._default_max_steps

    def _init(self, point: Point) -> _State:
        return _State(self.lm._init(point), count(0))

    def _system(self, problem: Problem, point: Point, state: _State, forcing: Scalar) -> System:
        return self.lm._system(problem, point, state.lm, forcing)

    def _propose(self, system: System, solver: LinearSolver, state: _State) -> Proposal:
        return self.lm._propose(system, solver, state.lm)

    def _pursues(self, state: _State) -> Flag:
        return (state.uphill > 0) & (state.uphill <= _MOST_UPHILL)

    def _update(self, state: _State, trial: Trial) -> _State:
        given_up = (state.uphill > _MOST_UPHILL) | jnp.isneginf(trial.gain_ratio)
        uphill = jnp.where(
            given_up, _MOST_UPHILL + 1, jnp.where(trial.accepted, 0, state.uphill + 1)
        )
        updated = _State(self.lm._update(state.lm, trial), uphill)
        return select(self._pursues(updated), _State(state.lm, uphill), updated)
