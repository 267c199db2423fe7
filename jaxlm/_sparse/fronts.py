"""Where the frontal matrices of a multifrontal factorisation lie in memory.

A supernode's front is a dense matrix over its own unknowns, the pivots, and those of its boundary.
Fronts of one height and of similar size are padded to one shape, and worked on as a batch.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .dissection import dissect
from .structure import Structure, on_device

# Another batch takes longer to compile and launch than this many entries of padding take to fill.
_MOST_PADDING = 2**21
# Fronts of this size take about 6 GB in float64, with their factors and the work on them.
MOST_FRONTAL_ENTRIES = 2**28
_NOWHERE = np.iinfo(np.int32).max


class Placement(NamedTuple):
    """Where each of a batch of square matrices lies within a front."""

    offset: Int[Array, " batch"]  # of that front, in the vector that stores them all
    stride: Int[Array, " batch"]
    places: Int[Array, "batch k"]  # the rows of the front, or −1 for padding

    @property
    def entries(self) -> Int[Array, "batch k k"]:
        """The index of each entry in the vector. Padding points past its end."""
        rows, columns = self.places[:, :, None], self.places[:, None, :]
        index = self.offset[:, None, None] + rows * self.stride[:, None, None] + columns
        return jnp.where((rows < 0) | (columns < 0), _NOWHERE, index)


class Fronts(NamedTuple):
    """One batch. Unknowns are named by their place in the solver's vector, and padding by n."""

    pivots: Int[Array, "batch p"]
    boundary: Int[Array, "batch q"]
    in_parent: Placement  # of the boundary

    @property
    def shape(self) -> tuple[int, int, int]:
        side = self.pivots.shape[1] + self.boundary.shape[1]
        return len(self.pivots), side, side


class FrontLayout(NamedTuple):
    batches: list[Fronts]  # in the order of elimination, and of storage
    observations: list[Placement]  # for each term, of the unknowns that an observation touches
    rows: list[Placement]  # for each variable, of each row's unknowns


def _unknowns(structure: Structure, owners: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Sorted keys owner · n + unknown, for all the unknowns of the nodes."""
    widths = structure.widths
    ends, own = np.cumsum(widths), widths[nodes]
    firsts = owners * structure.size + ends[nodes] - np.cumsum(own)
    return np.sort(np.repeat(firsts, own) + np.arange(own.sum()))


def _batches(height: np.ndarray, pivots: np.ndarray, boundary: np.ndarray) -> list[np.ndarray]:
    """The supernodes of each batch."""

    def padded(members: np.ndarray) -> int:
        return len(members) * int(pivots[members].max() + boundary[members].max()) ** 2

    kinds = np.round(3 * np.log2(pivots + boundary))
    batches: list[np.ndarray] = []
    for level in np.unique(height):
        first = len(batches)
        for kind in np.unique(kinds[height == level]):
            batches.append(np.flatnonzero((height == level) & (kinds == kind)))
            if len(batches) > first + 1:
                both = np.concatenate(batches[-2:])
                if padded(both) - sum(map(padded, batches[-2:])) <= _MOST_PADDING:
                    batches[-2:] = [both]
    return batches


class FrontalAnalysis:
    """The symbolic factorisation. `entries` tells its memory before `layout` is built."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._tree = tree = dissect(structure.graph, structure.widths)
        count = len(tree.parent)
        own = _unknowns(structure, tree.supernode, np.arange(structure.node_count))
        self._keys = own, _unknowns(structure, *tree.boundary)
        self._starts = [k.searchsorted(np.arange(count + 1) * structure.size) for k in self._keys]
        pivots, boundary = map(np.diff, self._starts)
        self._batches = _batches(tree.height, pivots, boundary)
        self._pivots, self._side, self._offset = np.zeros((3, count), int)
        self.entries = 0
        for members in self._batches:
            self._pivots[members] = pivots[members].max()
            self._side[members] = side = int(pivots[members].max() + boundary[members].max())
            self._offset[members] = self.entries + side**2 * np.arange(len(members))
            self.entries += side**2 * len(members)

    @functools.cached_property
    def layout(self) -> FrontLayout:
        structure, tree = self._structure, self._tree
        batches = []
        for members in self._batches:
            pivots, boundary = (self._table(kind, members) for kind in (0, 1))
            in_parent = self._placement(tree.parent[members], boundary)
            batches.append(Fronts(on_device(pivots), on_device(boundary), in_parent))
        observations = [
            # An observation is assembled where the first of its nodes is eliminated.
            self._placement(np.max([tree.supernode[n] for n in nodes], axis=0), unknowns)
            for nodes, unknowns in zip(structure.nodes(), structure.unknowns(), strict=True)
        ]
        rows = [self._placement(tree.supernode[v.nodes], v.unknowns) for v in structure.variables]
        return FrontLayout(batches=batches, observations=observations, rows=rows)

    def _table(self, kind: int, members: np.ndarray) -> np.ndarray:
        """The pivots (kind 0) or the boundary (kind 1) of each member, padded."""
        first, end = self._starts[kind][members, None], self._starts[kind][members + 1, None]
        at = first + np.arange((end - first).max())
        n = self._structure.size
        return np.where(at < end, self._keys[kind].take(at, mode="clip") % n, n).astype(np.int32)

    def _placement(self, fronts: np.ndarray, unknowns: np.ndarray) -> Any:
        n, owner = self._structure.size, fronts[:, None]
        wanted = owner * n + unknowns
        own, other = (keys.searchsorted(wanted) for keys in self._keys)
        places = np.where(
            self._keys[0].take(own, mode="clip") == wanted,
            own - self._starts[0][owner],
            self._pivots[owner] + other - self._starts[1][owner],
        )
        parts = self._offset[fronts], self._side[fronts], np.where(unknowns < n, places, -1)
        return Placement(*on_device([part.astype(np.int32) for part in parts]))
