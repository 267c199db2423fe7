"""Roots at zero. Relative tests never fire on the way to one, so it is tried directly."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._linear.system import LinearSolver, System
from .._problem.problem import Point
from .._util.arrays import Flag, Scalar, select
from .method import Extension, Proposal, Trial


class _Attempt(NamedTuple):
    reference: Scalar  # the cost at the start, or at the last attempt
    is_pending: Flag


class ZeroRoot(Extension):
    """Each time that the cost has fallen by ε², set the unknowns that head for zero to zero.

    The point is refused unless the residual vanishes there.
    """

    def _init(self, point: Point) -> Any:
        return self.method._init(point), _Attempt(lax.stop_gradient(point.cost), jnp.asarray(False))

    def _adjust(
        self, system: System, solver: LinearSolver, state: Any, step: Proposal, last: Trial
    ) -> tuple[Proposal, Any]:
        step, (inner_state, attempt) = super()._adjust(system, solver, state, step, last)
        x, cost, eps = system.point.x, lax.stop_gradient(system.point.cost), system.problem.eps
        # Near a root of multiplicity k, Newton's step covers 1/k of the way.
        inwards = -jnp.sign(x) * step.direction
        heads_for_zero = (inwards > jnp.abs(x) / 16) & (inwards <= 2 * jnp.abs(x))
        is_near_underflow = (cost < jnp.finfo(cost.dtype).tiny / eps**2) & (
            cost < attempt.reference / 100
        )
        is_due = (cost <= eps**2 * attempt.reference) | is_near_underflow
        is_due &= jnp.any(heads_for_zero)
        root = system.problem.project(jnp.where(heads_for_zero, 0, x))
        step = select(is_due, step._replace(x=root, predicted=cost), step)
        return step, (inner_state, _Attempt(jnp.where(is_due, cost, attempt.reference), is_due))

    def _vetoes(self, state: Any, point: Point, candidate: Point) -> Flag:
        vanishes = candidate.residual_norm <= candidate.rounding
        is_vetoed = super()._vetoes(state, point, candidate)
        return jnp.where(state[1].is_pending, ~vanishes, is_vetoed)

    def _update(self, state: Any, trial: Trial) -> Any:
        updated = select(state[1].is_pending, state[0], self.method._update(state[0], trial))
        return updated, state[1]._replace(is_pending=jnp.asarray(False))
