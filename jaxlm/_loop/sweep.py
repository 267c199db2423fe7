"""A last look along the whole path of damped steps, before a dead end counts as a success.

The search takes the cost to be lowest short of its first rise. Near a plateau or a saddle it can
dip again further out, in a narrow range of dampings. With a dense Jacobian one SVD gives every
step on the path, so a fine sweep costs only values of the residual.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._problem.problem import Point, Problem
from .._util.arrays import Count, Scalar, Vector, count, divide, matmul, select
from .stopping import extent_of, review_scale

_DAMPINGS = 96
# Beyond this the steps are short, and the search has tried them.
_MOST_DAMPING = 1e4


class Best(NamedTuple):
    x: Vector
    gain: Scalar  # zero unless it is clear of rounding


def sweep(problem: Problem, point: Point) -> Best:
    """The lowest point on any of three paths. `point.jacobian` must be a factor Qᵀ[J r].

    The paths differ in how they damp an unknown that has next to no effect: a little, not at all,
    which can carry it off a plateau, or so much that it stays.
    """
    sizes = jnp.max(jnp.abs(point.jacobian[:, :-1]), axis=0)  # Their squares might underflow.
    has_effect = sizes * extent_of(problem, point) > point.residual_noise(problem.eps)
    plain = divide(1, sizes)
    metrics = jnp.stack([1 / review_scale(problem, point), plain, jnp.where(has_effect, plain, 0)])

    def along(best: Best, inverse_scale: Vector) -> tuple[Best, None]:
        return _along_path(problem, point, point.restrict(inverse_scale), best), None

    return lax.scan(along, Best(x=point.x, gain=jnp.zeros_like(point.cost)), metrics)[0]


def _along_path(problem: Problem, point: Point, inverse_scale: Vector, best: Best) -> Best:
    eps, factor = problem.eps, point.jacobian
    scaled = factor[:, :-1] * inverse_scale[None]
    left, singular, right = jnp.linalg.svd(jnp.where(jnp.isfinite(scaled), scaled, 0), False)
    pull = singular * matmul(factor[:, -1], left)
    fall = (math.log(_MOST_DAMPING) - 2 * math.log(eps)) / (_DAMPINGS - 1)

    def attempt(k: Count, best: Best) -> Best:
        damping = _MOST_DAMPING * jnp.exp(-fall * k.astype(pull.dtype))
        step = inverse_scale * matmul(pull / (singular**2 + damping), right)
        x = problem.project(point.x - step)
        gain = point.cost - problem.cost(x)
        further = dataclasses.replace(point, x=jnp.maximum(jnp.abs(x), jnp.abs(point.x)))
        is_better = (gain > best.gain) & (gain > 2 * further.cost_rounding(eps))
        return select(is_better, Best(x=x, gain=gain), best)

    return lax.fori_loop(count(0), count(_DAMPINGS), attempt, best)
