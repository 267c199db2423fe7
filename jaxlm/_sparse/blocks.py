"""A Jacobian stored as one small block for each observation and slot."""

from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import LARGEST_UNROLLED_BLOCK
from .._problem.excess import Terms
from .._problem.losses import reweigh
from .._problem.matrices import diagonal_matrix, inverse_root, restrict_matrix
from .._problem.problem import Evaluation, Lineariser, Operator, Point, Problem
from .._problem.residual import unless_underflow
from .._transforms.autodiff import jacobian, unit_vectors
from .._transforms.rows import map_rows
from .._util.arrays import Flag, Mask, Vector, matmul, sqrt
from .._util.barrier import stored_on_cpu
from .residual import IN_BOUNDS, SparseResidual, Table, tables_of, take, vector_of
from .structure import Indices

Block = Float[Array, "observations k width"]
Squares = Float[Array, "rows width width"]
# On a CPU, XLA does not vectorise arithmetic that it has fused into a gather or a scatter. So
# arrays are stored on their way in and out of those.
_stored = stored_on_cpu


def times(blocks: Block, vectors: Table) -> Float[Array, "observations k"]:
    """Each block times its vector. Written as a sum of slices, this fuses with its neighbours."""
    if blocks.shape[2] > LARGEST_UNROLLED_BLOCK:
        return jnp.einsum("okw,ow->ok", blocks, vectors, precision="highest")
    columns = [blocks[:, :, c] * vectors[:, c, None] for c in range(blocks.shape[2])]
    return sum(columns[1:], columns[0])


def transposed_times(blocks: Block, vectors: Float[Array, "observations k"]) -> Table:
    return cross(blocks, vectors[:, :, None])[:, :, 0]


def cross(left: Block, right: Block) -> Squares:
    """Each left block, transposed, times its right block."""
    if left.shape[1] > LARGEST_UNROLLED_BLOCK:
        return matmul(left.mT, right)
    rows = [left[:, k, :, None] * right[:, k, None, :] for k in range(left.shape[1])]
    return sum(rows[1:], rows[0])


def touched(indices: Indices, v: Array) -> list[Array]:
    """For each term, the entries of v that each observation touches, slot after slot."""
    tables = tables_of(v, indices.variables)
    return [
        jnp.hstack([take(tables[slot], index) for slot, index in zip(slots, rows, strict=True)])
        for slots, rows in zip(indices.slots, indices.rows, strict=True)
    ]


def squares_times(indices: Indices, squares: list[Squares], v: Vector) -> Vector:
    """The product with a matrix that is a sum of one square for each observation."""
    tables = tables_of(jnp.zeros_like(v), indices.variables)
    terms = zip(indices.slots, indices.rows, squares, _stored(touched(indices, v)), strict=True)
    for slots, rows, square, entries in terms:
        ends = np.cumsum([indices.variables[slot].width for slot in slots])
        shares = _stored([times(part, entries) for part in jnp.split(square, ends[:-1], axis=1)])
        for slot, index, share in zip(slots, rows, shares, strict=True):
            tables[slot] = tables[slot].at[index].add(share, **IN_BOUNDS)
    return vector_of(tables)


class Slot(NamedTuple):
    variable: int
    rows: Array
    blocks: Block


class BlockJacobian:
    def __init__(self, indices: Indices, blocks: list[list[Block]]) -> None:
        self.indices, self.variables, self.dtype = indices, indices.variables, blocks[0][0].dtype
        self.terms = [
            [Slot(*slot) for slot in zip(*term, strict=True)]
            for term in zip(indices.slots, indices.rows, blocks, strict=True)
        ]

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "BlockJacobian":
        return cls(_residual(problem).indices, point.linearisation)

    def slots(self, among: Container[int]) -> Iterator[tuple[int, Slot]]:
        for number, term in enumerate(self.terms):
            yield from ((number, s) for s in term if s.variable in among)

    def push(self, tables: dict[int, Table]) -> list[Array]:
        """Jv, where v is zero outside the given variables."""
        images = [jnp.zeros(term[0].blocks.shape[:2], self.dtype) for term in self.terms]
        for number, slot in self.slots(tables):
            images[number] += times(slot.blocks, _stored(take(tables[slot.variable], slot.rows)))
        return _stored(images)

    def push_all(self, v: Vector) -> list[Array]:
        return self.push(dict(enumerate(tables_of(v, self.variables))))

    def collect(
        self, variable: int, shape: tuple[int, ...], share: Callable[[int, Slot], Array]
    ) -> Array:
        """For each row of a variable, the sum of `share(term, slot)` over its observations."""
        total = jnp.zeros((self.variables[variable].rows, *shape), self.dtype)
        for number, slot in self.slots([variable]):
            total = total.at[slot.rows].add(_stored(share(number, slot)), **IN_BOUNDS)
        return total

    def pull(self, images: list[Array], variable: int) -> Table:
        """One variable's part of Jᵀu."""
        shape = (self.variables[variable].width,)
        return self.collect(variable, shape, lambda k, s: transposed_times(s.blocks, images[k]))

    def pull_all(self, images: list[Array]) -> Vector:
        return vector_of([self.pull(images, k) for k in range(len(self.variables))])

    def column_norms(self) -> Vector:
        def share(_: int, slot: Slot) -> Table:
            return transposed_times(slot.blocks**2, jnp.ones_like(slot.blocks[:, :, 0]))

        tables = [self.collect(k, (v.width,), share) for k, v in enumerate(self.variables)]
        return sqrt(vector_of(tables))

    def grams(self) -> list[Squares]:
        """For each term, each observation's share of JᵀJ."""
        wholes = [jnp.concatenate([slot.blocks for slot in term], axis=2) for term in self.terms]
        return [cross(whole, whole) for whole in _stored(wholes)]

    def squares(self, variable: int) -> Squares:
        """One variable's diagonal blocks of JᵀJ."""
        shape = (self.variables[variable].width,) * 2
        return self.collect(variable, shape, lambda _, slot: cross(slot.blocks, slot.blocks))


