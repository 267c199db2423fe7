"""The test that certifies a minimum, and the statuses of bad input.

A point is a success when the undamped Gauss-Newton step from it, computed as accurately as the
dtype allows, promises less than a tolerance or than rounding can show. No test depends on the units
of x or r, and none on how far the cost has fallen.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linear.system import MOST_ITERATIONS
from .._methods.proposal import Proposal, Purpose, Trial
from .._problem.manifold import Charted
from .._problem.problem import SHORT_STEP, Point, Problem
from .._solution import Status
from .._transforms.lanes import when
from .._util.arrays import Count, Flag, Mask, Scalar, Vector, count, norm, without_gradient

# A step counts as undamped if no more than this part of any direction is held back.
MOST_DAMPED_PART = 0.05
# CG that runs out of iterations is believed only if they have all gained less than this part.
_DRIED_UP = 1e-6


class Stopping(eqx.Module):
    ftol: Scalar
    xtol: Scalar
    gtol: Scalar
    stop_when: Charted | None  # x -> bool
    max_steps: int = eqx.field(static=True)
    # The damping of the step that stands for the undamped one, in units of JᵀJ's diagonal.
    least_damping: float = eqx.field(static=True)
    # Whether exact solves are dense. They are then cheap, and report whether J is singular.
    is_dense: bool = eqx.field(static=True)


class Assessment(NamedTuple):
    status: Count
    is_small: Flag  # whether the step would certify the point, if it were known to be undamped
    gradient_rounding: Vector  # It is worked out only if a test or the finisher needs it.


def first_of(*cases: tuple[Array | bool, Status | Array]) -> Count:
    """The status of the first case that holds."""
    status = count(Status.RUNNING)
    for holds, value in reversed(cases):
        if holds is not False:
            status = jnp.where(holds, count(value), status)
    return status


def is_running(status: Count) -> Flag:
    return status == Status.RUNNING.value


def input_status(problem: Problem, point: Point) -> Count:
    """What is wrong with the input, given the first point."""
    box, start, shift = problem.box, problem.start, problem.start_shift
    return first_of(
        (~jnp.all(jnp.isfinite(start)), Status.NONFINITE_START),
        (box is not None and ~jnp.all(box.lower <= box.upper), Status.INVALID_BOUNDS),
        (box is not None and jnp.any(box.project(start) != start), Status.START_OUTSIDE_BOUNDS),
        (~jnp.isfinite(point.cost), Status.NONFINITE_RESIDUAL),
        (~point.is_finite, Status.NONFINITE_JACOBIAN),
        (shift is not None and jnp.any(jnp.isnan(shift)), Status.NONFINITE_JACOBIAN),
    )


def status_at_point(stopping: Stopping, problem: Problem, trial: Trial) -> Count:
    """The status that a point has without a look at the next step."""
    fault = first_of((trial.proposal.is_for(Purpose.START), input_status(problem, trial.candidate)))
    stop_when, x = stopping.stop_when, without_gradient(trial.after.x)
    is_stopped = stop_when is not None and stop_when(x)
    return first_of((~is_running(fault), fault), (is_stopped, Status.STOP_WHEN))


def cost_limit(problem: Problem, point: Point) -> Scalar | None:
    """The most that the cost on a bound may be, given the cost that the loop found just inside it.

    The margin is wide, so that only a jump in the residual exceeds it.
    """
    return None if problem.box is None else 2 * point.whole_cost + point.rounding**2 / problem.eps


def confirmed(status: Count, cost: Scalar, has_jumped: Flag | bool = False) -> Count:
    """The final status, given the cost as it is computed afresh for the user.

    At the very edge of the residual's domain, another order of rounding can make that NaN. And
    the residual may jump on the bound of a fixed unknown, where the loop never evaluates it.
    """
    is_refuted = ~jnp.isfinite(cost) | has_jumped
    return first_of(((status > 0) & is_refuted, Status.STALLED), (True, status))


def assess(
    stopping: Stopping,
    problem: Problem,
    point: Point,
    step: Proposal,
    is_check: Flag,
    is_finishing: Flag,
) -> Assessment:
    """What a step shows about the point that it leaves. The step of a check has least damping."""
    stopping, problem, point, step = without_gradient((stopping, problem, point, step))
    eps, rounding = problem.eps, point.rounding
    slopes = jnp.abs(point.restrict(point.gradient))
    # The best single unknown takes this much off the residual, so the true step takes no less.
    best_single = jnp.max(jnp.where(slopes == 0, 0, slopes / point.column_norms))
    gain = jnp.minimum(jnp.maximum(step.undamped_gain, best_single**2 / 2), point.cost)

    def find_rounding() -> Vector:
        return problem.lineariser.gradient_rounding(problem, point)

    is_rounding = 2 * gain <= rounding**2
    if problem.lineariser.is_dense:
        gradient_rounding = find_rounding()
    else:
        gradient_rounding = when(is_rounding | is_finishing, find_rounding, jnp.zeros_like(slopes))
    # One huge column makes the rounding of the whole residual huge, but not that of every unknown.
    is_rounding &= jnp.all(slopes <= 4 * gradient_rounding)

    def test(tolerance: Scalar, is_met: Flag, status: Status) -> tuple[Flag, Count]:
        # A tolerance finer than the dtype can only be met by the luck of rounding.
        reported = jnp.where(tolerance < eps, Status.PRECISION_FLOOR.value, status.value)
        return (tolerance > 0) & is_met, reported

    is_settled = jnp.all(jnp.abs(step.direction) <= stopping.xtol * jnp.abs(point.x))
    status = first_of(
        test(stopping.gtol, best_single <= stopping.gtol * point.residual_norm, Status.GTOL),
        test(stopping.ftol, gain <= stopping.ftol * point.cost, Status.FTOL),
        test(stopping.xtol, is_settled & jnp.isfinite(best_single), Status.XTOL),
        (is_rounding, Status.PRECISION_FLOOR),
    )
    if stopping.is_dense:
        is_undamped = is_determined(stopping, problem, point, step)
        # Only the check's accurate evaluation tells a column of zeros from one that underflowed.
        is_zero = (point.column_norms == 0) & (point.free is None or point.free)
        # And only the check looks for an `Excess`, which may be what makes ‖r‖ dwarf ‖Dx‖.
        is_dwarfed = 3 * eps * point.residual_norm > 2 * rounding
        is_undamped &= is_check | ~(jnp.any(is_zero) | is_dwarfed)
    else:
        is_undamped = is_check & (is_settled_by_cg(point, step, gain) | is_rounding)
    is_undamped &= ~jnp.any(leaving_bounds(problem, point)) & ~slope_underflows(point)
    # No step can gain more than the whole cost, so a residual below rounding needs no undamped one.
    is_certified = is_undamped | (is_rounding & (point.residual_norm <= rounding))
    underflows = _has_lost_digits(jnp.maximum(point.cost, rounding**2))
    has_vanished = point.residual_norm <= rounding / problem.tolerances.effect
    return Assessment(
        status=first_of(
            (point.cost == 0, Status.GTOL),  # `unless_underflow` keeps any other cost above zero.
            (underflows & has_vanished, Status.PRECISION_FLOOR),
            (underflows, Status.STALLED),
            (is_certified, status),
        ),
        is_small=~is_running(status),
        gradient_rounding=gradient_rounding,
    )


def _has_lost_digits(sum_of_products: Array) -> Array:
    """Whether some of its terms will have underflowed."""
    return sum_of_products <= 1024 * jnp.finfo(sum_of_products.dtype).tiny


def slope_underflows(point: Point) -> Flag:
    """Whether an unknown that matters is so huge that its entry of the gradient underflows."""
    matters = point.restrict(point.column_norms) * jnp.abs(point.x) > point.rounding
    is_lost = _has_lost_digits(point.column_norms * point.residual_norm)
    return jnp.any(matters & is_lost) & ~point.is_exact_fit


def least_gain(stopping: Stopping, point: Point) -> Scalar:
    """The least decrease of the cost that is both visible and wanted."""
    return jnp.maximum(2 * point.cost_rounding, stopping.ftol * point.cost)


def effects_of(problem: Problem, point: Point) -> Vector:
    """How much each free unknown would change the residual, to first order, if it doubled."""
    return point.restrict(point.column_norms) * problem.extent(point)


def shares_rounding(problem: Problem, point: Point) -> Mask:
    """The unknowns that no huge column dwarfs, so that the residual's noise is theirs too."""
    return effects_of(problem, point) >= point.rounding / problem.tolerances.effect


