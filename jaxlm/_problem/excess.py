"""Rows so huge that the rounding of their cost would hide every other gain.

A fill value under a robust loss is such a row, and so is a huge one that no unknown acts on.
Neither pulls any harder than the rest. So a point's cost counts each row only up to a cap, and the
change of the excess over that cap is measured by its slopes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._transforms.lanes import when
from .._util.arrays import (
    Flag,
    Scalar,
    Vector,
    divide,
    epsilon,
    inner,
    norm,
    scrambled,
    select,
    without_gradient,
)
from .losses import Loss, row_costs

# The cap is this many times the square of the residual that the unknowns feel.
_CAP = 4
# A cap is set only if it leaves no more than this part of the cost.
_MOST_LEFT = 0.01


class Terms(NamedTuple):
    """What an evaluation knows of the residual's rows, and a point does not keep."""

    values: list[Array]
    weighted: list[Array]  # as the robust losses reweigh them
    pull: Callable[[list[Array]], Vector]  # u -> Jᵀu, for the J that is weighted likewise


class Excess(NamedTuple):
    cap: Scalar  # infinite if there is none
    cost: Scalar
    gradient: Vector

    @classmethod
    def none(cls, x: Vector) -> "Excess":
        return cls(jnp.full((), jnp.inf, x.dtype), jnp.zeros((), x.dtype), jnp.zeros_like(x))

    def fall_to(self, other: "Excess", step: Vector) -> Scalar:
        """By the trapezoidal rule, wherever their difference is too coarse to refute it."""
        by_slopes = -inner(self.gradient + other.gradient, step) / 2
        rounding = 4 * epsilon(step) * jnp.maximum(self.cost, other.cost)
        return jnp.clip(
            by_slopes, self.cost - other.cost - rounding, self.cost - other.cost + rounding
        )


def capped(
    terms: Terms,
    losses: list[Loss | None],
    cost: Scalar,
    column_norms: Vector,
    x: Vector,
    cap: Scalar,
    may_change: Flag | bool,
) -> tuple[Scalar, Excess]:
    """The cost up to the cap, and the excess. Pieces beyond those of `losses` are never capped."""

    def split() -> tuple[Scalar, Excess]:
        costs = [row_costs(r, loss) for r, loss in zip(terms.values, losses, strict=False)]
        others = [row_costs(r, None) for r in terms.values[len(losses) :]]
        felt = _felt(terms, column_norms)
        # A cap below the rounding of the rows would make any fit seem exact.
        rounding = epsilon(x) * norm(without_gradient(column_norms * x))
        square = jnp.where(felt > 0, jnp.maximum(felt, rounding) ** 2, 0)
        # Where J is zero no row is felt, and a restart must still be able to see a gain.
        limit = jnp.where(may_change, _CAP * jnp.where(square > 0, square, _usual(costs)), cap)
        left = _total([*(jnp.minimum(c, limit) for c in costs), *others])
        beyond = _total([jnp.maximum(c - limit, 0) for c in costs])
        pulls = [jnp.where(c > limit, r, 0) for c, r in zip(costs, terms.weighted, strict=False)]
        gradient = terms.pull([*pulls, *map(jnp.zeros_like, others)])
        is_kept = jnp.logical_not(may_change) | (left < _MOST_LEFT * cost)
        return select(is_kept, (left, Excess(limit, beyond, gradient)), whole)

    whole = cost, Excess.none(column_norms)
    return when(may_change | jnp.isfinite(cap), split, whole)


def _total(arrays: list[Array]) -> Scalar:
    return functools.reduce(jnp.add, map(jnp.sum, arrays))


def _usual(costs: list[Array]) -> Scalar:
    """The sum of the rows' costs if each that is not zero had their geometric mean."""
    count = _total([(c > 0).astype(c.dtype) for c in costs])
    logarithms = _total([jnp.log(jnp.where(c > 0, c, 1)) for c in without_gradient(costs)])
    return count * jnp.exp(divide(logarithms, count))


def _felt(terms: Terms, column_norms: Vector) -> Scalar:
    """About the norm of the residuals on which the worst-placed unknown acts.

    The rows' pulls balance at a minimum, so each gets a sign and a size of its own.
    """
    pulls = terms.pull([scrambled(piece, seed) for seed, piece in enumerate(terms.weighted)])
    return without_gradient(jnp.max(divide(jnp.abs(pulls), column_norms)))