def inverse_roots(squares: Squares, shift: Table, free: Array | None) -> Squares:
    """L⁻¹ for each block plus its diagonal shift, on the free unknowns; zero elsewhere.

    Products with the inverse itself would lose twice as many digits in an ill-conditioned block.
    """

    def one(square: Array, shift: Vector, free: Mask | None) -> Array:
        found = inverse_root(restrict_matrix(square + diagonal_matrix(shift), free))
        return found if free is None else jnp.where(free[None], found, 0)

    return _stored(jax.vmap(one)(squares, shift, free))


def invert(squares: Squares, shift: Table, free: Array | None) -> Squares:
    """The inverses themselves, which will do for a preconditioner."""
    roots = inverse_roots(squares, shift, free)
    return cross(roots, roots)


def _residual(problem: Problem) -> SparseResidual:
    assert isinstance(problem.residual, SparseResidual)
    return problem.residual


def _differentiate(residual: SparseResidual, number: int, x: Vector) -> tuple[Array, list[Block]]:
    """A term's residuals and blocks."""
    modes, height = residual.modes, residual.heights[number]

    def of_observation(function: Callable[..., Vector], rows: list[Vector]) -> Any:
        if modes.reverse and (height < sum(map(len, rows)) or not modes.forward):
            value, pull = jax.vjp(function, rows)
            return value, jax.vmap(pull)(unit_vectors(value))[0]

        def block(k: int) -> Array:
            def of_slot(row: Vector) -> Vector:
                return function([*rows[:k], row, *rows[k + 1 :]])

            return jacobian(of_slot, rows[k], forward=True)[1].T

        return function(rows), list(map(block, range(len(rows))))

    return residual.each(number, x, of_observation, map_rows)


class Blocks(Lineariser):
    def evaluate(
        self, problem: Problem, x: Vector, previous: Point | None, accurately: Flag | bool
    ) -> Evaluation:
        residual = _residual(problem)
        terms = [_differentiate(residual, k, x) for k in range(len(residual.functions))]
        values = [piece for piece, _ in terms]
        cost = unless_underflow(problem.cost_of(values), values)
        curvature_floor = problem.curvature_floor(cost, previous)
        pieces, blocks = [], []
        for (piece, slots), loss in zip(terms, problem.losses, strict=True):
            weight, piece = reweigh(piece, loss, curvature_floor)
            pieces.append(piece)
            blocks.append(slots if weight is None else [weight[..., None] * b for b in slots])
        jacobian = BlockJacobian(residual.indices, blocks)
        return Evaluation(
            cost=cost,
            gradient=jacobian.pull_all(pieces),
            column_norms=jacobian.column_norms(),
            linearisation=blocks,
            terms=Terms(values, pieces, jacobian.pull_all),
        )

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        jacobian = BlockJacobian.at(problem, point)
        return lambda v: jacobian.pull_all(jacobian.push_all(v))

    def columns(self, problem: Problem, point: Point) -> list[Array]:
        identity = jnp.eye(point.x.size, dtype=point.x.dtype)
        return jax.vmap(BlockJacobian.at(problem, point).push_all)(identity)

    def transposed(self, problem: Problem, point: Point) -> Callable[[list[Array]], Vector]:
        return BlockJacobian.at(problem, point).pull_all

    def jacobi(self, problem: Problem, point: Point, shift: Vector, free: Mask | None) -> Operator:
        jacobian = BlockJacobian.at(problem, point)
        variables = jacobian.variables
        squares = map(jacobian.squares, range(len(variables)))
        masks = [None] * len(variables) if free is None else tables_of(free, variables)
        inverses = list(map(invert, squares, tables_of(shift, variables), masks))
        return lambda v: vector_of(list(map(times, inverses, tables_of(v, variables))))

    def blank(self, problem: Problem) -> list[list[Block]]:
        residual, dtype = _residual(problem), problem.start.dtype
        variables = residual.indices.variables
        terms = zip(residual.indices.slots, residual.indices.rows, residual.heights, strict=True)
        return [
            [jnp.zeros((len(rows[0]), height, variables[v].width), dtype) for v in slots]
            for slots, rows, height in terms
        ]
