"""Anderson acceleration of depth one, for when Gauss-Newton converges only linearly.

That happens with a large residual, and at a root where the Jacobian is singular. The steps then lie
along one line and shrink by a steady factor, so their sum can be taken at once.
"""

import jax.numpy as jnp
from jax import lax

from .._linear.system import LinearSolver, System
from .._problem.problem import Point, Problem
from .._util.arrays import Flag, Scalar, divide
from .method import Extended, Extension, Step
from .proposal import Proposal, Trial

# Steps that shrink more slowly than this are not converging, or not yet.
_LEAST_SHRINKAGE = 0.05
# The squared cosine between a step and its change, above which the steps lie along one line.
_LEAST_ALIGNMENT = 0.9
# From far away a polynomial looks like a power, whose root is not one of its own. So no jump may
# change x by more than this part of its size.
_LONGEST_JUMP = 0.3


class Extrapolation(Extension):
    """Its own state is the last step's shrinkage."""

    def _own_start(self, point: Point) -> Scalar:
        return jnp.zeros_like(point.cost)

    def _propose(self, system: System, solver: LinearSolver, state: Extended, last: Trial) -> Step:
        step = super()._propose(system, solver, state, last)
        proposal, shrinkage = _extrapolate(system.problem, last, step.proposal, state.own)
        return step.adjusted(system, proposal, step.state._replace(own=shrinkage))


def _extrapolate(
    problem: Problem, trial: Trial, proposal: Proposal, last_shrinkage: Scalar
) -> tuple[Proposal, Scalar]:
    """The proposal, lengthened or shortened if that is safe, and this step's shrinkage.

    The shrinkage is how much the step changed over the last move, as a part of that move. It is one
    where Gauss-Newton converges quickly, and 1/k at a root of multiplicity k.
    """
    point, last, step = trial.after, trial.proposal, proposal.direction
    move, change = point.x - trial.before.x, last.direction - step

    # All the inner products, in the metric of the column norms, come from one sum.
    vectors = point.column_norms[None] * jnp.stack([step, move, change, point.x])
    products = jnp.sum(vectors[:, None] * vectors[None], axis=2)
    step_squared, move_squared, change_squared, size_squared = (products[k, k] for k in range(4))
    along = products[0, 2]
    shrinkage = lax.stop_gradient(divide(products[1, 2], move_squared))
    shrinkage = jnp.where(
        trial.accepted & _is_undamped(last) & _is_undamped(proposal), shrinkage, 0
    )
    is_steady = jnp.abs(shrinkage - last_shrinkage) < jnp.minimum(jnp.abs(1 - shrinkage), shrinkage)
    applies = is_steady & (shrinkage > _LEAST_SHRINKAGE)
    # Steps that are not used may be too small for the quotient to have a finite derivative.
    weight = divide(along, jnp.where(applies, change_squared, 0))
    jump = step + weight * (move - change)
    target = point.x + jump
    applies &= weight * along >= _LEAST_ALIGNMENT * step_squared
    applies &= jnp.sum((point.column_norms * jump) ** 2) <= _LONGEST_JUMP**2 * size_squared
    if problem.box is not None:
        # A step that a bound has bent is not the one that was measured.
        is_bent = jnp.any(problem.box.touches(proposal.x) & (proposal.x != point.x))
        applies &= ~is_bent & jnp.all(problem.project(target) == target)
    return proposal._replace(x=jnp.where(applies, target, proposal.x)), shrinkage


def _is_undamped(proposal: Proposal) -> Flag:
    return proposal.damping * proposal.length_squared <= 0.1 * proposal.change_squared
