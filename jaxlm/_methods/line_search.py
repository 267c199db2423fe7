"""Backtracking on Armijo's condition."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from .._linear.system import System
from .._util.arrays import Flag, Scalar, Vector, inner
from .method import Proposal


def armijo(
    system: System, proposal: Proposal, *, first: ArrayLike, shrink: float, slope: float, skip: Flag
) -> Proposal:
    """Shorten the step d to td, for the first t with f(x + td) − f(x) ≤ slope · t gᵀd.

    With `skip`, take t = `first` untested. The predicted decrease becomes −t gᵀd, so the gain
    ratio is the fraction that Armijo's condition bounds.
    """
    x, step = system.point.x, proposal.x - system.point.x
    # The length is piecewise constant, so no derivative need pass through the search.
    problem, point, direction = jax.tree.map(
        lax.stop_gradient, (system.problem, system.point, step)
    )
    noise = point.cost_noise(problem.eps)
    descends = inner(point.gradient, direction) < 0

    def too_long(length: Scalar) -> Flag:
        trial = problem.project(point.x + jnp.where(descends, length * direction, 0))
        wanted = slope * inner(point.gradient, trial - point.x)
        enough = problem.cost(trial) - point.cost <= wanted + noise
        return ~skip & descends & ~enough & (length > problem.eps)

    start = lax.stop_gradient(jnp.asarray(first, x.dtype))
    length = lax.while_loop(too_long, lambda length: shrink * length, start)
    target: Vector = jnp.where(length == 1, proposal.x, system.problem.project(x + length * step))
    return proposal._replace(
        x=target,
        predicted=-inner(system.gradient, target - x),
        least_ratio=jnp.where(skip, jnp.finfo(x.dtype).min, jnp.zeros((), x.dtype)),
    )
