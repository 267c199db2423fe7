"""Roots at zero. Relative tests never fire on the way to one, so it is tried directly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._linear.system import LinearSolver, System
from .._problem.problem import Point
from .._util.arrays import Flag, Scalar, select
from .method import Extended, Extension, Judgement, Step
from .proposal import Proposal, Trial


class _Attempt(NamedTuple):
    reference: Scalar  # the cost at the start, or at the last attempt
    is_pending: Flag


class ZeroRoot(Extension):
    """Each time that the cost has fallen by ε², set the unknowns that head for zero to zero.

    The point is refused unless the residual vanishes there.
    """

    def _own_start(self, point: Point) -> _Attempt:
        return _Attempt(lax.stop_gradient(point.cost), jnp.asarray(False))

    def _propose(self, system: System, solver: LinearSolver, state: Extended, last: Trial) -> Step:
        step, attempt = super()._propose(system, solver, state, last), state.own
        x, cost, eps = system.point.x, lax.stop_gradient(system.point.cost), system.problem.eps
        # Near a root of multiplicity k, Newton's step covers 1/k of the way.
        inwards = -jnp.sign(x) * step.solution.direction
        heads_for_zero = (inwards > jnp.abs(x) / 16) & (inwards <= 2 * jnp.abs(x))
        is_near_underflow = (cost < jnp.finfo(cost.dtype).tiny / eps**2) & (
            cost < attempt.reference / 100
        )
        is_due = (cost <= eps**2 * attempt.reference) | is_near_underflow
        is_due &= jnp.any(heads_for_zero) & ~jnp.asarray(system.is_exact)
        root = system.problem.project(jnp.where(heads_for_zero, 0, x))
        proposal = select(is_due, step.proposal._replace(x=root, predicted=cost), step.proposal)
        attempt = _Attempt(jnp.where(is_due, cost, attempt.reference), is_due)
        return Step(step.solution, proposal, step.state._replace(own=attempt))

    def _judge(
        self, state: Extended, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        vanishes = candidate.residual_norm <= candidate.rounding
        usual = super()._judge(state, proposal, point, candidate, ratio)
        return usual.unless(state.own.is_pending, jnp.where(vanishes, ratio, -jnp.inf))

    def _update(self, state: Extended, trial: Trial) -> Extended:
        inner = select(state.own.is_pending, state.inner, self.method._update(state.inner, trial))
        return Extended(inner, state.own._replace(is_pending=jnp.asarray(False)))
