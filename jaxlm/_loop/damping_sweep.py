"""The finisher's first sweep: the undamped step, and then steps with ever more damping.

Together they cover every length from Gauss-Newton's own step down to a short one along the
gradient. So if the linear model points to any lower cost, one of them finds it.
"""

import jax.numpy as jnp

from .._methods.proposal import Proposal, Purpose, Trial
from .._problem.problem import SHORT_STEP, Point, Problem
from .._util.arrays import Scalar, Vector, count, divide, norm, select
from .stopping import MOST_DAMPED_PART, Stopping, effects_of, is_short, least_gain

# Where the linear model holds, the cost varies slowly with the damping, which rises by this factor.
_COARSE = 8
# Elsewhere the cost may be lower only in a narrow range of dampings. The factor is then such that
# this many steps would raise the damping by 1/ε, or the second number if a step is as long as x.
_FINE_STEPS, _FINEST_STEPS = 40, 200
# After the first step, the sweep skips those that change the residual so many times more than x
# does.
_LONGEST = 1000


def scale(stopping: Stopping, problem: Problem, point: Point) -> Vector:
    """The diagonal of the damping's metric."""
    if stopping.is_dense:
        return point.column_norms
    # An unknown on a plateau has a tiny column, and so would take an enormous step. A large problem
    # cannot afford the many dampings that would shorten it, so its scale has a floor.
    return jnp.maximum(point.column_norms, divide(point.rounding, problem.extent(point)))


def probe(stopping: Stopping, problem: Problem, trial: Trial, step: Proposal) -> Proposal:
    """The next point to try, which is usually the end of the step.

    If a step promises no visible gain, rounding may have given the gradient the wrong sign. Such
    steps are therefore tried forwards and backwards by turns.
    """
    last, point = trial.proposal, trial.after
    is_backwards = last.is_for(Purpose.DAMPING_SWEEP) & (last.predicted > 0)
    is_backwards &= step.undamped_gain <= least_gain(stopping, point)
    backwards = step._replace(x=problem.project(2 * point.x - step.x), predicted=-step.predicted)
    return select(is_backwards, backwards, step)._replace(purpose=count(Purpose.DAMPING_SWEEP))


def next_damping(stopping: Stopping, problem: Problem, point: Point, step: Proposal) -> Scalar:
    """The damping of the sweep's next step, or infinity to end the sweep."""
    # More damping only lowers the promised gain, so the sweep can end once that is invisible.
    matters = ~(step.undamped_gain <= least_gain(stopping, point))
    factor, eps = jnp.full_like(step.damping, _COARSE), problem.eps
    if stopping.is_dense and not problem.residual.iterates:
        # But near a plateau or a saddle, a long step can gain what the linear model does not
        # promise. Where steps are cheap, the sweep goes on until they are short beside x.
        reach = jnp.max(divide(jnp.abs(step.direction), problem.extent(point)))
        matters |= ~is_short(stopping, problem, point, step) & (
            (reach > SHORT_STEP) | (step.damping < 1)
        )
        length = norm(point.column_norms * step.direction)
        fine = jnp.fmax(
            eps ** (-1 / _FINE_STEPS), divide(length, _LONGEST * norm(effects_of(problem, point)))
        )
        factor = jnp.where((reach > SHORT_STEP) & (reach < 1 / eps), fine, factor)
        factor = jnp.where((reach > 0.2) & (reach < 4), eps ** (-1 / _FINEST_STEPS), factor)
    # Damping far below the curvature does nothing, so that range is skipped.
    if stopping.is_dense:
        damping = step.damping * jnp.fmax(factor, divide(MOST_DAMPED_PART, step.damped_part))
    else:
        damping = jnp.fmax(factor * step.damping, step.curvature / _COARSE)
    return jnp.where(matters & (damping < eps**-4), damping, jnp.inf)
