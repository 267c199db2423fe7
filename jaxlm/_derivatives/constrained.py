"""The linear solve of a derivative under active constraints, by the null-space method."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from .._linear.tangent_space import large_tangent_space
from .._problem.constraints import Rows
from .._problem.problem import Operator
from .._problem.tangent_space import DenseTangentSpace
from .._transforms.compiled_lanes import in_chunks
from .._transforms.dispatcher import LanePolicy
from .._util.arrays import Vector
from .hessian import Hessian

Pair = tuple[Vector, Rows]


def with_tangent_space(hessian: Hessian, is_dense: bool, lanes: LanePolicy) -> Hessian:
    problem = hessian.problem
    if problem.constraints is None or hessian.multipliers is None:
        return hessian
    active = problem.constraints.active(hessian.multipliers)
    if is_dense:
        inputs = problem, hessian.x, active, hessian.free
        space = in_chunks("The tangent space", lambda a: DenseTangentSpace.at(*a), inputs, lanes)
    else:
        point = dataclasses.replace(problem.evaluate(hessian.x), free=hessian.free)
        space = large_tangent_space(problem, point, active)
    return dataclasses.replace(hessian, tangent_space=space)


def solve_conditions(hessian: Hessian, frozen: Hessian, inverse: Operator, rhs: Pair) -> Pair:
    """The changes of x and λ for which H dx − Aᵀdλ and −A dx equal the right-hand side.

    `frozen` is the Hessian with no derivative and with a tangent space, and `inverse` inverts it.
    """
    constraints, space = hessian.problem.constraints, frozen.tangent_space
    assert constraints is not None and hessian.multipliers is not None and space is not None
    active = constraints.active(hessian.multipliers)

    def conditions(pair: Pair) -> Pair:
        dx, force = hessian.restrict(pair[0]), jnp.where(active, pair[1], 0)
        change = jax.jvp(constraints.function, (hessian.x,), (dx,))[1]
        pull = hessian.restrict(constraints.force(hessian.x, force))
        return hessian.apply(dx) - pull, -jnp.where(active, change, 0)

    def solve(rhs: Pair) -> Pair:
        def unbalanced(move: Vector) -> Vector:
            return space.scale * (frozen.apply(space.scale * move) - frozen.restrict(rhs[0]))

        across = space.reach(-rhs[1])
        move = across - space.project(inverse(space.project(unbalanced(across))))
        found = frozen.restrict(space.scale * move), space.balance(unbalanced(move))
        # A problem that the user has masked out must give zero, whatever its Hessian holds.
        is_masked = jnp.all(rhs[0] == 0) & jnp.all(rhs[1] == 0)
        return jax.tree.map(lambda part: jnp.where(is_masked, 0, part), found)

    # JAX cannot transpose a solve of which one part has a right-hand side that is constant.
    flat, unravel = ravel_pytree(rhs)

    def on_vectors(function: Callable[[Pair], Pair]) -> Operator:
        return lambda v: jnp.concatenate(function(unravel(v)))

    found = lax.custom_linear_solve(
        on_vectors(conditions), flat, lambda _, v: on_vectors(solve)(v), symmetric=True
    )
    return unravel(found)
