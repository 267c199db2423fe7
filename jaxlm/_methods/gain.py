"""The gain ratio of a proposal: the cost's actual decrease over the predicted one."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from .._problem.problem import Point, Problem
from .._util.arrays import Flag, Scalar, divide, inner, without_gradient
from .proposal import Proposal, Purpose


def decrease_by_slopes(point: Point, candidate: Point) -> Scalar:
    """The decrease of the cost that the gradients at both ends imply, by the trapezoidal rule."""
    return -inner(point.gradient + candidate.gradient, candidate.x - point.x) / 2


def as_seen_from(point: Point, candidate: Point) -> Point:
    """The candidate, with a cost whose difference from the point's covers the excess too."""
    if point.excess is None or candidate.excess is None:
        return candidate
    cost = candidate.cost - point.excess.fall_to(candidate.excess, candidate.x - point.x)
    # Only a check changes the cap, and that moves x little or not at all.
    cost = jnp.where(point.excess.cap == candidate.excess.cap, cost, point.cost)
    return dataclasses.replace(candidate, cost=cost)


def gain_ratio(problem: Problem, point: Point, proposal: Proposal, candidate: Point) -> Scalar:
    # Near the solution the difference of two costs is all rounding, while the gradients still
    # measure it. They say nothing of what a long step passes on its way.
    actual = point.cost - candidate.cost
    is_unseen = jnp.maximum(jnp.abs(actual), proposal.predicted) <= point.cost_margin(problem.eps)
    is_unseen &= problem.is_near(point, candidate)
    return jnp.where(
        is_unseen,
        lax.stop_gradient(divide(decrease_by_slopes(point, candidate), proposal.predicted)),
        divide(actual, jnp.where(is_unseen, 0, proposal.predicted)),
    )


def evaluate_proposal(
    problem: Problem, point: Point, proposal: Proposal, reversible: bool
) -> tuple[Point, Flag]:
    """The point that is proposed, and whether the solve could go on from there."""
    usable, is_check = jnp.all(jnp.isfinite(proposal.x)), proposal.is_for(Purpose.CHECK)
    accurately = proposal.is_ill_conditioned | is_check
    if reversible:
        # A NaN that is evaluated and then discarded would still spoil the gradient.
        frozen = without_gradient((problem, proposal.x, point))
        usable &= frozen[0].evaluate(*frozen[1:]).is_finite
    candidate = problem.evaluate(
        jnp.where(usable, proposal.x, point.x), point, accurately, is_check
    )
    usable &= candidate.is_finite
    if problem.box is not None:
        # Where the slope on a bound is infinite no step could leave it, so do not land there.
        must_leave = problem.box.touches(candidate.x) & (
            candidate.restrict(candidate.gradient) != 0
        )
        usual_gradient = point.column_norms * point.residual_norm
        steep = problem.tolerances.steepness * jnp.abs(candidate.gradient) > usual_gradient
        usable &= ~jnp.any(must_leave & steep & (usual_gradient > 0) & (candidate.x != point.x))
    return candidate, usable
