"""What the loop asks of a method. The numbers are the lines of the box in docs/architecture.md.

A new method must write `_start`, `_judge`, `_update` and `_system`. It overrides `_propose` if it
tries some other point than the subproblem's solution. The rest is for a method that solves a
sequence of problems, as the augmented Lagrangian does.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import LinearSolver, System
from .._problem.problem import Point, Problem
from .._util.arrays import Count, Flag, Scalar, Vector, select
from .damped_step import damped_step
from .proposal import Proposal, Trial


class Judgement(NamedTuple):
    """What a method makes of its own step."""

    gain_ratio: Scalar  # −inf refuses the step, whatever it gained
    accepted: Flag
    shrink: float | None = (
        None  # In a line search, a rejected step is tried again this much shorter.
    )

    def unless(self, flag: Flag, gain_ratio: Scalar) -> "Judgement":
        """Where the flag is set, this gain ratio stands in its place, and any gain is accepted."""
        return self._replace(
            gain_ratio=jnp.where(flag, gain_ratio, self.gain_ratio),
            accepted=jnp.where(flag, gain_ratio > 0, self.accepted),
        )


class Step(NamedTuple):
    solution: Proposal  # of the subproblem. The test of a minimum reads it.
    proposal: Proposal  # the point to try, and the decrease that is predicted for it
    state: Any

    def adjusted(self, system: System, proposal: Proposal, state: Any) -> "Step":
        """With another proposal and state, unless the subproblem is the finisher's."""
        old, new = (self.proposal, self.state), (proposal, state)
        return Step(self.solution, *select(jnp.asarray(system.is_exact), old, new))


class Outcome(NamedTuple):
    """How an iteration ends."""

    proposal: Proposal
    method: Any  # its state
    status: Count


class Method(eqx.Module):
    """A way to choose steps. Its state is any pytree of arrays."""

    @abc.abstractmethod
    def _start(self, point: Point, state: Any = None) -> Any:
        """The state at a start or a restart. `state` is the one before, or None, or all zeros."""

    def _pose(self, problem: Problem, state: Any) -> Problem:
        """The problem to minimise for now. It may change only when `_revise` proposes a start."""
        return problem

    @abc.abstractmethod
    def _judge(
        self, state: Any, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        """1. Whether to move to the candidate. `ratio` is its decrease over the predicted one."""

    @abc.abstractmethod
    def _update(self, state: Any, trial: Trial) -> Any:
        """2. The state after a step, accepted or not."""

    @abc.abstractmethod
    def _system(self, problem: Problem, trial: Trial, state: Any) -> System:
        """3. The subproblem at `trial.after`."""

    def _propose(self, system: System, solver: LinearSolver, state: Any, last: Trial) -> Step:
        """3 and 4. Solve the subproblem, and choose the next point."""
        solution = damped_step(system, solver)
        return Step(solution, solution, state)

    def _revise(
        self, problem: Problem, trial: Trial, step: Proposal, steps: Count, outcome: Outcome
    ) -> Outcome:
        """5. The last word on an iteration, given the method's own proposal and the step count."""
        return outcome

    def _multipliers(self, state: Any) -> Vector | None:
        """Those of the constraints, at the end of the solve."""
        return None


class Extended(NamedTuple):
    inner: Any
    own: Any


class Extension(Method):
    """Another method with something added. It passes on every call, so extensions nest freely."""

    method: Method

    @abc.abstractmethod
    def _own_start(self, point: Point) -> Any: ...

    def _start(self, point: Point, state: Any = None) -> Extended:
        return Extended(self.method._start(point, state and state.inner), self._own_start(point))

    def _pose(self, problem: Problem, state: Extended) -> Problem:
        return self.method._pose(problem, state.inner)

    def _judge(
        self, state: Extended, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        return self.method._judge(state.inner, proposal, point, candidate, ratio)

    def _update(self, state: Extended, trial: Trial) -> Extended:
        return state._replace(inner=self.method._update(state.inner, trial))

    def _system(self, problem: Problem, trial: Trial, state: Extended) -> System:
        return self.method._system(problem, trial, state.inner)

    def _propose(self, system: System, solver: LinearSolver, state: Extended, last: Trial) -> Step:
        step = self.method._propose(system, solver, state.inner, last)
        return step._replace(state=state._replace(inner=step.state))

    def _revise(
        self, problem: Problem, trial: Trial, step: Proposal, steps: Count, outcome: Outcome
    ) -> Outcome:
        state = outcome.method
        inner = self.method._revise(
            problem, trial, step, steps, outcome._replace(method=state.inner)
        )
        return inner._replace(method=state._replace(inner=inner.method))

    def _multipliers(self, state: Extended) -> Vector | None:
        return self.method._multipliers(state.inner)
