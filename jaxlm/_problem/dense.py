"""Dense Jacobians, reduced at once to a square matrix so that the loop never carries J."""

import abc
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._util.arrays import Scalar, Vector, matmul, root
from .._util.autodiff import jacobian
from .losses import reweigh
from .problem import Lineariser, Operator, Point, Problem

# Up to this many unknowns, a product for each pair of columns beats a batched matrix product.
_MOST_PAIRWISE = 7


def _weighted(
    problem: Problem, pieces: list[Array], derivatives: list, previous: Point | None
) -> tuple[Scalar, list[tuple]]:
    """The cost, and each piece's Jacobian and residual as the robust loss reweighs them."""
    cost = problem.cost_of(pieces)
    caution = problem.caution(cost, previous)
    blocks = []
    for piece, columns, loss in zip(pieces, derivatives, problem.losses, strict=True):
        weight, piece = reweigh(piece, loss, caution)
        if weight is not None:
            columns = jax.tree.map(lambda c, w=weight: c * jnp.broadcast_to(w, c.shape), columns)
        blocks.append((columns, piece))
    return cost, blocks


def _stacked(problem: Problem, x: Vector, previous: Point | None) -> tuple[Scalar, list[Array]]:
    """The cost, and [J r]ᵀ for each piece."""
    modes = problem.residual.modes
    wide = modes.reverse and 2 * sum(problem.residual.sizes) < x.size
    pieces, derivatives = jacobian(problem.residual.pieces, x, modes.forward and not wide)
    cost, blocks = _weighted(problem, pieces, derivatives, previous)
    return cost, [jnp.concatenate([columns, piece[None]]) for columns, piece in blocks]


def _contract(a: Array, b: Array, free_axes: int) -> Array:
    axes = list(range(free_axes, a.ndim))
    return jnp.tensordot(a, b, (axes, axes), precision="highest")


class Dense(Lineariser):
    @abc.abstractmethod
    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        """JᵀJ."""

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        matrix = self.normal_matrix(point)
        return lambda v: jnp.sum(matrix * v[None], axis=1)


class Gram(Dense):
    """Holds JᵀJ, from the one product [J r]ᵀ[J r]."""

    in_batch: bool = eqx.field(static=True, default=False)

    def evaluate(self, problem: Problem, x: Vector, previous: Point | None) -> Point:
        tall = self.in_batch or sum(problem.residual.sizes) > 10_000
        if tall and x.size <= _MOST_PAIRWISE and problem.residual.modes.forward:
            cost, gram = self._pairwise(problem, x, previous)
        else:
            cost, blocks = _stacked(problem, x, previous)
            gram = sum((_contract(a, a, 1) for a in blocks[1:]), _contract(blocks[0], blocks[0], 1))
        normal = gram[:-1, :-1]
        diagonal = jnp.sum(jnp.where(np.eye(x.size, dtype=bool), normal, 0), axis=1)
        return Point(x, cost, gram[-1, :-1], root(diagonal), normal)

    def _pairwise(
        self, problem: Problem, x: Vector, previous: Point | None
    ) -> tuple[Scalar, Array]:
        pieces, push = jax.linearize(problem.residual.pieces, x)
        columns = [push(unit) for unit in jnp.asarray(np.eye(x.size), x.dtype)]
        cost, blocks = _weighted(problem, pieces, list(zip(*columns, strict=True)), previous)
        augmented = [(*columns, piece) for columns, piece in blocks]
        order = range(x.size + 1)
        entries = {
            (i, j): sum(_contract(a[i], a[j], 0) for a in augmented)
            for i, j in itertools.combinations_with_replacement(order, 2)
        }
        flat = jnp.stack([entries[min(i, j), max(i, j)] for i in order for j in order])
        return cost, flat.reshape(x.size + 1, x.size + 1)

    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        return point.jacobian

    def blank(self, problem: Problem) -> Array:
        return jnp.zeros(problem.start.shape * 2, problem.start.dtype)


class Triangular(Dense):
    """Holds R of [J r] = QR, which keeps J's condition number where JᵀJ squares it."""

    def evaluate(self, problem: Problem, x: Vector, previous: Point | None) -> Point:
        cost, blocks = _stacked(problem, x, previous)
        rows = jnp.concatenate([block.reshape(x.size + 1, -1) for block in blocks], axis=1).T
        # The derivative of QR needs full rank, which zero residuals and lost columns break.
        q = jax.lax.stop_gradient(jnp.linalg.qr(jax.lax.stop_gradient(rows))[0])
        factor = matmul(q.T, rows)
        gradient = matmul(rows[:, -1], rows[:, :-1])
        return Point(x, cost, gradient, root(jnp.sum(rows[:, :-1] ** 2, axis=0)), factor)

    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        return matmul(point.jacobian[:, :-1].T, point.jacobian[:, :-1])

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        factor = point.jacobian[:, :-1]
        return lambda v: matmul(matmul(factor, v), factor)

    def blank(self, problem: Problem) -> Array:
        width = problem.start.size + 1
        return jnp.zeros((min(width, sum(problem.residual.sizes)), width), problem.start.dtype)
