"""When to stop, and whether that is a success. Every status is decided here.

A point is a success when the undamped Gauss-Newton step from it, computed as accurately as the
dtype allows, promises less than a tolerance or than rounding can show. Where the Jacobian is
singular or the residual is noisy, that step promises too much. Then the point is a success if no
step of any length lowers the cost, and rounding or the measured noise explains its gradient.

No test depends on the units of x or r, and none on how far off the start was.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._methods.method import Proposal, Trial
from .._problem.manifold import Charted
from .._problem.problem import Point, Problem, UndampedStep
from .._solution import Status
from .._util.arrays import Count, Flag, Mask, Scalar, Vector, count, divide, inner, norm, sqrt

# The method is stuck after three steps that promise next to nothing. A step that is rejected for a
# change within the cost's noise is weaker evidence, and counts as a third of one.
_FRUITLESS, _UNCERTAIN, _STUCK = 3, 1, 9
# Noise or a wrong derivative lets a method crawl on for ever, in tiny steps that gain far less than
# predicted. Noise is looked for now and then, and without it the crawl ends as a stall.
_POOR_STEPS_BETWEEN_MEASUREMENTS, _MOST_POOR_STEPS = 16, 64
# A residual that sums many terms is noisier, by up to this factor, than rounding x explains. Steps
# that chase such noise are mostly accepted, so they too count as weak evidence.
_LONG_SUMS = 30
_QUIET_STEPS = 4


class Stopping(eqx.Module):
    ftol: Scalar
    xtol: Scalar
    gtol: Scalar
    # A gain of this part of the cost does not matter. Once no more is left, one last step is taken.
    negligible: float | None = eqx.field(static=True)
    # Whether a few nearly undamped steps that promise no more are proof enough. A point that
    # recedes to infinity keeps promising the gain beyond it, so the review would never agree.
    trusts_quiet_steps: bool = eqx.field(static=True)
    stop_when: Charted | None  # x -> bool
    max_steps: int = eqx.field(static=True)


class StoppingState(NamedTuple):
    """What the tests remember between steps."""

    cost_noise: Scalar  # at the current point
    first_cost: Scalar
    stagnation: Count
    poor_steps: Count  # heavily damped steps that fell well short of their prediction
    largest_norms: Vector  # of each column, so far
    quiet_steps: Count | None  # in a row

    @classmethod
    def blank(cls, stopping: Stopping, x: Vector) -> "StoppingState":
        zero = jnp.zeros((), x.dtype)
        return cls(
            cost_noise=zero,
            first_cost=zero,
            stagnation=count(0),
            poor_steps=count(0),
            largest_norms=jnp.zeros_like(x),
            quiet_steps=count(0) if stopping.trusts_quiet_steps else None,
        )

    def update(
        self, stopping: Stopping, problem: Problem, trial: Trial, is_first: Flag, is_fresh: Flag
    ) -> "StoppingState":
        """`is_fresh` says that the method starts anew, so earlier failures do not count."""
        before, after, predicted = trial.before, trial.after, trial.proposal.predicted
        is_lost = ~trial.accepted & ~(predicted > problem.eps * before.cost)
        least_gain = jnp.maximum(
            jnp.minimum(stopping.ftol, problem.eps) * before.cost,
            before.residual_noise(problem.eps) ** 2 / 2,
        )
        is_fruitless = is_lost | (predicted <= least_gain)
        is_damped = trial.proposal.damping * trial.proposal.length > 100 * trial.proposal.curvature
        is_poor = (is_damped & (trial.gain_ratio < 0.5)) | self.suspects_noise
        is_moving = before.cost - after.cost > 1000 * self.cost_noise
        has_gained = before.cost - after.cost > jnp.minimum(self.cost_noise, before.cost / 100)
        is_uncertain = ~trial.accepted & (predicted <= self.cost_noise)
        is_uncertain |= 2 * predicted <= (_LONG_SUMS * before.residual_noise(problem.eps)) ** 2
        evidence = jnp.where(is_fruitless, _FRUITLESS, _UNCERTAIN * count(is_uncertain))
        quiet_steps = self.quiet_steps
        if quiet_steps is not None:
            is_quiet = (predicted > 0) & is_negligible(stopping, before, predicted)
            is_quiet &= trial.proposal.damping <= 10 * problem.eps**0.5
            quiet_steps = jnp.where(is_quiet, quiet_steps + 1, 0)
        return StoppingState(
            cost_noise=after.cost_noise(problem.eps),
            first_cost=jnp.where(is_first, after.cost, self.first_cost),
            stagnation=jnp.where(has_gained | is_fresh, 0, self.stagnation + evidence),
            poor_steps=jnp.where(is_moving | is_first, 0, self.poor_steps + count(is_poor)),
            largest_norms=jnp.maximum(self.largest_norms, after.column_norms),
            quiet_steps=quiet_steps,
        )

    @property
    def suspects_noise(self) -> Flag:
        return (self.poor_steps + 1) % _POOR_STEPS_BETWEEN_MEASUREMENTS == 0

    @property
    def is_crawling(self) -> Flag:
        return self.poor_steps + 1 >= _MOST_POOR_STEPS

    @property
    def is_stuck(self) -> Flag:
        return self.stagnation >= _STUCK


def first_of(*cases: tuple[Array | bool, Status | Array]) -> Count:
    """The status of the first case that holds."""
    status = count(Status.RUNNING)
    for holds, value in reversed(cases):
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


def status_at_point(
    stopping: Stopping, problem: Problem, point: Point, tried: Point, is_first: Flag
) -> Count:
    """The status that a point has without a look at the next step. The first is the one tried."""
    fault = first_of((is_first, input_status(problem, tried)))
    stop_when, x = stopping.stop_when, lax.stop_gradient(point.x)
    fired = stop_when is not None and stop_when(x)
    return first_of((~is_running(fault), fault), (fired, Status.STOP_WHEN))


def after_last_step(status: Count, was_last: Flag | None, state: StoppingState) -> Count:
    """The status, in a solve that may end once the gain is negligible."""
    if was_last is None:
        return status
    is_quiet = state.quiet_steps is not None and state.quiet_steps >= _QUIET_STEPS
    return first_of((~is_running(status), status), (was_last | is_quiet, Status.FTOL))


def within_limit(stopping: Stopping, steps: Count, status: Count) -> Count:
    return first_of((~is_running(status), status), (steps >= stopping.max_steps, Status.MAX_STEPS))


def confirmed(status: Count, cost: Scalar) -> Count:
    """The final status, given the cost as it is computed afresh for the user.

    At the very edge of the residual's domain, another order of rounding can make that NaN.
    """
    return first_of(((status > 0) & ~jnp.isfinite(cost), Status.STALLED), (True, status))


def unless_column_is_lost(status: Count, point: Point) -> Count:
    """The final status. A column whose square underflows hides its unknown from every test."""
    limits = jnp.finfo(point.x.dtype)
    effect = jnp.abs(point.restrict(point.gradient) * point.x)
    is_lost = (point.column_norms < limits.tiny**0.5) & (effect > limits.eps**0.25 * point.cost)
    is_inexact = ~is_exact_fit(point, float(limits.eps))
    is_judged = (status > 0) & (status != Status.STOP_WHEN.value) & is_inexact
    return first_of((is_judged & jnp.any(is_lost), Status.STALLED), (True, status))


def stretched(point: Point, proposal: Proposal) -> UndampedStep:
    """The minimum of the undamped model along the proposal. The true one is at least as low."""
    slope = -inner(point.gradient, proposal.direction)
    stretch = divide(slope, proposal.curvature)
    return UndampedStep(
        step=stretch * proposal.direction,
        decrease=jnp.maximum(stretch * slope, _scaled_gradient(point) ** 2) / 2,
        is_accurate=jnp.asarray(False),
    )


def tolerance_status(
    stopping: Stopping, problem: Problem, point: Point, undamped: UndampedStep, rounding: Vector
) -> Count:
    """The success that the step shows, if any. `rounding` is that of each entry of the gradient."""
    eps = problem.eps

    def test(tolerance: Scalar, met: Flag, status: Status) -> tuple[Flag, Count]:
        # A tolerance finer than the dtype can only be met by the luck of rounding.
        reported = jnp.where(tolerance < eps, Status.PRECISION_FLOOR.value, status.value)
        return (tolerance > 0) & met, reported

    is_settled = jnp.all(jnp.abs(undamped.step) <= stopping.xtol * jnp.abs(point.x))
    # One huge column makes the noise of the whole residual huge, but not that of every unknown.
    is_rounding = jnp.all(jnp.abs(point.restrict(point.gradient)) <= 4 * rounding)
    is_rounding &= 2 * undamped.decrease <= point.residual_noise(eps) ** 2
    return first_of(
        test(stopping.gtol, _is_orthogonal(stopping, point), Status.GTOL),
        test(stopping.ftol, undamped.decrease <= stopping.ftol * point.cost, Status.FTOL),
        test(stopping.xtol, is_settled, Status.XTOL),
        (is_rounding, Status.PRECISION_FLOOR),
    )


def is_negligible(stopping: Stopping, point: Point, decrease: Scalar) -> Flag | bool:
    return stopping.negligible is not None and jnp.abs(decrease) < stopping.negligible * point.cost


def may_be_final(
    stopping: Stopping, problem: Problem, point: Point, proposal: Proposal, state: StoppingState
) -> Flag:
    """A cheap test that holds wherever the undamped step could end the solve.

    That step gains at least as much as the proposal, so each tolerance bounds the proposal's gain.
    """
    size = norm(point.restrict(point.column_norms * point.x))
    unseen = jnp.maximum(
        point.residual_noise(problem.eps), point.x.size**0.5 * stopping.xtol * size
    )
    is_small = ~(proposal.predicted > jnp.maximum(2 * stopping.ftol * point.cost, unseen**2))
    is_zero = underflows(problem, point) | has_vanished(problem, point, state)
    return is_small | is_zero | _is_orthogonal(stopping, point)


def is_exact_fit(point: Point, eps: float) -> Flag:
    """Whether the residual is all rounding, so that nothing is left to gain in any direction."""
    return sqrt(2 * point.cost) <= _LONG_SUMS * point.residual_noise(eps)


def has_vanished(problem: Problem, point: Point, state: StoppingState) -> Flag:
    return point.cost <= problem.eps**2 * state.first_cost


def _is_orthogonal(stopping: Stopping, point: Point) -> Flag:
    limit = stopping.gtol * sqrt(2 * point.cost) * point.column_norms
    return jnp.all(jnp.abs(point.restrict(point.gradient)) <= limit)


def _scaled_gradient(point: Point) -> Scalar:
    """The most that moving one unknown could take off the residual."""
    size = jnp.abs(point.restrict(point.gradient))
    return jnp.max(jnp.where(size == 0, 0, size / point.column_norms))


def model_proves_little(problem: Problem, point: Point) -> Flag:
    """Whether the linear model says nothing about the steps that matter to some unknown."""
    is_weak = _has_weak_unknown(problem, point)
    return is_weak if problem.box is None else is_weak | jnp.any(leaving_bounds(problem, point))


def _has_weak_unknown(problem: Problem, point: Point) -> Flag:
    """Whether the cost cannot see some unknown change by its whole size, to first order.

    A start of zero gives no size.
    """
    effect = point.restrict(point.column_norms) * extent_of(problem, point)
    is_weak = (effect > 0) & (effect**2 < 2 * problem.eps * point.cost)
    return jnp.any(is_weak & (problem.start != 0))


def leaving_bounds(problem: Problem, point: Point) -> Mask:
    """The unknowns that are within a hundred steps of a bound, and heading away from it.

    A root in the residual, as in that of a count of zero, makes a column huge beside the bound.
    The steps are then tiny, however much there is to gain further out.
    """
    assert problem.box is not None
    gradient = point.restrict(point.gradient)
    distance = jnp.where(gradient < 0, point.x - problem.box.lower, problem.box.upper - point.x)
    is_nearly_exact = sqrt(2 * point.cost) <= 1000 * point.residual_noise(problem.eps)
    return (100 * jnp.abs(gradient) > distance * point.column_norms**2) & ~is_nearly_exact


def review_scale(problem: Problem, point: Point) -> Vector:
    """The column norms, raised where an unknown has no effect, or it would take boundless steps."""
    least = divide(point.residual_noise(problem.eps), extent_of(problem, point))
    # An unknown that started at zero may just be small.
    norms = jnp.maximum(point.column_norms, jnp.where(problem.start == 0, 0, least))
    return jnp.where(norms > 0, norms, 1)


def extent_of(problem: Problem, point: Point) -> Vector:
    return jnp.maximum(jnp.abs(point.x), jnp.abs(problem.start))


def underflows(problem: Problem, point: Point) -> Flag:
    """Whether the cost and its rounding are too small for the tests to mean anything."""
    size = jnp.maximum(point.cost, point.residual_noise(problem.eps) ** 2)
    return size <= 1024 * jnp.finfo(size.dtype).tiny


def underflow_status(
    problem: Problem, point: Point, state: StoppingState, step: Vector, is_zero: Flag
) -> Count:
    """A zero residual is a success, and so is a root that x has all but reached."""
    has_arrived = jnp.all(jnp.abs(step) <= problem.eps**0.5 * jnp.abs(point.x))
    has_arrived &= point.cost < problem.eps * state.first_cost
    return first_of(
        (is_zero, Status.GTOL), (has_arrived, Status.PRECISION_FLOOR), (True, Status.STALLED)
    )


def rounding_explains_gradient(
    problem: Problem, point: Point, state: StoppingState, rounding: Vector
) -> Flag:
    """Whether moving any one unknown would gain less than the rounding of the cost it affects."""
    residual = sqrt(2 * point.cost)
    extent = extent_of(problem, point)
    # At the minimum of x² + 1 the column vanishes with the gradient. Such a column is measured
    # against the distance that its unknown has covered.
    norms = jnp.clip(divide(residual, extent), point.column_norms, state.largest_norms)
    noise = divide(rounding, point.column_norms)
    # The last term allows for cancellation inside the residual, which the Jacobian does not show.
    hidden = 8 * noise * (residual + 16 * noise) + problem.eps ** (2 / 3) * residual**2
    size = jnp.abs(point.restrict(point.gradient))
    is_on_plateau = (extent > 0) & (size * extent <= problem.eps * residual**2)
    return jnp.all((size <= norms * sqrt(hidden)) | is_on_plateau)


def noise_hides(point: Point, noise: Scalar, gain_in_residual: Scalar) -> Flag:
    """Whether noise of this size in the residual changes the cost by more than such a gain."""
    return gain_in_residual**2 < 8 * noise * (sqrt(2 * point.cost) + noise)


def reviewed_status(
    *,
    underflow: Count,
    tolerance: Count,
    is_in_noise: Flag,
    is_crawling: Flag,
    is_dead_end: Flag,
    is_explained: Flag,
) -> Count:
    """The status from the review's findings. At a dead end, no step lowers the cost."""
    return first_of(
        (~is_running(underflow), underflow),
        (~is_running(tolerance), tolerance),
        (is_in_noise | (is_dead_end & is_explained), Status.PRECISION_FLOOR),
        (is_dead_end | is_crawling, Status.STALLED),
    )
