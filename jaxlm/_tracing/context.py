"""What surrounds the present call: JAX's transformations and settings."""

import contextlib
from collections.abc import Iterator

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


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Ask for exact matrix products, unless the user has chosen a precision.

    GPUs default to TF32, whose three digits leave a residual too noisy to converge. JAX traces a
    derivative's or a batch's rule after the call has returned, so each such rule asks again.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield
