"""Sparse LDLᵀ factors of the diagonal blocks of JᵀJ, held on the host by `qdldl`."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._backend import LEAST_UNKNOWNS_PER_THREAD, cores
from .._linear.system import System
from .._problem.problem import Operator
from .._util.arrays import Vector
from .partition import BlockChoice, label_nodes, optional
from .structure import Structure, on_device


class _Group:
    """Some whole blocks, factorised together on one thread."""

    def __init__(self, entries: np.ndarray, pattern: sp.csr_array) -> None:
        self.entries = entries
        self._pattern = sp.triu(pattern[entries][:, entries], format="csc").astype(float)
        self._solver: Any = None

    def factorise(self, jacobian: sp.csc_array, shift: np.ndarray) -> None:
        columns = jacobian[:, self.entries]
        upper = self._pattern.multiply((columns.T @ columns).tocsc())
        # SciPy drops zeros, while the symbolic analysis needs the same entries every time.
        upper += sp.diags_array(shift[self.entries]) + np.finfo(float).tiny * self._pattern
        upper = sp.csc_matrix(upper).sorted_indices()
        if self._solver is None:
            self._solver = optional("qdldl", "SparseCholesky").Solver(upper, upper=True)
        else:
            self._solver.update(upper, upper=True)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solver.solve(rhs[self.entries])


class HostFactors:
    """Solves with H + diag(shift), where H keeps the entries of JᵀJ that lie within a block.

    Each call carries its matrix, and the factors are reused while that stays the same. So the
    callback is a pure function, which JAX may repeat, reorder or batch.
    """

    def __init__(self, structure: Structure, blocks: BlockChoice, user: str) -> None:
        optional("qdldl", user)
        self._structure = structure
        labels = label_nodes(structure, blocks)
        self.labels = on_device([labels[v.nodes].astype(np.int32) for v in structure.variables])
        i, j = (structure.graph + sp.eye_array(structure.node_count, dtype=bool)).nonzero()
        within = labels[i] == labels[j]
        graph = sp.csr_array((within[within], (i[within], j[within])), structure.graph.shape)
        node_of = np.repeat(np.arange(structure.node_count), structure.widths)
        pattern = graph[node_of][:, node_of]
        threads = max(min(cores(), structure.size // LEAST_UNKNOWNS_PER_THREAD), 1)
        group_of = labels[node_of] % threads
        self._groups = [_Group(np.flatnonzero(group_of == g), pattern) for g in np.unique(group_of)]
        self._pool = ThreadPoolExecutor(len(self._groups))
        self._lock = threading.Lock()
        self._factorised: list[np.ndarray] = []

    @classmethod
    def of(cls, structure: Structure, blocks: BlockChoice, user: str) -> "HostFactors":
        if (cls, blocks) not in structure.analyses:
            structure.analyses[cls, blocks] = cls(structure, blocks, user)
        return structure.analyses[cls, blocks]

    def inverse(self, system: System) -> Operator:
        free = jnp.ones(system.rhs.shape, bool) if system.free is None else system.free
        matrix = (
            jnp.where(free, system.shift, 1),
            free,
            *jax.tree.leaves(system.point.jacobian),
        )

        def solve(rhs: Vector) -> Vector:
            like = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
            return jax.pure_callback(self._solve, like, rhs, *matrix, vmap_method="sequential")

        return solve

    def _solve(self, rhs: Any, *given: Any) -> np.ndarray:
        rhs, matrix = np.asarray(rhs), [np.asarray(part) for part in given]
        if not all(np.isfinite(part).all() for part in (rhs, matrix[0])):
            return np.full_like(rhs, np.nan)
        with self._lock:
            if not (self._factorised and all(map(np.array_equal, matrix, self._factorised))):
                self._factorised = []
                jacobian, shift = self._jacobian(matrix[1], matrix[2:]), matrix[0].astype(float)
                try:
                    list(self._pool.map(lambda g: g.factorise(jacobian, shift), self._groups))
                except (RuntimeError, ValueError):  # a zero pivot: the loop will damp more
                    return np.full_like(rhs, np.nan)
                self._factorised = [part.copy() for part in matrix]
            parts = list(self._pool.map(lambda g: g.solve(rhs.astype(float)), self._groups))
        solution = np.empty_like(rhs)
        for group, part in zip(self._groups, parts, strict=True):
            solution[group.entries] = part
        return solution

    def _jacobian(self, free: np.ndarray, blocks: list[np.ndarray]) -> sp.csc_array:
        structure, remaining, terms = self._structure, iter(blocks), []
        for slots, rows in zip(structure.slots, structure.rows, strict=True):
            values = np.concatenate([next(remaining) for _ in slots], axis=2, dtype=float)
            variables = [structure.variables[slot] for slot in slots]
            columns = np.hstack(
                [
                    v.first_entry + v.width * index[:, None] + np.arange(v.width, dtype=np.int32)
                    for v, index in zip(variables, rows, strict=True)
                ]
            ).repeat(values.shape[1], axis=0)
            starts = np.arange(len(columns) + 1, dtype=np.int32) * columns.shape[1]
            entries = values.ravel() * free[columns.ravel()], columns.ravel(), starts
            terms.append(sp.csr_array(entries, (len(columns), structure.size)))
        return sp.vstack(terms, format="csr").tocsc()
