"""What the loop asks of a method. The numbers are the lines of the box in docs/architecture.md.

A new method must write `_start`, `_judge`, `_update` and `_system`. It overrides `_propose` if it
tries some other point than the subproblem's solution. The rest is for a method that solves a
sequence of problems, as the augmented Lagrangian does.

The loop has no branches to speak of, so it calls every hook in every iteration, and drops the
results that do not apply. `_solve/choices/method.py` wraps any method in `ZeroRoot`.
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
    # The subproblem's, never shortened, since the test of a minimum relies on it.
    solution: Proposal
    # The point to try. It may have its own `x`, within the bounds, and the `predicted` for that.
    proposal: Proposal
    state: Any

    def adjusted(self, system: System, proposal: Proposal, state: Any) -> "Step":
        """With another proposal and state, unless the subproblem is the finisher's."""
        old, new = (self.proposal, self.state), (proposal, state)
        return Step(self.solution, *select(jnp.asarray(system.is_exact), old, new))


class Outcome(NamedTuple):
    """How an iteration ends."""

    proposal: Proposal
    state: Any  # the method's
    status: Count


class Method(eqx.Module):
    """A way to choose steps. Its state is any pytree of arrays."""

    @abc.abstractmethod
    def _start(self, point: Point, state: Any = None) -> Any:
        """The state at a start or a restart.

        Most methods ignore `state`, which is the one so far. It is all zeros at the first start,
        and None when only the result's types are wanted.
        """

    def _pose(self, problem: Problem, state: Any) -> Problem:
        """The problem to minimise for now. It may change only when `_revise` proposes a start."""
        return problem

    @abc.abstractmethod
    def _judge(
        self, state: Any, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        """1. Whether to move to the candidate. `ratio` is its decrease over the predicted one.

        That is −inf if the candidate is not finite or nothing was predicted. Never accept it then.
        """

    @abc.abstractmethod
    def _update(self, state: Any, trial: Trial) -> Any:
        """2. The state after a step, accepted or not, or after a move of the finisher's.

        In a line search, only the last trial counts as a step.
        """

    @abc.abstractmethod
    def _system(self, problem: Problem, trial: Trial, state: Any) -> System:
        """3. The subproblem at `trial.after`."""

    def _propose(self, system: System, solver: LinearSolver, state: Any, last: Trial) -> Step:
        """3 and 4. Solve the subproblem, and choose the next point.

        The finisher's subproblems come here too, with its own damping and metric. To leave those
        alone, an override calls this, and gives its own point to `Step.adjusted`.
        """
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
        state = outcome.state
        inner = self.method._revise(
            problem, trial, step, steps, outcome._replace(state=state.inner)
        )
        return inner._replace(state=state._replace(inner=inner.state))

    def _multipliers(self, state: Extended) -> Vector | None:
        return self.method._multipliers(state.inner)
