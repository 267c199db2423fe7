"""The finisher's first sweep: the undamped step, then ever more damped ones while they matter."""

import jax.numpy as jnp

from .._methods.proposal import Proposal, Purpose, Trial
from .._problem.problem import SHORT_STEP, Point, Problem
from .._util.arrays import Scalar, Vector, count, divide, norm, select
from .stopping import MOST_DAMPED_PART, Stopping, effects_of, is_short, least_gain

# The damping rises by this factor where the linear model holds. Beyond, the cost can dip in a
# narrow range, so it takes this many steps to rise by 1/ε, and more among steps about as long as x.
_COARSE, _FINE_STEPS, _FINEST_STEPS = 8, 40, 200
# Steps that have more than this many times the effect of x are skipped, but for the first.
_LONGEST = 1000


def scale(stopping: Stopping, problem: Problem, point: Point) -> Vector:
    """The diagonal of the damping's metric."""
    if stopping.is_dense:
        return point.column_norms
    # A large problem has few steps in its sweep, so a plateau's must stay within reason.
    return jnp.maximum(point.column_norms, divide(point.rounding, problem.extent(point)))


def probe(stopping: Stopping, problem: Problem, trial: Trial, step: Proposal) -> Proposal:
    """The step itself. If it promises nothing visible then rounding chose its sign, and every
    other one is taken backwards."""
    last, point = trial.proposal, trial.after
    is_backwards = last.is_for(Purpose.DAMPING_SWEEP) & (last.predicted > 0)
    is_backwards &= step.undamped_gain <= least_gain(stopping, point)
    backwards = step._replace(x=problem.project(2 * point.x - step.x), predicted=-step.predicted)
    return select(is_backwards, backwards, step)._replace(purpose=count(Purpose.DAMPING_SWEEP))


def next_damping(stopping: Stopping, problem: Problem, point: Point, step: Proposal) -> Scalar:
    """It is infinite once the sweep is over."""
    # A more damped step promises less. But near a plateau or a saddle the cost can dip where the
    # linear model sees nothing, so the sweep goes on there if its steps are cheap.
    matters = ~(step.undamped_gain <= least_gain(stopping, point))
    factor, eps = jnp.full_like(step.damping, _COARSE), problem.eps
    if stopping.is_dense and not problem.residual.iterates:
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
