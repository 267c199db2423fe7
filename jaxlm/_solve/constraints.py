"""From the user's `Constraint`s to one vector of them, and back."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem.constraints import Constraint, Constraints, Rows
from .._problem.manifold import Chart, Charted
from .._problem.residual import Coordinates
from .._tracing.degrees import is_affine
from .._tracing.record import Recording
from .._tracing.walk import primitives
from .._transforms.autodiff import find_modes
from .._util.arrays import Vector, is_traced
from .._util.checks import check_type


def as_constraints(given: Any) -> list[Constraint] | None:
    if given is None:
        return None
    constraints = list(given) if isinstance(given, list | tuple) else [given]
    for constraint in constraints:
        check_type("constraints", constraint, Constraint, "a jaxlm.Constraint or a list of them")
        limits = constraint.lower, constraint.upper
        if not is_traced(limits) and all(np.isinf(limit).all() for limit in limits):
            message = "A `Constraint` has no limits, and so no effect. For fn ≥ 0, pass `lower=0`."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return constraints or None


def with_function(constraint: Constraint, fn: Callable[..., Any]) -> Constraint:
    return Constraint(fn, constraint.lower, constraint.upper)


def check_value(number: int, constraint: Constraint) -> None:
    """Check what a recorded constraint returns against its limits."""
    like = _type_of(constraint)
    if jnp.issubdtype(like.dtype, jnp.complexfloating) or like.dtype == bool:
        raise TypeError(
            f"Constraint {number} returns {like.dtype}. It must return real numbers, which "
            "`lower` and `upper` then limit."
        )
    for limit in constraint.lower, constraint.upper:
        pairs = zip(reversed(limit.shape), reversed(like.shape), strict=False)
        if limit.ndim > like.ndim or any(own not in (1, size) for own, size in pairs):
            raise ValueError(
                f"Constraint {number} returns shape {like.shape}, but has a limit of shape "
                f"{limit.shape}. Give `lower` and `upper` as two arguments. In a batch, pass a "
                "limit that differs between problems in `args`, and subtract it inside `fn`."
            )


def _type_of(constraint: Constraint) -> Any:
    assert isinstance(constraint.fn, Recording)
    return constraint.fn.shapes


def flat_constraints(
    recorded: list[Constraint] | None,
    coordinates: Coordinates,
    x0: Vector,
    chart: Chart | None,
    args: list[Array],
) -> Constraints | None:
    if recorded is None:
        return None

    def joined(parts: list[Any]) -> Rows:
        shaped = map(jnp.broadcast_to, parts, [_type_of(c).shape for c in recorded])
        return jnp.concatenate([part.ravel().astype(x0.dtype) for part in shaped])

    def values(x: Vector, chart: Chart | None) -> Rows:
        return joined([c.fn(coordinates.unknowns(x, chart), args) for c in recorded])

    function = Charted(values, x0, chart, guard=True)
    if not all(find_modes(function, x0, primitives(function.traced.jaxpr))):
        raise TypeError(
            "A constraint needs both forward and reverse derivatives, so it can hold no "
            "while_loop or custom_vjp."
        )
    lower, upper = joined([c.lower for c in recorded]), joined([c.upper for c in recorded])
    traced = jax.make_jaxpr(lambda x, function: function(x))(x0, function)
    are_linear = is_affine(traced, [True] + [False] * (len(traced.in_avals) - 1))
    return Constraints(function, lower, upper, are_linear)


def by_constraint(recorded: list[Constraint] | None, rows: Rows | None) -> list[Array] | None:
    """A part of the rows for each constraint, shaped like its value."""
    if recorded is None or rows is None:
        return None
    likes = list(map(_type_of, recorded))
    parts = jnp.split(rows, np.cumsum([like.size for like in likes[:-1]], dtype=int))
    return [part.reshape(like.shape) for part, like in zip(parts, likes, strict=True)]
