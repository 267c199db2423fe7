"""Points at which a formula is singular although the function may be smooth.

A rotation written with w / ‖w‖ has no usable derivative at w = 0, but has one a little way off.
"""

import jax
import jax.numpy as jnp
from jax import lax

from .._tracing.traced import Traced
from .._transforms.autodiff import directional_derivative
from .._transforms.lanes import when
from .._util.arrays import Vector, inner
from .problem import Problem
from .residual import Residual

# A slope that grows by this factor as the distance shrinks 64-fold is taken to be infinite.
_CLOSER, _MOST_GROWTH = 1 / 64, 1.4


def _is_function(node: object) -> bool:
    return isinstance(node, Traced)


def may_be_singular(residual: Residual) -> bool:
    """An inner solver is left out: compiling it twice more would double a long compilation."""
    has_guards = any(function.has_singularities for function in residual.traced_functions)
    return has_guards and not residual.iterates


def shift_off_singularity(problem: Problem, x: Vector, keep_root: bool = False) -> Vector:
    """A tiny move to where the Jacobian is right. Zero if none is needed, NaN if it is infinite.

    With `keep_root`, a point at which the residual vanishes stays, since a solve needs no more.
    """
    # The entries differ in size, so that unknowns which are equal move apart.
    pattern = 1.5 + jnp.sin(jnp.arange(x.size, dtype=x.dtype)) / 2
    move = problem.tolerances.tie * pattern * jnp.where(x == 0, 1, x)
    if problem.box is not None:
        move = jnp.where(problem.box.touches(x) | problem.box.touches(x + move), 0, move)
    if problem.movable is not None:
        move = jnp.where(problem.movable, move, 0)
    x = problem.inside(x)

    def slopes(residual: Residual, at: Vector) -> tuple[list[jax.Array], list[jax.Array]]:
        return directional_derivative(residual.pieces, at, move, residual.modes)

    def compare() -> Vector:
        distances = jnp.array([0, _CLOSER, 1], x.dtype)
        values, pieces = lax.map(lambda t: slopes(problem.residual, x + t * move), distances)
        slack = jnp.stack([jnp.max(jnp.abs(p[2]), initial=0) for p in pieces]).max() / 20
        # A steep but smooth function agrees with the nearer point, if not with the farther one.
        agrees = jnp.stack(
            [jnp.all(jnp.abs(p[:1] - p[1:]) <= slack, tuple(range(1, p.ndim))) for p in pieces]
        )
        agrees = agrees.all(axis=0).any()
        is_bounded = jnp.stack(
            [jnp.all(jnp.abs(p[1]) <= _MOST_GROWTH * jnp.abs(p[2]) + slack) for p in pieces]
        ).all()
        if keep_root:
            here, there = (sum(inner(v[k], v[k]) for v in values) for k in (0, 2))
            agrees |= here <= 16 * problem.eps * there
        return jnp.where(agrees, 0, jnp.where(is_bounded, move, jnp.nan))

    unguarded = jax.tree.map(
        lambda part: part.without_guards if _is_function(part) else part,
        problem.residual,
        is_leaf=_is_function,
    )
    is_finite = jnp.stack([jnp.all(jnp.isfinite(p)) for p in slopes(unguarded, x)[1]]).all()
    return when(~is_finite, compare, jnp.zeros_like(x))
