"""The factorisations of a sparse matrix on the host, behind one interface.

Each is given the upper triangle's pattern once, and then its values as often as they change.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .supernodal import Supernodal


class Qdldl:
    """QDLDL's simplicial LDLᵀ, for a machine on which `Supernodal` has no machine code."""

    speed = 4

    @staticmethod
    def is_available() -> bool:
        return importlib.util.find_spec("qdldl") is not None

    def __init__(self, pattern: sp.csc_array) -> None:
        self._matrix = sp.csc_matrix(pattern, dtype=float)
        self._solver: Any = None

    def factorise(self, values: np.ndarray) -> bool:
        import qdldl

        self._matrix.data = values
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):
            return False
        # It accepts a negative pivot, and `update` stops at one of zero without a word.
        return bool(np.all(self._solver.factors()[1] > 0))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solver.solve(rhs)


Library = type[Supernodal] | type[Qdldl]


def best_library() -> Library | None:
    libraries: list[Library] = [Supernodal, Qdldl]
    return next((library for library in libraries if library.is_available()), None)


def value_finder(pattern: sp.csc_array) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From rows and columns to places among a sorted pattern's values, or one past their end."""
    n = pattern.shape[0]
    keys = np.repeat(np.arange(n) * n, np.diff(pattern.indptr)) + pattern.indices

    def find(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        wanted = columns.astype(np.int64) * n + rows
        found = keys.searchsorted(wanted)
        return np.where(keys.take(found, mode="clip") == wanted, found, len(keys))

    return find


def library_for(user: str) -> Library:
    if (library := best_library()) is None:
        raise ImportError(
            f"{user} needs llvmlite, on Linux or macOS. Elsewhere it needs `qdldl`: install that "
            "with `pip install '.[sparse]'` in the jaxlm checkout."
        )
    return library
