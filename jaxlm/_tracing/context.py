"""What surrounds the present call: JAX's transformations and settings."""

import contextlib
import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

_NARROWED = (np.float32, np.complex64, np.int32, np.uint32)


def is_transformed() -> bool:
    """Whether the call is inside `jit`, `vmap`, `grad` or the like."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def is_staged() -> bool:
    """Whether the call is inside `jit` or a loop's body, where even a constant is traced."""
    return isinstance(lax.iota(np.int32, 1), jax.core.Tracer)


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Ask for exact matrix products, unless the user has chosen a precision.

    GPUs default to TF32, whose three digits leave a residual too noisy to converge.
    """
    if jax.default_matmul_precision.value is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def is_converted_copy(constant: object) -> bool:
    """Whether a traced constant is JAX's 32-bit copy of a 64-bit NumPy array.

    JAX keeps such a copy under a weak reference to the original, whatever the x64 setting is later.
    A constant that needed no conversion is a view of the original, which has that reference.
    """
    if not (isinstance(constant, np.ndarray) and constant.dtype in _NARROWED):
        return False
    return constant.base is not None and not weakref.getweakrefcount(constant.base)


def forget_converted_copies(trace: Callable[[], list[Any]]) -> None:
    """Make sure that a function, now traced with x64 on, sees its arrays in their own precision.

    If it was ever under `jit` with x64 off, JAX goes on handing it the 32-bit copies from then.
    Those come back as the same objects on every trace, and only clearing JAX's caches drops them.
    """
    suspects = [constant for constant in trace() if is_converted_copy(constant)]
    if suspects and any(new is old for new in trace() for old in suspects):
        suspects.clear()
        jax.clear_caches()
        gc.collect()
