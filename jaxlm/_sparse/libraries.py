"""The optional libraries that factorise a sparse matrix, behind one interface.

Each is given the upper triangle's pattern once, and then its values as often as they change.
"""

import contextlib
import importlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .partition import optional

_CHOLMOD_OPTIONS = threading.Lock()


class Cholmod:
    """CHOLMOD's supernodal LLᵀ, as CVXOPT ships it. It holds the GIL."""

    module = "cvxopt"
    # Multiplications in the time that CG takes for one entry of the matrix.
    speed = 40

    def __init__(self, pattern: sp.csc_array) -> None:
        from cvxopt import cholmod, matrix, spmatrix

        self._cholmod, self._column = cholmod, matrix
        rows, columns = (matrix(index.astype(int)) for index in pattern.tocoo().coords)
        self._matrix = spmatrix(1.0, rows, columns, pattern.shape)
        with self._default_options():
            self._factor = cholmod.symbolic(self._matrix, uplo="U")

    @contextlib.contextmanager
    def _default_options(self) -> Iterator[None]:
        """CVXOPT's options are global, and some select an LDLᵀ that takes indefinite matrices."""
        options = self._cholmod.options
        with _CHOLMOD_OPTIONS:
            users = dict(options)
            options.clear()
            try:
                yield
            finally:
                options.update(users)

    def factorise(self, values: np.ndarray) -> bool:
        """Whether the matrix is positive definite."""
        self._matrix.V = self._column(values)
        try:
            with self._default_options():
                self._cholmod.numeric(self._matrix, self._factor)
        except ArithmeticError:
            return False
        return True

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        column = self._column(rhs)
        with self._default_options():
            self._cholmod.solve(self._factor, column)
        return np.asarray(column)[:, 0]


class Qdldl:
    """QDLDL's simplicial LDLᵀ. It releases the GIL, so blocks can run side by side."""

    module = "qdldl"
    speed = 4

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


Library = type[Cholmod] | type[Qdldl]


def installed() -> list[Library]:
    """The faster comes first."""
    libraries: list[Library] = [Cholmod, Qdldl]
    return [library for library in libraries if _can_import(library.module)]


def _can_import(module: str) -> bool:
    try:
        importlib.import_module(module)
    except ImportError:
        return False
    return True


def library_for(user: str, in_parallel: bool) -> Library:
    if not (libraries := installed()):
        optional(Qdldl.module, user)
    return libraries[-1 if in_parallel else 0]
