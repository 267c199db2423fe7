"""Calls from a compiled solve to a factorisation on the host."""

import abc
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from .._tracing.callbacks import WideCallback, is_x64_local
from .._transforms.target import Target, for_target


class KeptFactors(abc.ABC):
    """Each call carries the matrix, and the factors are reused while that stays the same.

    So `solve` is a pure function, which JAX may repeat, reorder or batch.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._factorised: list[np.ndarray] | None = None

    @abc.abstractmethod
    def _factorise(self, *matrix: Any) -> bool:
        """Whether the matrix is positive definite."""

    @abc.abstractmethod
    def _substitute(self, rhs: np.ndarray) -> np.ndarray: ...

    def solve(self, *arrays: Any) -> np.ndarray:
        """The last array is the right-hand side. NaN unless the matrix is positive definite."""
        *matrix, rhs = map(np.asarray, arrays)
        with self._lock:
            if self._factorised is None or not all(map(np.array_equal, matrix, self._factorised)):
                self._factorised, kept = None, [part.copy() for part in matrix]
                if not (all(np.isfinite(part).all() for part in kept) and self._factorise(*kept)):
                    return np.full_like(rhs, np.nan)
                self._factorised = kept
            return self._substitute(rhs.astype(float, copy=False)).astype(rhs.dtype, copy=False)


def call_host(
    function: Callable[..., np.ndarray],
    inputs: list[Array],
    stand_in: Callable[[Any], Array] | None,
    its_input: Any,
    like: Array,
) -> Array:
    """`function(*inputs)` on the host, one problem of a batch at a time.

    A program that is exported, spread over devices or made for an accelerator must not call this
    process. It gets `stand_in(its_input)`, if there is one.
    """
    result = jax.ShapeDtypeStruct(like.shape, like.dtype)

    def on_target(target: Target, pair: tuple[list[Array], Any]) -> Array:
        if target is not Target.THIS_CPU and stand_in is not None:
            return stand_in(pair[1])
        if not is_x64_local():
            return jax.pure_callback(function, result, *pair[0])
        return WideCallback(lambda *a: [function(*a)], (result,))(pair[0])[0]

    return sequential_vmap(lambda *pair: for_target(on_target, pair, result))(inputs, its_input)
