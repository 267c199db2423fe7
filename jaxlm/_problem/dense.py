"""Dense Jacobians, reduced at once to a square matrix so that the loop never carries J."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend import MOST_PAIRWISE_COLUMNS, in_own_compiler
from .._tracing.columns import sparse_columns
from .._transforms.lanes import when
from .._util.arrays import Flag, Mask, Matrix, Scalar, Vector, divide, matmul, sqrt
from .._util.barrier import stored_on_cpu
from .cholesky_qr import first_pass, gram_of, gram_rounding, second_pass
from .excess import Terms
from .losses import reweigh
from .matrices import diagonal_of
from .problem import Evaluation, Lineariser, Operator, Point, Problem
from .products import contract, pairwise, stack_fused, symmetric
from .residual import unless_underflow


def _weighted(
    problem: Problem, pieces: list[Array], derivatives: list, previous: Point | None
) -> tuple[Scalar, list[tuple]]:
    """The cost, and each piece's Jacobian and residual as the robust loss reweighs them."""
    cost = unless_underflow(problem.cost_of(pieces), pieces)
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
) -> tuple[list[Array], Scalar, list[Array]]:
    """The pieces, the cost, and [J r]ᵀ for each piece."""
    pieces, derivatives = problem.residual.jacobian(x, forward)
    cost, blocks = _weighted(problem, pieces, derivatives, previous)
    return pieces, cost, [jnp.concatenate([columns, piece[None]]) for columns, piece in blocks]


def _terms(pieces: list[Array], blocks: list[Any]) -> Terms:
    def pull(images: list[Array]) -> Vector:
        pairs = zip(blocks, images, strict=True)
        parts = [contract(jnp.asarray(block[:-1]), u[None], 1)[:, 0] for block, u in pairs]
        return functools.reduce(jnp.add, parts)

    return Terms(pieces, [block[-1] for block in blocks], pull)


class Dense(Lineariser):
    is_dense: ClassVar[bool] = True
    forward: bool = eqx.field(static=True)  # the mode of differentiation

    def caps_rows(self, problem: Problem) -> bool:
        return True

    @abc.abstractmethod
    def overlaps(self, point: Point) -> Matrix:
        """How far each pair of columns acts on the same residuals, from zero to one."""

    def gradient_rounding(self, problem: Problem, point: Point) -> Vector:
        effects = point.column_norms * problem.rounding_scale(point)
        shared = jnp.sum(self.overlaps(point) * jnp.abs(effects)[None], axis=1)
        return problem.eps * point.column_norms * (shared + point.residual_norm)


def is_too_short(norms: Vector) -> Mask:
    """The columns in which some squares underflow, so that their products do not agree."""
    limits = jnp.finfo(norms.dtype)
    return norms < float(limits.tiny / limits.eps) ** 0.5


class NormalEquations(NamedTuple):
    """JᵀJ for a J whose columns have been scaled to unit length, or are zero."""

    cosines: Matrix  # It has lost the singular values below √ε.
    factor: Matrix  # L with LLᵀ = `cosines`, which keeps them
    has_factor: Flag
    overlaps: Matrix  # |J|ᵀ|J|, which comes with the factor

    @classmethod
    def roughly(cls, gram: Matrix) -> tuple[Vector, "NormalEquations"]:
        """The column norms, and the equations without their factor."""
        norms = sqrt(diagonal_of(gram))
        norms = jnp.where(is_too_short(norms), 0, norms)
        unit = divide(1, norms)
        cosines = gram * (unit[:, None] * unit[None])  # In this order, it is exactly symmetric.
        zeros = jnp.zeros_like(gram)
        return norms, cls(cosines, zeros, jnp.asarray(False), zeros)

    @classmethod
    def accurately(cls, problem: Problem, columns: list[Array]) -> tuple[Vector, "NormalEquations"]:
        """The same with the factor, and with no column lost to underflow."""
        n = len(columns[0])
        shift = gram_rounding(sum(problem.residual.sizes), n, problem.eps)
        peaks = [jnp.max(jnp.abs(c), tuple(range(1, c.ndim)), initial=0) for c in columns]
        peak = lax.stop_gradient(functools.reduce(jnp.maximum, peaks))
        scaled = [c * jnp.expand_dims(divide(1, peak), range(1, c.ndim)) for c in columns]
        gram = gram_of(scaled)
        norms, rough = cls.roughly(gram)
        factor = second_pass(first_pass(gram, shift), scaled, shift).lower
        overlaps = divide(gram_of(list(map(jnp.abs, scaled))), norms[:, None] * norms[None])
        factor = divide(factor, norms[:, None])
        return peak * norms, cls(rough.cosines, factor, jnp.asarray(True), overlaps)


