"""The gain ratio of a proposal: the cost's actual decrease over the predicted one."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._problem.problem import Point, Problem
from .._util.arrays import Scalar, divide, inner, sqrt
from .method import Proposal


def evaluate_proposal(
    problem: Problem,
    point: Point,
    proposal: Proposal,
    noise: Scalar,
    reversible: bool,
) -> tuple[Point, Scalar]:
    """Evaluate the proposal. The gain ratio is −inf if it is of no use."""
    usable = jnp.all(jnp.isfinite(proposal.x))
    if reversible:
        # A NaN that is evaluated and then discarded would still spoil the gradient.
        frozen = jax.tree.map(lax.stop_gradient, (problem, proposal.x, point))
        usable &= frozen[0].evaluate(*frozen[1:]).is_finite
    candidate = problem.evaluate(jnp.where(usable, proposal.x, point.x), point)
    usable &= candidate.is_finite & (proposal.predicted > 0)
    if problem.box is not None:
        # Where the slope on a bound is infinite no step could leave it, so do not land there.
        must_leave = problem.box.touches(candidate.x) & (
            candidate.restrict(candidate.gradient) != 0
        )
        usual_gradient = point.column_norms * sqrt(2 * point.cost)
        steep = problem.eps**0.25 * jnp.abs(candidate.gradient) > usual_gradient
        usable &= ~jnp.any(must_leave & steep & (usual_gradient > 0) & (candidate.x != point.x))

    # Near the solution the difference of two costs is all rounding, while the gradients still
    # measure it, by the trapezoidal rule.
    actual = point.cost - candidate.cost
    within_rounding = jnp.maximum(jnp.abs(actual), proposal.predicted) <= noise
    trapezoid = -inner(point.gradient + candidate.gradient, candidate.x - point.x) / 2
    ratio = jnp.where(
        within_rounding,
        lax.stop_gradient(divide(trapezoid, proposal.predicted)),
        divide(actual, jnp.where(within_rounding, 0, proposal.predicted)),
    )
    cost = jnp.where(within_rounding, jnp.minimum(point.cost, candidate.cost), candidate.cost)
    return eqx.tree_at(lambda p: p.cost, candidate, cost), jnp.where(usable, ratio, -jnp.inf)
