"""A last look along the whole path of damped steps, before a doubtful point counts as a success.

The search takes the cost to be lowest short of its first rise. Near a plateau or a saddle it can
dip again further out, in a narrow range of dampings. With a dense Jacobian one SVD gives every
step on the path, so a fine sweep costs only values of the residual.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._problem.matrices import singular_value_floor
from .._problem.problem import Point, Problem
from .._util.arrays import Flag, Scalar, Vector, divide, matmul
from .stopping import extent_of, review_scale

_DAMPINGS = 96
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
    singular = jnp.linalg.svdvals(_finite(point.jacobian[:, :-1] * inverse_scale[None]))
    floor = singular_value_floor(sum(problem.residual.sizes), point.x.size, problem.eps)
    return jnp.sum(singular > floor) < jnp.sum(inverse_scale > 0)


def sweep(problem: Problem, point: Point) -> Best:
    """The lowest point on any of three paths. `point.jacobian` must be a factor Qᵀ[J r].

    The paths differ in how they damp an unknown that has next to no effect: a little, not at all,
    which can carry it off a plateau, or so much that it stays.
    """
    eps, columns, residual = problem.eps, point.jacobian[:, :-1], point.jacobian[:, -1]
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

    def rounding(x: Vector) -> Scalar:
        larger = jnp.maximum(jnp.abs(x), jnp.abs(point.x))
        return dataclasses.replace(point, x=larger).cost_rounding(eps)

    steps = jax.vmap(path)(jnp.stack([point.restrict(s) for s in inverse_scales]))
    xs = jax.vmap(lambda step: problem.project(point.x + step))(steps.reshape(-1, point.x.size))
    gains = point.cost - lax.map(problem.cost, xs)
    gains = jnp.where(gains > 2 * jax.vmap(rounding)(xs), gains, 0)
    return Best(x=xs[jnp.argmax(gains)], gain=jnp.max(gains))
