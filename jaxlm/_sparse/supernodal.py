"""A multifrontal Cholesky factorisation on the host, in machine code that is made at first use."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._compiler.cpu import native
from .._compiler.graph import Unsupported
from .supernodal_code import OVERREAD, module_text
from .supernodes import Supernodes, find_supernodes


@functools.cache
def _functions() -> list[Callable[..., int]]:
    """To factorise, and to solve forward and backward. They release the GIL."""
    text = module_text(native.host().register_bytes)
    names = "jaxlm_factorise", "jaxlm_forward", "jaxlm_backward"
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 5)
    return list(map(kind, native.addresses(text, names, ["memset"])))


class Supernodal:
    # Multiplications in the time that CG takes for one entry of the matrix.
    speed = 40

    @staticmethod
    def is_available() -> bool:
        try:
            return bool(_functions())
        except Unsupported:
            return False

    def __init__(self, pattern: sp.csc_array) -> None:
        self._tree = tree = find_supernodes(pattern)
        heights, count = np.diff(tree.starts), len(tree.parent)
        panel_ends = np.cumsum(heights * tree.pivots)
        panel_starts = panel_ends - heights * tree.pivots
        update_starts, room = _stack_updates(tree, (heights - tree.pivots) ** 2)
        self._children = np.argsort(tree.parent, kind="stable")
        families = tree.parent[self._children].searchsorted(np.arange(count + 1))
        columns = tree.pivots, heights, tree.starts[:-1], panel_starts, update_starts
        self._table = np.stack([*columns, families[:-1], np.diff(families)], 1, dtype=np.int64)
        self._in_parent = tree.places(tree.parent[tree.owners()], tree.rows)

        rank, ends = np.argsort(tree.order), np.cumsum(tree.pivots)
        column, row = np.sort([rank[index] for index in pattern.tocoo().coords], axis=0)
        owner = np.repeat(np.arange(count), tree.pivots)[column]
        within = (column - (ends - tree.pivots)[owner]) * heights[owner] + tree.places(owner, row)
        self._entries = panel_starts[owner] + within
        self._panels, self._updates = (np.zeros(n + OVERREAD) for n in (panel_ends[-1], room))
        self._near = np.empty(heights.max())

    def factorise(self, values: np.ndarray) -> bool:
        """Whether the matrix is positive definite."""
        self._panels.fill(0)
        self._panels[self._entries] = values
        arrays = self._table, self._children, self._in_parent, self._panels, self._updates
        return _functions()[0](len(self._table), *(a.ctypes.data for a in arrays)) == 0

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        ordered = np.ascontiguousarray(rhs[self._tree.order], float)
        arrays = self._table, self._tree.rows, self._panels, ordered, self._near
        for substitute in _functions()[1:]:
            substitute(len(self._table), *(a.ctypes.data for a in arrays))
        solution = np.empty_like(ordered)
        solution[self._tree.order] = ordered
        return solution


def _stack_updates(tree: Supernodes, sizes: np.ndarray) -> tuple[np.ndarray, int]:
    """Where each Schur complement waits for its parent, and the room that all of them need.

    Odd and even generations have a stack each, so a parent never writes over its children.
    """
    parents, is_odd = tree.parent.tolist(), [False] * (len(sizes) + 1)
    for child in reversed(range(len(sizes))):
        is_odd[child] = not is_odd[parents[child]]
    freed = np.bincount(tree.parent + 1, sizes, len(sizes) + 1)[1:].astype(np.int64)
    starts, room = np.zeros_like(sizes), 0
    for is_own in np.array(is_odd[:-1]), ~np.array(is_odd[:-1]):
        tops = np.cumsum(np.where(is_own, sizes, -freed))
        starts[is_own] = (room + tops - sizes)[is_own]
        room += int(tops.max())
    return starts, room
