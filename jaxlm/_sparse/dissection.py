"""Nested dissection: an order of elimination that keeps a Cholesky factor sparse.

A connected part of the graph is cut by a small separator, and each piece is cut again. Eliminating
the pieces before their separator lets no fill pass between them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

# A part with no more unknowns than this is factorised as a dense matrix.
_LARGEST_LEAF = 96


class Dissection(NamedTuple):
    """A tree of supernodes: sets of nodes that are eliminated together, before their parent."""

    supernode: np.ndarray  # of each node. A child has a higher number than its parent.
    parent: np.ndarray  # of each supernode, or −1
    height: np.ndarray  # of each supernode, above its furthest leaf
    # Rows of supernodes, and of the nodes further up the tree that their elimination changes.
    boundary: np.ndarray


def dissect(graph: csr_array, widths: np.ndarray) -> Dissection:
    """`widths` counts each node's unknowns. All the parts of one depth are cut at once."""
    size = len(widths)
    supernode, above = np.full(size, -1), np.full(size, -1)
    degree = np.diff(graph.indptr)
    # Through a shared parameter or a camera every node is near every other, so those go first.
    hubs = degree > max(64, 10 * degree.mean())
    parents: list[np.ndarray] = []
    boundaries = [np.zeros(0, int)]
    while (nodes := np.flatnonzero(supernode < 0)).size:
        rows = graph[nodes]
        remaining = rows[:, nodes]
        count, part = connected_components(remaining, directed=False)
        is_taken = _separators(remaining, part, count, widths[nodes], hubs[nodes])
        numbers = sum(len(own) for own in parents) + part.astype(int)
        inside, neighbours = rows.nonzero()
        is_outside = supernode[neighbours] >= 0
        boundaries.append(np.unique(numbers[inside[is_outside]] * size + neighbours[is_outside]))
        parents.append(above[nodes[_first_of_each(part)]])
        supernode[nodes[is_taken]], above[nodes] = numbers[is_taken], numbers
    parent = np.concatenate(parents)
    height, end = np.zeros(len(parent), int), len(parent)
    for own in reversed(parents[1:]):
        np.maximum.at(height, own, height[end - len(own) : end] + 1)
        end -= len(own)
    boundary = np.stack(np.divmod(np.concatenate(boundaries), size))
    return Dissection(supernode=supernode, parent=parent, height=height, boundary=boundary)


def _first_of_each(part: np.ndarray, score: np.ndarray | None = None) -> np.ndarray:
    """For each part, the position of its first member, or of the one with the least score."""
    order = np.lexsort((part,) if score is None else (score, part))
    return order[np.flatnonzero(np.diff(part[order], prepend=-1))]


def _levels(graph: csr_array, part: np.ndarray) -> np.ndarray:
    """Each node's distance from a node at one end of its part."""
    level = np.zeros(len(part))
    for _ in range(3):
        sources = _first_of_each(part, -level)
        level = dijkstra(graph, indices=sources, unweighted=True, min_only=True)
    return level.astype(int)


def _separators(
    graph: csr_array, part: np.ndarray, count: int, widths: np.ndarray, hubs: np.ndarray
) -> np.ndarray:
    """The nodes to take from each part: its hubs, one level of a breadth-first search, or all."""
    totals = np.bincount(part, widths, count)
    level = _levels(graph, part)
    i, j = graph.nonzero()
    separates = np.bincount(i[level[j] > level[i]], minlength=len(part)) > 0
    keys, layer = np.unique(part * (level.max() + 1) + level, return_inverse=True)
    owner = keys // (level.max() + 1)
    cut = np.bincount(layer, widths * separates)
    beyond = np.cumsum(totals)[owner] - np.cumsum(np.bincount(layer, widths))
    sides = beyond * (totals[owner] - beyond - cut)
    # A cut should be small, and above all central: each level of the tree takes time to compile.
    score = np.where(sides > 0, cut / np.maximum(sides, 1) ** 4, np.inf)
    best = _first_of_each(owner, score)
    is_whole = (totals <= _LARGEST_LEAF) | (sides[best] <= 0)
    has_hubs = np.bincount(part, hubs, count) > 0
    return np.where(has_hubs[part], hubs, is_whole[part] | (separates & (layer == best[part])))
