"""What the loop asks of a method, and the feasible step that all methods share."""

import abc
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import LinearSolver, Solved, System
from .._problem.manifold import Chart
from .._problem.problem import Point, Problem
from .._problem.residual import Coordinates
from .._transforms.loops import while_loop
from .._util.arrays import Count, Flag, Mask, Scalar, Vector, count, divide, inner, select

_BOUND_PASSES = 3


class Purpose(enum.IntEnum):
    """Why a point is tried. The last four are the finisher's."""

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
    predicted: Scalar  # the model's decrease on the way to x; not positive if the step failed
    damping: Scalar
    direction: Vector  # s, before any bound, search or correction
    change_squared: Scalar  # ‖Js‖²
    length_squared: Scalar  # ‖Ls‖²
    inner_steps: Count
    damped_part: Scalar  # see `Solved`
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


class Outcome(NamedTuple):
    """How a turn of the loop ends."""

    proposal: Proposal
    method: Any  # its state
    status: Count


class Method(eqx.Module):
    """A way to choose steps. Its state is any pytree of arrays."""

    def _prepare(self, problem: Problem, coordinates: Coordinates) -> "Method":
        """A copy in which any function of the user's is traced."""
        return self

    @abc.abstractmethod
    def _init(self, point: Point) -> Any: ...

    def _begin(self, state: Any, point: Point) -> Any:
        """The state once a start has been evaluated. Before the first, it is all zeros."""
        return self._init(point)

    def _pose(self, problem: Problem, state: Any) -> Problem:
        """The problem to minimise for now. It may change only when `_revise` proposes a start."""
        return problem

    def _origin(self, state: Any, trial: Trial) -> Point:
        """The point from which to take the next step."""
        return trial.after

    @abc.abstractmethod
    def _system(self, problem: Problem, point: Point, state: Any, forcing: Scalar) -> System:
        """The subproblem at this point."""

    def _solve(self, system: System, solver: LinearSolver, state: Any) -> Proposal:
        """The subproblem's solution. If `system.is_exact`, it must be `damped_step`'s."""
        return damped_step(system, solver)

    def _adjust(
        self, system: System, solver: LinearSolver, state: Any, step: Proposal, last: Trial
    ) -> tuple[Proposal, Any]:
        """The point to try in place of that solution, and the state that remembers why."""
        return step, state

    def _complete(
        self, system: System, solver: LinearSolver, state: Any, step: Proposal
    ) -> Proposal:
        """A last improvement to any point that comes of a subproblem, the finisher's included."""
        return step

    def _vetoes(self, state: Any, point: Point, candidate: Point) -> Flag | bool:
        """Whether to refuse a step whatever its gain."""
        return False

    @abc.abstractmethod
    def _accepts(self, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar) -> Flag:
        """Whether to move to the candidate, given the gain ratio."""

    def _backtrack(self, trial: Trial, eps: float) -> tuple[Flag, Proposal]:
        """For a method with a line search: whether to try a shorter step, and that step."""
        return jnp.asarray(False), trial.proposal

    @abc.abstractmethod
    def _update(self, state: Any, trial: Trial) -> Any: ...

    def _revise(
        self, problem: Problem, trial: Trial, step: Proposal, steps: Count, outcome: Outcome
    ) -> Outcome:
        """The last word on a turn, given the method's own next step and the count of steps."""
        return outcome

    def _multipliers(self, state: Any) -> Vector | None:
        """Those of the constraints, at the end of the solve."""
        return None


