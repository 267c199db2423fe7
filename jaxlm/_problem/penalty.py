"""The augmented Lagrangian of a constrained problem, which is a least-squares problem itself."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._transforms.autodiff import jacobian, linearise
from .._util.arrays import Scalar, Vector, divide, inner, norm, sqrt
from .constraints import Constraints, Rows
from .problem import Point, Problem
from .residual import Residual


class Penalised(Residual):
    """A residual with one more piece: the weighted excess of each shifted constraint."""

    objective: Residual
    constraints: Constraints
    weights: Rows
    shifts: Rows

    def penalties(self, x: Vector) -> Rows:
        return self.weights * self.constraints.excess(self.constraints.function(x), self.shifts)

    def outputs(self, x: Vector) -> tuple[Any, Any]:
        return self.pieces(x), None

    def pieces(self, x: Vector) -> list[Array]:
        return [*self.objective.pieces(x), self.penalties(x)]

    def jacobian(self, x: Vector, forward: bool) -> tuple[list[Array], list[Array]]:
        pieces, derivatives = self.objective.jacobian(x, forward)
        penalties, slopes = jacobian(self.penalties, x, forward)
        return [*pieces, penalties], [*derivatives, slopes]

    def linearised(self, x: Vector) -> tuple[list[Array], Any, Any]:
        pieces, push, pull = self.objective.linearised(x)
        penalties, push_own, pull_own = linearise(self.penalties, x, self.modes)
        return (
            [*pieces, penalties],
            lambda v: [*push(v), push_own(v)],
            lambda u: pull(u[:-1]) + pull_own(u[-1]),
        )

    def rounding_at(self, problem: Problem, point: Point) -> Scalar:
        """A heavy penalty has much rounding, but is too small to pass that on to the cost."""
        if not problem.lineariser.is_dense:  # Estimated norms cannot be taken apart.
            return point.rounding
        norms, _, penalties = self.taken_apart(problem, point)
        own = problem.eps * (norm(point.restrict(norms * point.x)) + point.residual_norm)
        share = divide(norm(penalties) + point.rounding, point.residual_norm, 1)
        return jnp.minimum(own + share * point.rounding, point.rounding)

    def taken_apart(self, problem: Problem, point: Point) -> tuple[Vector, Scalar, Rows]:
        """At a dense point: the objective's column norms and its norm, and the penalties."""
        penalties, slopes = jacobian(self.penalties, problem.inside(point.x), forward=True)
        squares = point.column_norms**2 - jnp.sum(slopes**2, axis=1)
        square = 2 * point.cost - inner(penalties, penalties)
        return sqrt(jnp.maximum(squares, 0)), sqrt(jnp.maximum(square, 0)), penalties

    @property
    def sizes(self) -> list[int]:
        return [*self.objective.sizes, self.weights.size]


def constraints_of(problem: Problem) -> Constraints:
    assert problem.constraints is not None
    return problem.constraints


def penalised(problem: Problem, weights: Rows, shifts: Rows) -> Problem:
    objective = problem.residual
    residual = Penalised(objective.modes, objective, constraints_of(problem), weights, shifts)
    return dataclasses.replace(problem, residual=residual, losses=[*problem.losses, None])


def penalties_of(problem: Problem) -> Callable[[Vector], Rows]:
    assert isinstance(problem.residual, Penalised)
    return problem.residual.penalties


def norms_without_penalties(problem: Problem, point: Point) -> tuple[Vector, Scalar]:
    """The column norms and the norm of the user's own residual."""
    residual = problem.residual
    assert isinstance(residual, Penalised)
    if problem.lineariser.is_dense:  # This spares the program a copy of the residual.
        return residual.taken_apart(problem, point)[:2]
    plain = dataclasses.replace(problem, residual=residual.objective, losses=problem.losses[:-1])
    own = plain.evaluate(point.x)
    return own.column_norms, own.residual_norm
