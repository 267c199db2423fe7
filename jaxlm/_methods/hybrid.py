"""LM on a sparse problem, with Newton's model in place of Gauss-Newton's while it predicts better.

Where the residuals stay large, JᵀJ misses much of the curvature in the weakly held directions. Only
heavy damping then keeps Gauss-Newton stable, and it takes hundreds of steps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._linear.definite import until_definite
from .._linear.system import LinearSolver, System
from .._problem.problem import Point, Problem
from .._sparse.blocks import BlockJacobian
from .._sparse.hessian import hessian_of
from .._util.arrays import Flag, Scalar, inner
from .damped_step import damped_step
from .lm import LM
from .method import Judgement, Step
from .proposal import Proposal, Trial

# While a step changes the cost by more than this part, the residuals are not yet the final ones.
_MOST_CHANGE = 0.2
# While Gauss-Newton's prediction is this close, it converges quickly, and its steps cost less.
_GOOD_PREDICTION = 0.1


class _State(NamedTuple):
    lm: Any
    is_newton: Flag
    curvature: Scalar  # along the last step, in units of the damping


class HybridLM(LM):
    def _start(self, point: Point, state: Any = None) -> Any:
        return _State(super()._start(point), jnp.asarray(False), jnp.zeros_like(point.cost))

    def _system(self, problem: Problem, trial: Trial, state: Any) -> System:
        return super()._system(problem, trial, state.lm)

    def _propose(self, system: System, solver: LinearSolver, state: Any, last: Trial) -> Step:
        if system.reversible:  # Reverse mode cannot pass through the repeated attempts.
            return super()._propose(system, solver, state, last)
        is_newton = state.is_newton & ~jnp.asarray(system.is_exact)
        system = system.replace(hessian=hessian_of(system, is_newton))

        def attempt(damping: Scalar) -> Proposal:
            return damped_step(system.replace(damping=damping), solver)

        # Only Newton's matrix can be indefinite by more than rounding.
        least = jnp.where(is_newton, state.curvature / 10, 16 * system.problem.eps)
        step = until_definite(attempt, system.damping, least, growth=4)
        images = BlockJacobian.at(system.problem, system.point).push_all(step.direction)
        change_squared = jnp.stack([inner(image, image) for image in images]).sum()
        step = step._replace(change_squared=change_squared)
        return Step(step, step, state)

    def _judge(
        self, state: Any, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        return super()._judge(state.lm, proposal, point, candidate, ratio)

    def _update(self, state: Any, trial: Trial) -> Any:
        proposal, before = trial.proposal, trial.before
        actual, penalty = (
            trial.gain_ratio * proposal.predicted,
            proposal.damping * proposal.length_squared,
        )
        gauss_newton = -inner(before.gradient, proposal.direction) - proposal.change_squared / 2
        error_to_beat = jnp.where(
            state.is_newton,
            jnp.abs(actual - proposal.predicted - penalty / 2),
            _GOOD_PREDICTION * gauss_newton,
        )
        is_newton = jnp.abs(actual - gauss_newton) > error_to_beat
        return _State(
            lm=super()._update(state.lm, trial),
            is_newton=is_newton & (jnp.abs(actual) < _MOST_CHANGE * before.cost),
            curvature=proposal.curvature,
        )
