"""What surrounds the present call: JAX's transformations and settings."""

import contextlib

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state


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
