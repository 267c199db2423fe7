"""The Schur complement as a dense matrix, for when few unknowns are left after the elimination.

With J = [C E], V = EᵀE + damping and W = EᵀC, it is S = CᵀC + damping − WᵀV⁻¹W. Both products are
sums over pairs of small blocks: two slots of an observation, or two cameras that see one point.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Int

from .._backend import BLOCK_PAIRS_AT_ONCE, LONGEST_RUN_OF_PAIRS, by_platform
from .._linear.direct import Direct
from .._linear.system import Abilities, System
from .._problem.matrices import diagonal_matrix, restrict_matrix
from .._problem.problem import Operator
from .._util.arrays import Matrix, matmul
from .._util.barrier import stored_on_cpu
from .blocks import Block, cross
from .residual import IN_BOUNDS, take, vector_of
from .schur import Reduction
from .structure import Structure, Variable, on_device


class _Pairs(NamedTuple):
    """Pairs of blocks, in runs that add to one block of S and so make one matrix product.

    Runs are padded with the number that follows the last block's.
    """

    left: Int[Array, "pieces runs length"]
    right: Int[Array, "pieces runs length"]
    target: Int[Array, "2 pieces*runs"]  # the rows of the two variables

    @classmethod
    def of(cls, numbers: np.ndarray, rows: list[np.ndarray], is_diagonal: bool) -> "_Pairs":
        """`numbers` names each pair's two blocks, and `rows` gives each side's blocks a row."""
        target = np.stack([own[side] for own, side in zip(rows, numbers, strict=True)])
        keys = target[0].astype(int) * (target[1].max(initial=0) + 1) + target[1]
        wanted = np.flatnonzero((target[0] >= target[1]) | (not is_diagonal))
        order = wanted[np.argsort(keys[wanted], kind="stable")]
        _, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        length = int(np.clip(len(order) / max(len(counts), 1) / 3, 1, LONGEST_RUN_OF_PAIRS))
        padded = -(-counts // length) * length
        places = np.arange(len(order)) + np.repeat(np.cumsum(padded) - padded - firsts, counts)
        pieces = max(math.ceil(padded.sum() / BLOCK_PAIRS_AT_ONCE), 1)
        shape = pieces, max(math.ceil(padded.sum() / length / pieces), 1), length
        tables = [np.full(shape, len(own), np.int32) for own in rows]
        for table, side in zip(tables, numbers, strict=True):
            table.flat[places] = side[order]
        targets = np.zeros((2, shape[0] * shape[1]), np.int32)
        targets[:, places // length] = target[:, order]
        return cls(*on_device([*tables, targets]))

    def total(self, left: Block, right: Block, a: Variable, b: Variable) -> Matrix:
        """The sum of leftᵀ right over the pairs, as the part of S that joins two variables."""
        left, right = stored_on_cpu(
            [jnp.pad(blocks, ((0, 1), (0, 0), (0, 0))) for blocks in (left, right)]
        )

        def of_piece(piece: tuple[Array, Array]) -> Array:
            runs = len(piece[0])
            return matmul(
                take(left, piece[0]).reshape(runs, -1, a.width).mT,
                take(right, piece[1]).reshape(runs, -1, b.width),
            )

        # Only a CPU gains from pieces, which stay in its cache.
        products = by_platform(
            partial(lax.map, of_piece), jax.vmap(of_piece), (self.left, self.right)
        ).reshape(-1, a.width, b.width)
        total = jnp.zeros((a.rows, b.rows, a.width, b.width), products.dtype)
        total = total.at[self.target[0], self.target[1]].add(products, **IN_BOUNDS)
        return total.transpose(0, 2, 1, 3).reshape(a.rows * a.width, -1)


class _Edges(NamedTuple):
    """The blocks of W for a kept variable: one wherever a row of it meets an eliminated row."""

    eliminated: np.ndarray
    kept: np.ndarray
    of_slots: dict[tuple[int, int], np.ndarray]  # for a term and slot, each observation's edge

    @classmethod
    def of(cls, structure: Structure, eliminated: int, variable: int) -> "_Edges":
        count = structure.variables[variable].rows
        keys = {
            (term, slot): rows[slots.index(eliminated)].astype(int) * count + rows[slot]
            for term, (slots, rows) in enumerate(zip(structure.slots, structure.rows, strict=True))
            for slot in range(len(slots))
            if slots[slot] == variable and eliminated in slots
        }
        unique = np.unique(np.concatenate([np.zeros(0, int), *keys.values()]))
        of_slots = {name: unique.searchsorted(own).astype(np.int32) for name, own in keys.items()}
        return cls(unique // count, unique % count, of_slots)

    def incidence(self, rows: int) -> sp.csr_array:
        size = len(self.kept)
        return sp.csr_array((np.ones(size, bool), (np.arange(size), self.eliminated)), (size, rows))


class DenseSchur(Direct):
    eliminate: str = eqx.field(static=True)
    edge_rows: dict[int, Array]  # for each kept variable, the eliminated row of each edge
    edges: dict[int, dict[tuple[int, int], Array]]
    across: dict[tuple[int, int], _Pairs]  # for two variables, their edges that share such a row
    within: dict[tuple[int, int, int], _Pairs]  # for a term and two of its slots

    def __init__(self, structure: Structure, eliminate: str) -> None:
        self.eliminate, gone = eliminate, structure.number_of(eliminate, "`Schur`")
        kept = [k for k in range(len(structure.variables)) if k != gone]
        edges = {k: own for k in kept if (own := _Edges.of(structure, gone, k)).kept.size}
        self.edge_rows = on_device({k: own.eliminated.astype(np.int32) for k, own in edges.items()})
        self.edges = on_device({k: own.of_slots for k, own in edges.items()})
        self.across, self.within = {}, {}
        for b, a in itertools.combinations_with_replacement(edges, 2):
            left, right = (edges[k].incidence(structure.variables[gone].rows) for k in (a, b))
            numbers = np.stack((left @ right.T).nonzero())
            self.across[a, b] = _Pairs.of(numbers, [edges[a].kept, edges[b].kept], a == b)
        for term, (slots, rows) in enumerate(zip(structure.slots, structure.rows, strict=True)):
            numbers = np.tile(np.arange(len(rows[0])), (2, 1))
            for (s, a), (t, b) in itertools.product(enumerate(slots), repeat=2):
                if a >= b and gone not in (a, b):
                    self.within[term, s, t] = _Pairs.of(numbers, [rows[s], rows[t]], a == b)

    def _half(self, reduction: Reduction, variable: int) -> Block:
        """With V = LLᵀ, the blocks of L⁻¹W for one kept variable."""
        roots, shares = take(reduction.roots, self.edge_rows[variable]), []
        for term, slot in self.edges[variable]:
            slots = reduction.jacobian.terms[term]
            (own,) = (s.blocks for s in slots if s.variable == reduction.eliminated)
            shares.append(cross(own, slots[slot].blocks))
        shares, roots = stored_on_cpu((shares, roots))
        total = jnp.zeros((len(roots), *shares[0].shape[1:]), roots.dtype)
        for edges, share in zip(self.edges[variable].values(), shares, strict=True):
            total = total.at[edges].add(share, **IN_BOUNDS)
        return cross(roots.mT, total)

    def _complement(self, reduction: Reduction) -> Matrix:
        """The lower triangle of S, before its damping."""
        terms, variables = reduction.jacobian.terms, reduction.jacobian.variables
        dtype = reduction.jacobian.dtype
        parts = {
            (a, b): jnp.zeros((reduction.shift[a].size, reduction.shift[b].size), dtype)
            for a, b in itertools.product(reduction.kept, repeat=2)
        }
        for (term, s, t), pairs in self.within.items():
            (a, _, left), (b, _, right) = terms[term][s], terms[term][t]
            parts[a, b] += pairs.total(left, right, variables[a], variables[b])
        halves = {k: self._half(reduction, k) for k in self.edges}
        for (a, b), pairs in self.across.items():
            parts[a, b] -= pairs.total(halves[a], halves[b], variables[a], variables[b])
        return jnp.block([[parts[a, b] for b in reduction.kept] for a in reduction.kept])

    def _abilities(self) -> Abilities:
        return super()._abilities()._replace(takes_hessian=False, eliminates=self.eliminate)

    def _approximate_inverse(self, system: System) -> Operator:
        reduction = Reduction(system, self.eliminate)
        # Under the user's jit the indices are constants, which XLA would spend minutes folding.
        matrix = lax.optimization_barrier(self)._complement(reduction)
        matrix += diagonal_matrix(vector_of([reduction.shift[k] for k in reduction.kept]))
        if system.free is not None:
            matrix = restrict_matrix(matrix, vector_of([reduction.free[k] for k in reduction.kept]))
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return reduction.whole_inverse(lambda rhs: cho_solve((factor, True), rhs))
