"""Tracing a function with x64 on, in a program that otherwise has it off.

JAX converts a NumPy array once, and hands that same conversion to every trace for as long as any
trace holds it, whatever the x64 setting is by then. A function under `jit` keeps its traces.
"""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from .traced import equations

_NARROW = (np.float32, np.complex64, np.int32, np.uint32)
WIDE_DTYPES = (np.float64, np.complex128, np.int64, np.uint64)
# Conversions that something other than a trace holds, for which no remedy is tried again.
_beyond_release: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def is_converted_copy(constant: object) -> bool:
    """Whether a traced constant is JAX's 32-bit copy of a 64-bit NumPy array.

    JAX keeps such a copy under a weak reference to the original. A constant that needed no
    conversion is a view of the original, which has that reference.
    """
    if not (isinstance(constant, np.ndarray) and constant.dtype in _NARROW):
        return False
    return constant.base is not None and not weakref.getweakrefcount(constant.base)


@contextlib.contextmanager
def in_own_precision(
    function: Callable[..., Any], args: tuple[Any, ...], model: Any
) -> Iterator[None]:
    """Within this, the function sees its arrays in 64 bits. Afterwards JAX narrows them again.

    x64 must be on. `model` is the user's own function, which `function` calls.
    """

    def trace() -> ClosedJaxpr:
        return eqx.filter_make_jaxpr(lambda *given: function(*given))(*args)[0]

    try:
        traced = trace()
    except TypeError:  # A stale copy of indices does not fit with JAX's own 64-bit integers.
        with jax.enable_x64(False):
            traced = trace()
        stale = [weakref.ref(a) for a in arrays_in(traced) if is_converted_copy(a)]
        if not stale:
            raise
    else:
        stale = _stale_copies(traced, trace)
    callees = {e.params["name"] for e in equations(traced.jaxpr) if _jit_constants(e)}
    if stale:
        del traced
        _release(stale, model, callees)
        traced = trace()
    wide = [
        weakref.ref(a) for a in arrays_in(traced) if a.dtype in WIDE_DTYPES and a.base is not None
    ]
    del traced
    try:
        yield
    finally:
        _release(wide, model, callees)


def _jit_constants(equation: Any) -> list[Any]:
    return equation.params["jaxpr"].consts if equation.primitive.name == "jit" else []


def arrays_in(traced: ClosedJaxpr) -> list[np.ndarray]:
    """The NumPy arrays that a traced function closes over, at any depth."""
    inner = [constant for e in equations(traced.jaxpr) for constant in _jit_constants(e)]
    return [constant for constant in (*traced.consts, *inner) if isinstance(constant, np.ndarray)]


def _stale_copies(traced: ClosedJaxpr, trace: Callable[[], ClosedJaxpr]) -> list[weakref.ref]:
    """A copy that a second trace returns again is stale, and not one that the function made."""
    narrow = {id(array) for array in arrays_in(traced) if is_converted_copy(array)}
    return [weakref.ref(a) for a in arrays_in(trace()) if id(a) in narrow] if narrow else []


def _release(conversions: list[weakref.ref], model: Any, callees: set[str]) -> None:
    """Drop the traces that hold the conversions. `callees` names the likely holders."""

    def clear_model() -> None:
        getattr(model, "clear_cache", lambda: None)()

    def clear_callees() -> None:
        kind: Any = type(jax.jit(abs))
        for candidate in gc.get_objects():
            if type(candidate) is kind and getattr(candidate, "__name__", None) in callees:
                candidate.clear_cache()

    def held() -> list[np.ndarray]:
        arrays = (conversion() for conversion in conversions)
        return [a for a in arrays if a is not None and id(a) not in _beyond_release]

    # Each remedy costs more than the last, and the final one makes every program compile again.
    recent = functools.partial(gc.collect, 1)
    for remedy in (
        clear_model,
        recent,
        clear_callees,
        recent,
        gc.collect,
        jax.clear_caches,
        gc.collect,
    ):
        if not held():
            return
        remedy()
    _beyond_release.update({id(array): array for array in held()})
