"""Dense Jacobians, reduced at once to a square matrix so that the loop never carries J."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend import MOST_PAIRWISE_COLUMNS
from .._tracing.columns import sparse_columns
from .._util.arrays import Matrix, Scalar, Vector, divide, epsilon, inner, matmul, sqrt
from .losses import reweigh
from .matrices import diagonal_matrix, restrict_matrix, solve_with_inverse_diagonal
from .problem import Lineariser, Operator, Point, Problem, UndampedStep
from .products import (
    contract,
    pairwise,
    stack_fused,
    symmetric,
)

# The normal equations give about two digits of the step while ε times their condition number stays
# below this.
_MOST_ROUNDING_IN_STEP = 0.01
# Each pass shrinks the condition number by 1/√ε, so two reach the dtype's limit and one cleans up.
_ORTHOGONALISING_PASSES = 3


def _weighted(
    problem: Problem, pieces: list[Array], derivatives: list, previous: Point | None
) -> tuple[Scalar, list[tuple]]:
    """The cost, and each piece's Jacobian and residual as the robust loss reweighs them."""
    cost = problem.cost_of(pieces)
    curvature_floor = problem.curvature_floor(cost, previous)
    blocks = []
    for piece, columns, loss in zip(pieces, derivatives, problem.losses, strict=True):
        weight, piece = reweigh(piece, loss, curvature_floor)
        if weight is not None:
            columns = jax.tree.map(lambda c, w=weight: c * jnp.broadcast_to(w, c.shape), columns)
        blocks.append((columns, piece))
    return cost, blocks


def _stacked(
    problem: Problem, x: Vector, previous: Point | None, forward: bool
) -> tuple[Scalar, list[Array]]:
    """The cost, and [J r]ᵀ for each piece."""
    pieces, derivatives = problem.residual.jacobian(x, forward)
    cost, blocks = _weighted(problem, pieces, derivatives, previous)
    return cost, [jnp.concatenate([columns, piece[None]]) for columns, piece in blocks]


class Dense(Lineariser):
    forward: bool = eqx.field(static=True)  # the mode of differentiation

    @abc.abstractmethod
    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        """JᵀJ."""

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        matrix = self.normal_matrix(point)
        return lambda v: self.times(matrix, v)

    def times(self, matrix: Matrix, v: Vector) -> Vector:
        return jnp.sum(matrix * v[None], axis=1)

    def gradient_rounding(self, problem: Problem, point: Point) -> Vector:
        moved = self.times(jnp.abs(self.normal_matrix(point)), jnp.abs(point.restrict(point.x)))
        return problem.eps * (moved + point.column_norms * sqrt(2 * point.cost))


class Gram(Dense):
    """Holds JᵀJ, from the one product [J r]ᵀ[J r]."""

    by_columns: bool = eqx.field(static=True)  # whether to try skipping structural zeros

    def _gram(self, problem: Problem, x: Vector, previous: Point | None) -> tuple[Scalar, Any]:
        """The cost and [J r]ᵀ[J r], or its upper triangle as a list of scalars.

        The caller joins those, so that in a kernel they can stay in registers.
        """
        found = self.by_columns and sparse_columns(problem.residual.pieces, x)
        if found:
            cost, weighted = _weighted(problem, *found, previous)
            blocks: list[Any] = [[*columns, piece] for columns, piece in weighted]
        else:
            cost, blocks = _stacked(problem, x, previous, self.forward)
        is_pairwise = found and x.size <= MOST_PAIRWISE_COLUMNS
        if found and not is_pairwise:
            blocks = [stack_fused(columns) for columns in blocks]
        if found:
            # Without the barrier XLA would recompute each column for every product it is in.
            blocks = lax.optimization_barrier(blocks)
        grams: list[Any] = [pairwise(b) if is_pairwise else contract(b, b, 1) for b in blocks]
        return cost, jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *grams)

    def evaluate(self, problem: Problem, x: Vector, previous: Point | None) -> Point:
        cost, gram = self._gram(problem, x, previous)
        if isinstance(gram, list):
            gram = symmetric(gram, x.size + 1)
        if all(loss is None for loss in problem.losses):
            cost = gram[-1, -1] / 2
        diagonal = lax.slice(gram.ravel(), [0], [gram.size - 1], [len(gram) + 1])  # not a gather
        return Point(
            x=x,
            cost=cost,
            gradient=gram[-1, :-1],
            column_norms=sqrt(diagonal),
            linearisation=gram[:-1, :-1],
        )

    def undamped_step(self, problem: Problem, point: Point) -> UndampedStep:
        norms, gradient = point.column_norms, point.restrict(point.gradient)
        # An unknown that nothing depends on has no step, and does not make the others ill-posed.
        is_used = point.restrict(norms) > 0
        matrix = restrict_matrix(point.linearisation, is_used)
        step, inverse = solve_with_inverse_diagonal(matrix, -gradient, False)
        # These are the variance inflation factors. One below 1 shows an underflow.
        factors = norms * inverse * norms
        is_resolved = (factors > 0.5) & (
            problem.eps * factors <= _MOST_ROUNDING_IN_STEP / norms.size
        )
        return UndampedStep(
            step=step,
            decrease=-inner(gradient, step) / 2,
            is_accurate=jnp.all(jnp.where(is_used, is_resolved, gradient == 0)),
        )

    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        return point.linearisation

    def blank(self, problem: Problem) -> Array:
        return jnp.zeros(problem.start.shape * 2, problem.start.dtype)


