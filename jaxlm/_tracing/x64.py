"""The NumPy arrays that a trace holds, and which of them JAX has rounded to 32 bits."""

import weakref
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from .walk import equations

_NARROW = (np.float32, np.complex64, np.int32, np.uint32)
WIDE_DTYPES = (np.float64, np.complex128, np.int64, np.uint64)


def is_converted_copy(constant: object) -> bool:
    """Whether a traced constant is JAX's 32-bit copy of a 64-bit NumPy array.

    JAX keeps such a copy under a weak reference to the original. A constant that needed no
    conversion is a view of the original, which has that reference.
    """
    if not (isinstance(constant, np.ndarray) and constant.dtype in _NARROW):
        return False
    return constant.base is not None and not weakref.getweakrefcount(constant.base)


def _jit_constants(equation: Any) -> list[Any]:
    return equation.params["jaxpr"].consts if equation.primitive.name == "jit" else []


def arrays_in(traced: ClosedJaxpr) -> list[np.ndarray]:
    """The NumPy arrays that a traced function closes over, at any depth."""
    inner = [constant for e in equations(traced.jaxpr) for constant in _jit_constants(e)]
    return [constant for constant in (*traced.consts, *inner) if isinstance(constant, np.ndarray)]
