"""A last look along the whole path of damped steps, before a doubtful point counts as a success.

The search takes the cost to be lowest short of its first rise. Near a plateau or a saddle it can
dip again further out, in a narrow range of dampings. With a dense Jacobian one SVD gives every
step on the path, so a fine sweep costs only values of the residual.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._problem.matrices import singular_value_floor
from .._problem.problem import Point, Problem
from .._util.arrays import Count, Flag, Scalar, Vector, divide, inner, matmul
from .stopping import extent_of, leaving_bounds, review_scale

_DAMPINGS, _LENGTHS = 96, 32
# Beyond this the steps are short, and the search has tried them.
_MOST_DAMPING = 1e4


class Best(NamedTuple):
    x: Vector
    gain: Scalar  # zero unless it is clear of rounding


def _finite(matrix: Array) -> Array:
    """LAPACK's SVD may not return from anything else."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def is_singular(problem: Problem, point: Point) -> Flag:
    """Whether the columns that are in use depend on each other, to within rounding."""
    inverse_scale = point.restrict(divide(1, point.column_norms))
    singular = jnp.linalg.svdvals(_finite(point.linearisation[:, :-1] * inverse_scale[None]))
    floor = singular_value_floor(sum(problem.residual.sizes), point.x.size, problem.eps)
    return jnp.sum(singular > floor) < jnp.sum(inverse_scale > 0)


def sweep(problem: Problem, point: Point) -> Best:
    """The lowest point on any of three paths. `point.linearisation` must be a factor Qᵀ[J r].

    The paths differ in how they damp an unknown that has next to no effect: a little, not at all,
    which can carry it off a plateau, or so much that it stays.
    """
    eps, columns, residual = problem.eps, point.linearisation[:, :-1], point.linearisation[:, -1]
    sizes = jnp.max(jnp.abs(columns), axis=0)  # Their squares might underflow.
    has_effect = sizes * extent_of(problem, point) > point.residual_noise(eps)
    plain = divide(1, sizes)
    inverse_scales = 1 / review_scale(problem, point), plain, jnp.where(has_effect, plain, 0)
    dampings = np.geomspace(_MOST_DAMPING, eps**2, _DAMPINGS, dtype=point.x.dtype)

    def path(inverse_scale: Vector) -> Float[Array, "dampings n"]:
        scaled = columns * inverse_scale[None]
        left, singular, right = jnp.linalg.svd(_finite(scaled), False)
        weights = (singular * matmul(residual, left))[None] / (
            singular[None] ** 2 + dampings[:, None]
        )
        return -inverse_scale[None] * matmul(weights, right)

    steps = jax.vmap(path)(jnp.stack([point.restrict(s) for s in inverse_scales]))
    steps = steps.reshape(-1, point.x.size)
    return _best(problem, point, lambda k: steps[k], len(steps))


def leave_bounds(problem: Problem, point: Point) -> Best:
    """The lowest point as the unknowns that are leaving their bounds go far beyond their steps."""
    step = -divide(point.gradient, point.column_norms**2)
    step = jnp.where(leaving_bounds(problem, point), step, 0)
    # To first order, the longest move gains the whole cost, and the shortest only its rounding.
    longest = divide(point.cost, -inner(point.gradient, step)) * step
    parts = jnp.asarray(np.geomspace(1, problem.eps, _LENGTHS), step.dtype)
    return _best(problem, point, lambda k: parts[k] * longest, _LENGTHS)


def _best(problem: Problem, point: Point, step: Callable[[Count], Vector], tries: int) -> Best:
    def moved(number: Count) -> Vector:
        return problem.project(point.x + step(number))

    def gain(number: Count) -> Scalar:
        x = moved(number)
        larger = jnp.maximum(jnp.abs(x), jnp.abs(point.x))
        rounding = dataclasses.replace(point, x=larger).cost_rounding(problem.eps)
        decrease = point.cost - problem.cost(x)
        return jnp.where(decrease > 2 * rounding, decrease, 0)

    gains = lax.map(gain, jnp.arange(tries))
    return Best(x=moved(jnp.argmax(gains)), gain=jnp.max(gains))
