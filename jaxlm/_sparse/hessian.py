"""The exact Hessian of a sparse problem's cost, which has the same pattern as JᵀJ."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from .._backend import by_platform
from .._linear.system import NewtonMatrix, System
from .._problem.losses import cost_of
from .._problem.problem import Problem
from .._tracing.walk import primitives
from .._transforms.autodiff import find_modes, jacobian
from .._transforms.lanes import any_lane
from .._transforms.rows import map_rows
from .._util.arrays import Flag, Matrix, Scalar, Vector
from .blocks import BlockJacobian, Squares, squares_times
from .residual import SparseResidual


def hessian_of(system: System, is_exact: Flag) -> NewtonMatrix:
    """The exact Hessian if `is_exact`, and otherwise JᵀJ."""
    problem, point = system.problem, system.point
    jacobian = BlockJacobian.at(problem, point)

    def exact() -> list[Squares]:
        found = [_of_term(problem, k, problem.inside(point.x)) for k in range(len(jacobian.terms))]
        # A residual such as a distance of zero has a slope but no curvature.
        return [
            jnp.where(is_exact & jnp.isfinite(new), new, old)
            for new, old in zip(found, jacobian.grams(), strict=True)
        ]

    by_squares = any_lane(is_exact)
    squares = lax.cond(by_squares, exact, jacobian.grams)

    def apply(v: Vector) -> Vector:
        # Products with J and Jᵀ read less memory, but on an accelerator the choice is a host wait.
        product = partial(squares_times, jacobian.indices, squares)
        return by_platform(partial(lax.cond, by_squares, product, system.gauss_newton), product, v)

    return NewtonMatrix(apply=apply, squares=squares)


def has_second_derivatives(problem: Problem) -> bool:
    residual = problem.residual
    assert isinstance(residual, SparseResidual)
    operations = primitives(*(f.jaxpr for f in residual.functions))
    return all(residual.modes) and find_modes(problem.gradient, problem.start, operations).forward


def _of_term(problem: Problem, number: int, x: Vector) -> Squares:
    residual, loss = problem.residual, problem.losses[number]
    assert isinstance(residual, SparseResidual)

    def of_observation(
        function: Callable[..., Vector], rows: list[Vector]
    ) -> tuple[Scalar, Matrix]:
        whole, split = ravel_pytree(rows)

        def cost(v: Vector) -> Scalar:
            return cost_of(function(split(v)), loss)

        return cost(whole), jacobian(jax.grad(cost), whole, forward=True)[1]

    return residual.each(number, x, of_observation, map_rows)[1]
