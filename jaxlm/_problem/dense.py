"""Dense Jacobians, reduced at once to a square matrix so that the loop never carries J."""

import abc
import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._backend import MOST_PAIRWISE_COLUMNS, SUMS_PER_PASS
from .._tracing.columns import sparse_columns
from .._transforms.autodiff import jacobian
from .._util.arrays import Matrix, Scalar, Vector, divide, epsilon, inner, matmul, root
from .losses import reweigh
from .matrices import diagonal_matrix, inverse_positive, restrict_matrix
from .problem import Lineariser, Operator, Point, Problem, UndampedStep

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
    pieces, derivatives = jacobian(problem.residual.pieces, x, forward)
    cost, blocks = _weighted(problem, pieces, derivatives, previous)
    return cost, [jnp.concatenate([columns, piece[None]]) for columns, piece in blocks]


def _contract(a: Array, b: Array, first: int = 0) -> Array:
    """The sums of products over the axes from `first` on, which may be sharded."""
    axes = list(range(first, a.ndim))
    mesh = jax.typeof(a).sharding.mesh
    whole = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
    return jnp.tensordot(a, b, (axes, axes), precision="highest", out_sharding=whole)


def _gram(columns: Float[Array, "k ..."]) -> Float[Array, "k k"]:
    return _contract(columns, columns, 1)


def _fused_sums(terms: list[Array]) -> list[Array]:
    """Several sums in each pass, which in a batch beats a library call for each small matrix."""
    sums = []
    for first in range(0, len(terms), SUMS_PER_PASS):
        group = terms[first : first + SUMS_PER_PASS]
        zeros, axes = [np.zeros((), group[0].dtype)] * len(group), range(group[0].ndim)
        sums += lax.reduce(group, zeros, lambda a, b: list(map(lax.add, a, b)), axes)
    return sums


def _gram_of_columns(columns: list[Array], in_batch: bool) -> Float[Array, "k k"]:
    """A few columns are multiplied in pairs, which saves copying them into a matrix."""
    if len(columns) - 1 > MOST_PAIRWISE_COLUMNS:
        return _gram(jnp.stack(columns))
    order = range(len(columns))
    pairs = list(itertools.combinations_with_replacement(order, 2))
    if in_batch:
        sums = _fused_sums([columns[i] * columns[j] for i, j in pairs])
    else:
        sums = [_contract(columns[i], columns[j]) for i, j in pairs]
    entries = [sums[pairs.index((min(i, j), max(i, j)))] for i in order for j in order]
    return jnp.stack(entries).reshape(len(order), len(order))


class Dense(Lineariser):
    forward: bool = eqx.field(static=True)  # the mode of differentiation

    @abc.abstractmethod
    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        """JᵀJ."""

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        matrix = self.normal_matrix(point)
        return lambda v: self.times(matrix, v)

    def times(self, symmetric: Matrix, v: Vector) -> Vector:
        return jnp.sum(symmetric * v[None], axis=1)

    def gradient_rounding(self, problem: Problem, point: Point) -> Vector:
        moved = self.times(jnp.abs(self.normal_matrix(point)), jnp.abs(point.restrict(point.x)))
        return problem.eps * (moved + point.column_norms * root(2 * point.cost))


class Gram(Dense):
    """Holds JᵀJ, from the one product [J r]ᵀ[J r]."""

    by_columns: bool = eqx.field(static=True)  # whether to try skipping structural zeros
    in_batch: bool = eqx.field(static=True)

    def evaluate(self, problem: Problem, x: Vector, previous: Point | None) -> Point:
        found = self.by_columns and sparse_columns(problem.residual.pieces, x)
        if found:
            cost, weighted = _weighted(problem, *found, previous)
            # Without the barrier XLA would recompute each column for every product it is in.
            augmented = lax.optimization_barrier([[*columns, piece] for columns, piece in weighted])
            grams = [_gram_of_columns(columns, self.in_batch) for columns in augmented]
        else:
            cost, blocks = _stacked(problem, x, previous, self.forward)
            grams = [_gram(block) for block in blocks]
        gram = sum(grams[1:], grams[0])
        diagonal = lax.slice(gram.ravel(), [0], [gram.size - 1], [len(gram) + 1])  # not a gather
        return Point(
            x=x,
            cost=cost,
            gradient=gram[-1, :-1],
            column_norms=root(diagonal),
            jacobian=gram[:-1, :-1],
        )

    def times(self, symmetric: Matrix, v: Vector) -> Vector:
        if not (self.in_batch and v.size <= MOST_PAIRWISE_COLUMNS):
            return super().times(symmetric, v)
        # A sum of rows fuses with its neighbours, where a reduction would be a library call.
        return functools.reduce(jnp.add, map(jnp.multiply, symmetric, v))

    def undamped_step(self, problem: Problem, point: Point) -> UndampedStep:
        norms = point.column_norms
        # An unknown that nothing depends on has no step, and does not make the others ill-posed.
        is_used = point.restrict(norms) > 0
        scale = jnp.where(is_used, divide(1, norms), 0)
        scaled = restrict_matrix(scale[:, None] * point.jacobian * scale[None], is_used)
        inverse = inverse_positive(scaled, self.in_batch)
        gradient = scale * point.gradient
        step = -self.times(inverse, gradient)
        is_accurate = jnp.all(problem.eps * jnp.abs(inverse) <= _MOST_ROUNDING_IN_STEP / norms.size)
        is_accurate &= jnp.all(is_used | (point.restrict(point.gradient) == 0))
        return UndampedStep(
            step=scale * step, decrease=-inner(gradient, step) / 2, is_accurate=is_accurate
        )

    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        return point.jacobian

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
            column_norms=root(jnp.sum(rows[:, :-1] ** 2, axis=0)),
            jacobian=factor,
        )

    def normal_matrix(self, point: Point) -> Float[Array, "n n"]:
        return matmul(point.jacobian[:, :-1].T, point.jacobian[:, :-1])

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        factor = point.jacobian[:, :-1]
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
                jnp.add, (_contract(a, b, 1) for a, b in zip(left, right, strict=True))
            )

        def combine(weights: Matrix, rows: list[Array]) -> list[Array]:
            return [jnp.tensordot(weights, part, 1, precision="highest") for part in rows]

        def orthogonalise(_: int, basis: list[Array]) -> list[Array]:
            values, vectors = jnp.linalg.eigh(products(basis, basis))
            lengths = root(jnp.maximum(values, epsilon(x) * values[-1]))
            return combine(divide(vectors, lengths[None]).T, basis)

        gram = products(blocks, blocks)
        norms = root(jnp.diagonal(gram)[:-1])
        unit = combine(diagonal_matrix(divide(1, norms)), [block[:-1] for block in blocks])
        basis = lax.fori_loop(0, _ORTHOGONALISING_PASSES, orthogonalise, lax.stop_gradient(unit))
        factor = products(lax.stop_gradient(basis), blocks)
        return Point(x=x, cost=cost, gradient=gram[-1, :-1], column_norms=norms, jacobian=factor)
