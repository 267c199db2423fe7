"""What a sparse Cholesky factorisation would cost, found without doing it."""

import numpy as np
import scipy.sparse as sp

# The estimate may read this many times the graph's edges. What is left then counts as dense.
_MOST_PASSES = 300
# A factor with so many entries takes 2 GB.
_MOST_ENTRIES = 2**28


def is_affordable(
    graph: sp.csr_array, widths: np.ndarray, most_work: float, most_entries: float = _MOST_ENTRIES
) -> bool:
    """Whether the multiplications, and the entries of the factor, stay within these limits.

    It follows a minimum degree ordering. Each round merges the nodes that have the same neighbours,
    and then eliminates every node whose degree is low, and lower than those of its neighbours.
    """
    graph = (graph + sp.eye_array(len(widths), dtype=bool)).tocsr()
    widths, rng = widths.astype(float), np.random.default_rng(0)
    budget, work, entries = _MOST_PASSES * graph.nnz, 0.0, 0.0
    while len(widths) and work <= most_work and entries <= most_entries:
        degree, marks = graph @ widths, graph @ rng.integers(2**32, size=len(widths))
        _, nodes, merged = np.unique(marks, return_index=True, return_inverse=True)
        widths = np.bincount(nodes[merged], widths, len(widths))
        score = np.where(widths > 0, degree + rng.random(len(widths)), np.inf)
        is_taken = score == np.minimum.reduceat(score[graph.indices], graph.indptr[:-1])
        is_taken &= degree <= np.median(degree[nodes])
        pivots, front = widths[is_taken], degree[is_taken]
        left = np.flatnonzero((widths > 0) & ~is_taken)
        if (budget := budget - graph.nnz) < 0:
            pivots = front = widths.sum(keepdims=True)
            left = left[:0]
        work += np.sum(front**3 - (front - pivots) ** 3) / 6
        entries += np.sum(front**2 - (front - pivots) ** 2) / 2
        joined = graph[np.flatnonzero(is_taken)][:, left]
        graph, widths = graph[left][:, left] + joined.T.tocsr() @ joined, widths[left]
    return bool(work <= most_work and entries <= most_entries)
