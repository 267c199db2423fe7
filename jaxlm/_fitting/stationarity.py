"""Whether a `Solution` is a minimum of the problem that its error bars are asked for.

The solve recorded its cost, its residual and the norm of its gradient. The same problem gives the
same three again, however loose its tolerances were, and a problem with an option left out does not.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend import MOST_UNKNOWNS_IN_LANES
from .._linear.cg import CG
from .._linear.cholesky import Cholesky
from .._problem.problem import Problem
from .._problem.residual import joined
from .._solution import Solution
from .._solve.choices.function_solver import can_be_dense
from .._solve.choices.jacobian import jacobian_form
from .._solve.flatten import flat_problem
from .._solve.prepare import Prepared
from .._sparse.residual import SparseResidual
from .._util.arrays import Count, Flag, Scalar, Vector, count, norm, sqrt

# In float32, the multipliers may have only one digit.
_MULTIPLIER_ERROR = 0.1


class Verdict(enum.IntEnum):
    MINIMUM = 0
    FAILED = 1
    OTHER_RESIDUAL = 2
    OTHER_COST = 3
    OTHER_GRADIENT = 4


class Record(NamedTuple):
    """What is compared of a `Solution`."""

    success: Flag
    cost: Scalar
    residual: Any
    grad_norm: Scalar
    multipliers: list[Array] | None

    @classmethod
    def of(cls, solution: Solution) -> "Record":
        if np.ndim(solution.success):
            raise ValueError(
                "The `Solution` is a batch, but error bars describe one fit. Ask for them inside "
                "`jax.vmap`, which can map over a `Solution`."
            )
        return cls(*(getattr(solution, name) for name in cls._fields))


def judge(stated: Prepared, record: Record) -> Count:
    """The `Verdict` on a problem whose start is the solution. Runs while tracing."""
    problem = _linearised(flat_problem(stated)[0])
    x, within = problem.start, problem.tolerances
    alone = dataclasses.replace(problem, constraints=None)  # It has no penalties for them.
    point = alone.evaluate(x, alone.before_start(), may_change_cap=True)
    residual, whole = joined(problem.residual.outputs(x)[0]), sqrt(2 * point.whole_cost)
    # Cancellation inside the residual can make its rounding far larger than J shows.
    slack = point.rounding / within.cancelled + within.same_residual * point.residual_norm
    wider = slack + within.same_residual * (whole - point.residual_norm)
    recorded = joined(record.residual).astype(x.dtype)
    is_same = residual.shape == recorded.shape and norm(residual - recorded) <= wider
    has_cost = jnp.abs(whole - sqrt(2 * record.cost.astype(x.dtype))) <= wider

    force = _force(problem, record.multipliers)
    gradient, allowed = point.gradient - force, _MULTIPLIER_ERROR * jnp.abs(force)
    allowed += 2 * record.grad_norm.astype(x.dtype) + point.column_norms * slack
    is_held = jnp.abs(gradient) <= allowed
    if problem.movable is not None:
        is_held |= ~problem.movable
    if problem.box is not None:
        room = jnp.where(gradient > 0, x - problem.box.lower, problem.box.upper - x)
        is_held |= room * point.column_norms <= slack
    faults = {
        Verdict.FAILED: ~record.success,
        Verdict.OTHER_RESIDUAL: ~has_cost & jnp.logical_not(is_same),
        Verdict.OTHER_COST: ~has_cost,
        Verdict.OTHER_GRADIENT: ~jnp.all(is_held),
    }
    return jnp.select(list(faults.values()), list(map(count, faults)), count(Verdict.MINIMUM))


def _linearised(problem: Problem) -> Problem:
    """With the cheapest form of the Jacobian that gives its column norms."""
    residual, n = problem.residual, problem.start.size
    is_small = n <= MOST_UNKNOWNS_IN_LANES and can_be_dense(residual, n)
    is_small &= not isinstance(residual, SparseResidual)
    solver = Cholesky() if is_small or not residual.modes.reverse else CG()
    return dataclasses.replace(problem, lineariser=jacobian_form(solver, residual, n))


def _force(problem: Problem, multipliers: list[Array] | None) -> Vector:
    """That of the stated constraints, if they can be the ones that the multipliers belong to."""
    x, constraints = problem.start, problem.constraints
    if constraints is None or multipliers is None:
        return jnp.zeros_like(x)
    rows = joined(multipliers).astype(x.dtype)
    return constraints.force(x, rows) if rows.shape == constraints.lower.shape else 0 * x


def complaint(verdict: Verdict, stated: Prepared, record: Record) -> str:
    """What was probably left out."""
    options = stated.options
    if verdict is Verdict.OTHER_RESIDUAL:
        cause = "its residual differs. Pass the fit's own `fn` and `args`"
    elif verdict is Verdict.OTHER_COST:
        cause = "its cost differs. Pass the fit's own `loss`"
    elif record.multipliers is not None and len(record.multipliers) != len(
        options.constraints or ()
    ):
        cause = "its gradient is not zero. Pass the fit's own `constraints`"
    else:
        names = ["fixed", "bounds", "manifolds"]
        names = [name for name in names if getattr(options, name) is None] or names
        cause = f"its gradient is not zero. Pass the fit's own `{'` or `'.join(names)}`"
    return (
        f"The solution is no minimum of the problem as it is stated here: {cause}. For the "
        "curvature at a point that is no minimum, pass `solution.x`."
    )