class Triangular(Dense):
    """Holds R of [J r] = QR, which keeps J's condition number where JᵀJ squares it."""

    def evaluate(self, problem: Problem, x: Vector, previous: Point | None) -> Point:
        cost, blocks = _stacked(problem, x, previous, self.forward)
        rows = jnp.concatenate([block.reshape(x.size + 1, -1) for block in blocks], axis=1).T
        # The derivative of QR needs full rank, which zero residuals and lost columns break.
        q = jnp.linalg.qr(lax.stop_gradient(rows))[0]
        factor = matmul(q.T, rows)
        gradient = matmul(rows[:, -1], rows[:, :-1])
        return Point(
            x=x,
            cost=cost,
            gradient=gradient,
            column_norms=sqrt(jnp.sum(rows[:, :-1] ** 2, axis=0)),
            linearisation=factor,
        )

    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        return matmul(point.linearisation[:, :-1].T, point.linearisation[:, :-1])

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        factor = point.linearisation[:, :-1]
        return lambda v: matmul(matmul(factor, v), factor)

    def blank(self, problem: Problem) -> Array:
        width = problem.start.size + 1
        return jnp.zeros((min(width, sum(problem.residual.sizes)), width), problem.start.dtype)


class Orthogonalised(Triangular):
    """Holds Qᵀ[J r] for an orthonormal basis Q of J's range, found from Gram matrices alone.

    That is as accurate as QR, and it leaves the rows of sharded data on their own devices.
    """

    def evaluate(self, problem: Problem, x: Vector, previous: Point | None) -> Point:
        cost, blocks = _stacked(problem, x, previous, self.forward)

        def products(left: list[Array], right: list[Array]) -> Array:
            return functools.reduce(
                jnp.add, (contract(a, b, 1) for a, b in zip(left, right, strict=True))
            )

        def combine(weights: Matrix, rows: list[Array]) -> list[Array]:
            return [jnp.tensordot(weights, part, 1, precision="highest") for part in rows]

        def orthogonalise(_: int, basis: list[Array]) -> list[Array]:
            values, vectors = jnp.linalg.eigh(products(basis, basis))
            lengths = sqrt(jnp.maximum(values, epsilon(x) * values[-1]))
            return combine(divide(vectors, lengths[None]).T, basis)

        gram = products(blocks, blocks)
        norms = sqrt(jnp.diagonal(gram)[:-1])
        unit = combine(diagonal_matrix(divide(1, norms)), [block[:-1] for block in blocks])
        basis = lax.fori_loop(0, _ORTHOGONALISING_PASSES, orthogonalise, lax.stop_gradient(unit))
        factor = products(lax.stop_gradient(basis), blocks)
        return Point(
            x=x, cost=cost, gradient=gram[-1, :-1], column_norms=norms, linearisation=factor
        )
