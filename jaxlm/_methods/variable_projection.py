"""Variable projection in Kaufman's form, as an addition to LM.

A step leaves the linear unknowns undamped, which eliminates them from the subproblem. They are then
solved for afresh at the step's end, so the loop sees only points at which they are optimal.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import Diagonal, LinearSolver, System
from .._problem.problem import Point, Problem
from .._util.arrays import Flag, Mask, Scalar, Vector, select
from .damped_step import damped_step
from .method import Extended, Extension, Judgement, Step
from .proposal import Proposal, Trial
from .scaling import MOST_SAFEGUARDED_UNKNOWNS, toward_relative

# Damping is measured against whole columns, of which the projection leaves only a small part.
FIRST_DAMPING = 1e-4


class VariableProjection(eqx.Module):
    """The default `LM`, with the unknowns in which the residual is linear eliminated.

    Their starting values do not matter. The solution, its derivatives and its covariance cover all
    the unknowns, as with any other method.

    The search for linear unknowns tries the largest arrays first. In an array of more than 64
    entries, it tries only whole rows and columns. It follows arithmetic, indexing, matrix products,
    convolutions, FFTs and `scan`, but no `while_loop` or callback. Any constraints must be linear
    in the same unknowns.

    Args:
        linear: True for the unknowns in which the residual is jointly affine: concrete booleans or
            boolean arrays, as a prefix of the tree of `x0`. In a `SparseProblem` it describes one
            row of each variable. None finds them from the traced residual.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> t = jnp.linspace(0, 1, 10)
        >>> decay = lambda p: p[0] * jnp.exp(-p[1] * t) - 500 * jnp.exp(-3 * t)
        >>> sol = jaxlm.least_squares(decay, jnp.array([0, 1.0]), method=jaxlm.VariableProjection())
        >>> round(float(sol.x[0])), round(float(sol.x[1]))
        (500, 3)
    """

    linear: Any = None


class _Memory(NamedTuple):
    is_first: Flag  # whether the linear unknowns have yet to be solved for
    norms: Vector  # of the other unknowns' columns, when they were first seen


class Projection(Extension):
    linear: Mask

    def _own_start(self, point: Point) -> _Memory:
        return _Memory(jnp.asarray(True), jnp.zeros_like(point.x))

    def _system(self, problem: Problem, trial: Trial, state: Extended) -> System:
        # A rate's column is in proportion to its amplitude, which grows without limit as two rates
        # approach each other. A scaling that followed it would never let them part again.
        point, norms = trial.after, state.own.norms
        is_small = jnp.sum(~self.linear) <= MOST_SAFEGUARDED_UNKNOWNS
        norms = jnp.where(is_small, toward_relative(norms, problem.extent(point), 1), norms)
        system = super()._system(problem, trial, state)
        return system.replace(metric=self._metric(problem, point, norms))

    def _metric(self, problem: Problem, point: Point, norms: Vector) -> Diagonal:
        own = jnp.where(point.column_norms > 0, point.column_norms, 1)
        # A trace of damping remains, for when two of the linear unknowns have the same column.
        trace = problem.tolerances.linear_scale * own
        scales = jnp.where(self.linear, trace, jnp.where(norms > 0, norms, own))
        return Diagonal(scales, is_scaled=True)

    def _propose(self, system: System, solver: LinearSolver, state: Extended, last: Trial) -> Step:
        step = super()._propose(system, solver, state, last)
        is_first = state.own.is_first & ~jnp.asarray(system.is_exact)
        return step._replace(proposal=self._projected(system, solver, step.proposal, is_first))

    def _projected(
        self, system: System, solver: LinearSolver, step: Proposal, is_first: Flag
    ) -> Proposal:
        """The finisher's points are projected too."""
        problem, point = system.problem, system.point
        # The first step moves only the linear unknowns, and forgets where they started.
        movable = self.linear if problem.movable is None else self.linear & problem.movable
        cleared = jnp.where(movable, problem.project(0 * point.x), point.x)
        accurately = step.is_ill_conditioned | system.is_exact
        there = problem.evaluate(jnp.where(is_first, cleared, step.x), point, accurately)
        solved = self._solve_linear(system, solver, there)
        first_gain = point.cost - there.cost + solved.predicted
        return step._replace(
            x=jnp.where(jnp.all(jnp.isfinite(solved.x)), solved.x, there.x),
            predicted=jnp.where(is_first, first_gain, step.predicted),
            inner_steps=step.inner_steps + solved.inner_steps,
        )

    def _solve_linear(self, system: System, solver: LinearSolver, there: Point) -> Proposal:
        problem, damping = system.problem, jnp.minimum(system.damping, 1)
        metric = self._metric(problem, there, there.column_norms)
        linear = System.at(problem, there, damping, metric, system.forcing**2).replace(
            free=self.linear if there.free is None else self.linear & there.free,
            reversible=system.reversible,
            memory=system.memory,
        )
        return damped_step(solver._factorise(linear), solver)

    def _judge(
        self, state: Extended, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        # The first step may change the other unknowns' columns by any factor.
        usual = super()._judge(state, proposal, point, candidate, ratio)
        return usual.unless(state.own.is_first, ratio)

    def _update(self, state: Extended, trial: Trial) -> Extended:
        # Only the first step's end shows the true sizes of the other unknowns' columns.
        (is_first, norms), after = state.own, trial.after
        afresh = self.method._start(after, state.inner)
        inner = select(is_first, afresh, self.method._update(state.inner, trial))
        norms = jnp.where((norms > 0) | self.linear, norms, after.restrict(after.column_norms))
        return Extended(inner, _Memory(jnp.asarray(False), norms))