def is_short(stopping: Stopping, problem: Problem, point: Point, step: Proposal) -> Flag:
    """Whether the step changes the residual far less than even the weakest unknown does.

    No step with more damping can then move any unknown far. A looser `ftol` leaves a longer step.
    """
    effects = effects_of(problem, point)
    weakest = jnp.min(jnp.where(effects > 0, effects, jnp.inf))
    limit = SHORT_STEP * weakest * jnp.sqrt(jnp.maximum(stopping.ftol / problem.eps, 1))
    return ~(norm(point.column_norms * step.direction) > limit)


def is_determined(stopping: Stopping, problem: Problem, point: Point, step: Proposal) -> Flag:
    """Whether J, and not the damping, has set all of a dense step, and the step is short.

    On a plateau, a long step can gain where the linear model sees nothing.
    """
    return (step.damped_part <= MOST_DAMPED_PART) & is_short(stopping, problem, point, step)


def is_settled_by_cg(point: Point, step: Proposal, gain: Scalar) -> Flag:
    return (step.inner_steps < MOST_ITERATIONS) | (gain <= _DRIED_UP * point.cost)


def leaving_bounds(problem: Problem, point: Point) -> Mask | bool:
    """The unknowns that are within a hundred steps of a bound, and heading away from it.

    A square root in the residual, as in that of a count of zero, makes a column huge beside the
    bound. The steps are then tiny, however much there is to gain further out.
    """
    if problem.box is None:
        return False
    gradient = point.restrict(point.gradient)
    distance = jnp.where(gradient < 0, point.x - problem.box.lower, problem.box.upper - point.x)
    is_near = 100 * jnp.abs(gradient) > distance * point.column_norms**2
    return is_near & ~point.is_exact_fit
