"""The symbolic phase of a supernodal Cholesky factorisation.

A supernode is a run of columns of the factor that share their rows, and so form one dense panel.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

# A small panel's bookkeeping costs more than a few zeros do. So supernodes merge while their pivots
# are no more than the first number, and the part of their panel that is zero is below the second.
_MERGERS = (12, 1.0), (48, 0.4), (np.inf, 0.08)


class Supernodes(NamedTuple):
    """They are in postorder. Each has its pivots' rows first, and then those of its boundary."""

    order: np.ndarray  # the unknowns, in the order of elimination
    parent: np.ndarray  # or −1
    pivots: np.ndarray  # how many
    starts: np.ndarray  # of each one's part of `rows`, and the end of the last
    rows: np.ndarray  # as positions in `order`, ascending within a supernode

    def owners(self) -> np.ndarray:
        """For each entry of `rows`, its supernode."""
        return np.repeat(np.arange(len(self.parent)), np.diff(self.starts))

    def places(self, supernodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Where each of these rows stands among those of its supernode."""
        n = len(self.order)
        keys = self.owners() * n + self.rows
        return keys.searchsorted(supernodes * n + rows) - self.starts[supernodes]


def find_supernodes(upper: sp.csc_array) -> Supernodes:
    """For a symmetric matrix, given the pattern of its upper triangle with all of its diagonal."""
    upper = sp.csc_array((np.ones(upper.nnz, bool), upper.indices, upper.indptr), upper.shape)
    graph = (upper + upper.T).tocsr()
    # Unknowns with the same neighbours, as those of one pose have, make one node.
    marks = graph @ np.random.default_rng(0).integers(2**62, size=graph.shape[0], dtype=np.uint64)
    _, firsts, node_of = np.unique(marks, return_index=True, return_inverse=True)
    node_of = np.searchsorted(np.sort(firsts), firsts[node_of])
    members = sp.csr_array((np.ones(len(node_of), bool), (np.arange(len(node_of)), node_of)))
    graph = (members.T.tocsr() @ graph @ members).tocsr()

    order = _minimum_degree(graph)
    node_of = np.argsort(order)[node_of]
    later = sp.triu(graph[order][:, order], 1, format="csr")
    tops, boundaries = _eliminate(later, len(node_of) / len(order))
    return _in_postorder(node_of, tops, boundaries)


def _minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """An order of elimination. The ordering would be slow with hubs, so they go last."""
    degree = np.diff(graph.indptr)
    is_hub = degree > max(64, 10 * len(degree) ** 0.5)
    if (rest := np.flatnonzero(~is_hub)).size:
        # SciPy orders a matrix only as part of a factorisation, so this one keeps next to nothing.
        dominant = graph[rest][:, rest] + sp.diags_array(1e3 * degree[rest])
        options = {"drop_tol": 0.5, "fill_factor": 1, "options": {"SymmetricMode": True}}
        factors = spilu(dominant.tocsc(), permc_spec="MMD_AT_PLUS_A", **options)
        rest = rest[np.argsort(factors.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_hub)])


def _eliminate(later: sp.csr_array, width: float) -> tuple[np.ndarray, dict[int, list[int]]]:
    """For each node the last node of its supernode, and for each of those the boundary.

    `later` has each node's neighbours that are eliminated after it, and `width` is the mean number
    of unknowns in a node.
    """
    starts, neighbours, size = later.indptr.tolist(), later.indices.tolist(), later.shape[0]
    waiting: dict[int, list[tuple[int, set[int], int, int]]] = {}  # the children of each node
    tops, boundaries = list(range(size)), {}
    for node in range(size):
        children = sorted(waiting.pop(node, ()), key=lambda child: -len(child[1]))
        reach = set(neighbours[starts[node] : starts[node + 1]])
        reach.update(*(child[1] for child in children))
        reach.discard(node)
        pivots, zeros = 1, 0
        for child, own, own_pivots, own_zeros in children:
            both = pivots + own_pivots
            wasted = zeros + own_zeros + own_pivots * (pivots + len(reach) - len(own))
            allowed = next(part for most, part in _MERGERS if both * width <= most)
            if wasted <= allowed * both * (both / 2 + len(reach)):
                tops[child], pivots, zeros = node, both, wasted
            else:
                boundaries[child] = list(own)
        if reach:
            waiting.setdefault(min(reach), []).append((node, reach, pivots, zeros))
        else:
            boundaries[node] = []
    for node in reversed(range(size)):
        tops[node] = tops[tops[node]]
    return np.array(tops), boundaries


def _in_postorder(
    node_of: np.ndarray, tops: np.ndarray, boundaries: dict[int, list[int]]
) -> Supernodes:
    above = {top: int(tops[min(own)]) if own else -1 for top, own in boundaries.items()}
    children: dict[int, list[int]] = {}
    for top, parent in above.items():
        children.setdefault(parent, []).append(top)
    visited, stack = [], list(children[-1])
    while stack:
        visited.append(stack.pop())
        stack += children.get(visited[-1], ())
    visited.reverse()
    number = np.full(len(tops) + 1, -1)  # The last entry is for the parent of a root.
    number[visited] = np.arange(len(visited))

    n, supernode_of = len(node_of), number[tops[node_of]]
    order = np.lexsort((node_of, supernode_of))
    # A supernode's rows are the unknowns of its own nodes and of those on its boundary.
    lengths = [len(boundaries[top]) for top in visited]
    owners = np.concatenate([number[tops], np.repeat(np.arange(len(visited)), lengths)])
    nodes = [*range(len(tops)), *(node for top in visited for node in boundaries[top])]
    touches = sp.csr_array((np.ones(len(nodes), bool), (owners, nodes)))
    rows = touches @ sp.csr_array((np.ones(n, bool), (node_of[order], np.arange(n))))
    return Supernodes(
        order=order,
        parent=number[[above[top] for top in visited]],
        pivots=np.bincount(supernode_of),
        starts=rows.indptr.astype(np.int64),
        rows=rows.sorted_indices().indices.astype(np.int64),
    )