class Gram(Dense):
    """Holds `NormalEquations`, from the one product [J r]ᵀ[J r]."""

    by_columns: bool = eqx.field(static=True)  # whether to try skipping structural zeros

    def evaluate(
        self, problem: Problem, x: Vector, previous: Point | None, accurately: Flag | bool
    ) -> Evaluation:
        def stacked() -> tuple[Any, ...]:
            pieces, cost, blocks = _stacked(problem, x, previous, self.forward)
            return pieces, cost, gram_of(blocks), blocks

        def by_columns() -> tuple[Any, ...]:
            cost, weighted = _weighted(problem, found[0], found[1], previous)
            return found[0], cost, *_gram_by_columns([[*c, piece] for c, piece in weighted])

        found: Any = self.by_columns and sparse_columns(problem.residual.pieces, x)
        if found and x.size > MOST_PAIRWISE_COLUMNS:  # The lanes would store the joined columns.
            pieces, cost, gram, blocks = in_own_compiler(stacked, by_columns)
        else:
            pieces, cost, gram, blocks = by_columns() if found else stacked()
        norms, normal = when(
            accurately,
            lambda: NormalEquations.accurately(problem, [jnp.asarray(b[:-1]) for b in blocks]),
            NormalEquations.roughly(gram[:-1, :-1]),
        )
        return Evaluation(cost, gram[-1, :-1], norms, normal, _terms(pieces, blocks))

    def overlaps(self, point: Point) -> Matrix:
        cosines, _, has_factor, overlaps = point.linearisation
        return jnp.where(has_factor, overlaps, jnp.abs(cosines))  # The second is no larger.

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        (cosines, factor, has_factor, _), norms = point.linearisation, point.column_norms

        def product(v: Vector) -> Vector:
            by_factor = matmul(factor, matmul(norms * v, factor))
            return norms * jnp.where(has_factor, by_factor, matmul(cosines, norms * v))

        return product

    def blank(self, problem: Problem) -> NormalEquations:
        zeros = jnp.zeros(problem.start.shape * 2, problem.start.dtype)
        return NormalEquations(zeros, zeros, jnp.asarray(False), zeros)


def _gram_by_columns(blocks: list[Any]) -> tuple[Matrix, list[Any]]:
    """The Gram matrix of separate columns, and those columns as they are stored."""
    width = len(blocks[0])
    is_pairwise = width - 1 <= MOST_PAIRWISE_COLUMNS
    # Without the barrier XLA would recompute each column for every product it is in.
    blocks = stored_on_cpu(blocks if is_pairwise else list(map(stack_fused, blocks)))
    if not is_pairwise:
        return gram_of(blocks), blocks
    return functools.reduce(jnp.add, (symmetric(pairwise(b), width) for b in blocks)), blocks


class Triangular(Dense):
    """Holds R of [J r] = QR, which keeps J's condition number where JᵀJ squares it."""

    def evaluate(
        self, problem: Problem, x: Vector, previous: Point | None, accurately: Flag | bool
    ) -> Evaluation:
        pieces, cost, blocks = _stacked(problem, x, previous, self.forward)
        rows = jnp.concatenate([block.reshape(x.size + 1, -1) for block in blocks], axis=1).T
        # The derivative of QR needs full rank, which zero residuals and lost columns break.
        q = jnp.linalg.qr(lax.stop_gradient(rows))[0]
        factor = matmul(q.T, rows)
        gradient = matmul(rows[:, -1], rows[:, :-1])
        return Evaluation(
            cost=cost,
            gradient=gradient,
            column_norms=sqrt(jnp.sum(rows[:, :-1] ** 2, axis=0)),
            linearisation=factor,
            terms=_terms(pieces, blocks),
        )

    def overlaps(self, point: Point) -> Matrix:
        unit = divide(point.linearisation[:, :-1], point.column_norms[None])
        return jnp.abs(matmul(unit.T, unit))

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        factor = point.linearisation[:, :-1]
        return lambda v: matmul(matmul(factor, v), factor)

    def blank(self, problem: Problem) -> Array:
        width = problem.start.size + 1
        return jnp.zeros((min(width, sum(problem.residual.sizes)), width), problem.start.dtype)
