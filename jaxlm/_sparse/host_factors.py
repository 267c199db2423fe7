"""Sparse factors of a matrix's diagonal blocks, held on the host between callbacks."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backend import LEAST_UNKNOWNS_PER_THREAD, cores, return_freed_memory
from .host_calls import KeptFactors
from .libraries import Library, value_finder
from .partition import BlockChoice, label_nodes
from .structure import Structure, on_device

_MANY_ENTRIES = 2**21


class HostFactors(KeptFactors):
    """Solves with the entries of a matrix that lie within a block."""

    def __init__(self, structure: Structure, blocks: BlockChoice, library: Library) -> None:
        super().__init__()
        self.structure, labels = structure, label_nodes(structure, blocks)
        self.labels = on_device([labels[v.nodes].astype(np.int32) for v in structure.variables])
        self.is_whole = not labels.any()

        # The unknowns are sorted into groups of whole blocks, one for each thread.
        threads = max(min(cores(), structure.size // LEAST_UNKNOWNS_PER_THREAD), 1)
        node_of = np.repeat(np.arange(structure.node_count), structure.widths)
        group_of = labels[node_of] % threads
        self._order = np.argsort(group_of, kind="stable")
        pattern = _pattern(structure, labels, node_of[self._order])
        ends = np.cumsum([0, *np.unique(group_of, return_counts=True)[1]])
        self._groups = [
            (library(pattern[a:b, a:b]), slice(a, b), slice(pattern.indptr[a], pattern.indptr[b]))
            for a, b in itertools.pairwise(ends)
        ]

        rank = np.argsort(self._order)
        self.entries = pattern.nnz
        # Where the observations' squares, and then the diagonal, lie among the matrix's values.
        touched = [*structure.unknowns(), np.arange(structure.size)[:, None]]
        self.places = on_device(_places(pattern, [rank[unknowns] for unknowns in touched]))
        self._pool, self._is_new = ThreadPoolExecutor(len(self._groups)), True

    def _factorise(self, values: np.ndarray) -> bool:
        if self._is_new and self.entries > _MANY_ENTRIES:
            return_freed_memory()  # The analysis and the compiler leave hundreds of MB.
        self._is_new, values = False, values.astype(float, copy=False)
        return all(self._each(lambda factor, _, own: factor.factorise(values[own])))

    def _substitute(self, rhs: np.ndarray) -> np.ndarray:
        solution, ordered = np.empty_like(rhs), rhs[self._order]
        parts = self._each(lambda factor, rows, _: factor.solve(ordered[rows]))
        solution[self._order] = np.concatenate(parts)
        return solution

    def _each(self, function: Any) -> list[Any]:
        run = self._pool.map if len(self._groups) > 1 else map
        return list(run(lambda group: function(*group), self._groups))


def _pattern(structure: Structure, labels: np.ndarray, node_of: np.ndarray) -> sp.csc_array:
    """The upper triangle of the blocks, given the node of each unknown."""
    i, j = (structure.graph + sp.eye_array(structure.node_count, dtype=bool)).nonzero()
    within = labels[i] == labels[j]
    graph = sp.csr_array((within[within], (i[within], j[within])), structure.graph.shape)
    return sp.triu(graph[node_of][:, node_of], format="csc").sorted_indices()


def _places(pattern: sp.csc_array, tables: list[np.ndarray]) -> list[np.ndarray]:
    """For each pair of unknowns in a row of a table, its place in the pattern, or past the end."""
    find = value_finder(pattern)
    # A column at a time, so that only the result is as large as all the pairs.
    return [
        np.hstack([find(table, column[:, None]).astype(np.int32) for column in table.T]).ravel()
        for table in tables
    ]