class Extension(Method):
    """Another method with something added. Its state is a pair: that method's, and its own.

    One that poses its own problems must be the outermost.
    """

    method: Method

    def _origin(self, state: Any, trial: Trial) -> Point:
        return self.method._origin(state[0], trial)

    def _system(self, problem: Problem, point: Point, state: Any, forcing: Scalar) -> System:
        return self.method._system(problem, point, state[0], forcing)

    def _solve(self, system: System, solver: LinearSolver, state: Any) -> Proposal:
        return self.method._solve(system, solver, state[0])

    def _adjust(
        self, system: System, solver: LinearSolver, state: Any, step: Proposal, last: Trial
    ) -> tuple[Proposal, Any]:
        step, inner_state = self.method._adjust(system, solver, state[0], step, last)
        return step, (inner_state, state[1])

    def _complete(
        self, system: System, solver: LinearSolver, state: Any, step: Proposal
    ) -> Proposal:
        return self.method._complete(system, solver, state[0], step)

    def _vetoes(self, state: Any, point: Point, candidate: Point) -> Flag | bool:
        return self.method._vetoes(state[0], point, candidate)

    def _accepts(self, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar) -> Flag:
        return self.method._accepts(proposal, point, candidate, ratio)

    def _backtrack(self, trial: Trial, eps: float) -> tuple[Flag, Proposal]:
        return self.method._backtrack(trial, eps)

    def _update(self, state: Any, trial: Trial) -> Any:
        return self.method._update(state[0], trial), state[1]


class _ActiveSetPass(NamedTuple):
    number: Count
    target: Vector
    pinned: Mask
    first: Solved
    running: Flag


def _within_bounds(system: System, solver: LinearSolver) -> tuple[Vector, Solved]:
    """Pin the unknowns that the step takes past a bound, and solve again for the others.

    Projection alone is not enough: the other unknowns' steps assume that the pinned ones go on.
    """
    x, free = system.point.x, system.free
    assert free is not None

    def solve(last: _ActiveSetPass) -> _ActiveSetPass:
        offset = jnp.where(last.pinned, last.target - x, 0)
        gradient = system.gradient + system.apply(offset)
        solved = solver._solve(
            system.replace(gradient=gradient, offset=offset, free=free & ~last.pinned)
        )
        wanted = jnp.where(last.pinned, last.target, x + solved.step)
        target = system.problem.project(wanted)
        crossed = jnp.abs(target - wanted) > 0
        first = select(last.number == 0, solved, last.first)
        return _ActiveSetPass(
            number=last.number + 1,
            target=target,
            pinned=last.pinned | crossed,
            first=first._replace(inner_steps=last.first.inner_steps + solved.inner_steps),
            running=jnp.any(crossed) & (last.number + 1 < _BOUND_PASSES),
        )

    start = _ActiveSetPass(
        number=count(0),
        target=x,
        pinned=jnp.zeros_like(free),
        first=Solved.of(jnp.zeros_like(x)),
        running=jnp.asarray(True),
    )
    end = while_loop(
        lambda p: p.running, solve, start, limit=_BOUND_PASSES, reversible=system.reversible
    )
    return end.target, end.first


def damped_step(system: System, solver: LinearSolver) -> Proposal:
    """Minimise the model m(s) = ½‖r + Js‖² + ½γ‖Ls‖² within the bounds."""
    if system.problem.box is None:
        solved = solver._solve(system)
        return proposal_for(system, solved, system.point.x + solved.step)
    target, solved = _within_bounds(system, solver)
    proposal, step = proposal_for(system, solved, target), target - system.point.x
    predicted = -inner(step, system.gradient + system.apply(step) / 2)
    return proposal._replace(predicted=predicted)


def proposal_for(system: System, solved: Solved, target: Vector) -> Proposal:
    # Every solver minimises the model along its own step, so there ‖Js‖² + γ‖Ls‖² = −gᵀs. That
    # saves a product with JᵀJ, and keeps the digits that the product would lose.
    descent = -inner(system.gradient, solved.step)
    length_squared = inner(solved.step, system.metric.squared(solved.step))
    return Proposal(
        x=target,
        chart=system.point.chart,
        purpose=count(Purpose.STEP),
        predicted=descent / 2,
        damping=system.damping,
        direction=solved.step,
        change_squared=jnp.maximum(descent - system.damping * length_squared, 0),
        length_squared=length_squared,
        inner_steps=solved.inner_steps,
        damped_part=solved.damped_part,
        is_ill_conditioned=solved.is_ill_conditioned,
    )
