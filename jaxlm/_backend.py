"""Everything that depends on the platform or on XLA's version, each with its reason.

None of it changes what is computed. The thresholds were measured on x86 CPUs with JAX 0.10 and
0.12. Those for accelerators are estimates, since none was measured on one.
"""

import contextlib
import ctypes
import os
import platform
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import mlir
from jaxtyping import Array

# A LAPACK call for each matrix of a batch costs several times the arithmetic of a matrix this
# small, so its elimination is written out.
LARGEST_UNROLLED_MATRIX = 8
# On an accelerator a row of the elimination is one kernel, which a library call must beat.
LARGEST_UNROLLED_ON_ACCELERATOR = 32
# An accelerator waits for the host at each test of a loop, so CG is tested this seldom.
ITERATIONS_PER_WAIT = 4
# Up to this width, a product with a sparse Jacobian's blocks is written as a sum of slices, which
# XLA fuses with its neighbours. It cannot fuse a `dot`.
LARGEST_UNROLLED_BLOCK = 16
# Up to this many unknowns, multiplying the Jacobian's columns in pairs beats copying them into a
# matrix for a library call.
MOST_PAIRWISE_COLUMNS = 7
# XLA stores the parts of a longer concatenation first, and then copies them.
MOST_FUSED_PARTS = 7
# Panels of about this width skip most zeros of a triangular matrix and still keep BLAS busy.
PANEL_WIDTH = 100
# Panels of this many rows likewise skip most of a symmetric product's upper half.
GRAM_PANEL_ROWS = 256
# This many pairs of a Schur complement's blocks stay in the cache while they are multiplied, and
# runs of this length make matrix products that are worth a library call.
BLOCK_PAIRS_AT_ONCE, LONGEST_RUN_OF_PAIRS = 2048, 32
# The examples whose gradients are taken together have about this many, which stay in the cache.
EXAMPLE_ENTRIES_AT_ONCE = 2**17
# A smaller intermediate array of a stencil, such as a Runge-Kutta stage, is recomputed in cache
# faster than it is stored and read back.
LEAST_STORED_STAGE = 512
# With less work than this, starting a thread costs more than it saves.
LEAST_UNKNOWNS_PER_THREAD = 10_000
# A compiled solve takes several hundred of the 65,530 memory maps that Linux allows a process, and
# its derivative and batched forms as many again.
MOST_CACHED_PROGRAMS = 32
# A smaller array is copied twice sooner than it is aligned.
_LEAST_ALIGNED_BYTES = 2**16

# What the problems in hand may occupy. A CPU wants them in its cache, an accelerator wants many.
_CPU_CHUNK_BYTES = 2**19
_ACCELERATOR_CHUNK_BYTES = 2**30
# Chunks are a multiple of the widest vector register, and gain nothing beyond 512 lanes.
_CPU_VECTOR_LANES, _MOST_CPU_LANES = 16, 512
# With more, the lanes' matrices leave the cache, and BLAS is faster on one problem at a time.
MOST_UNKNOWNS_IN_LANES = 128
# It stands among the names of platforms, where only jaxlm's compiler answers to it.
OWN_COMPILER = "jaxlm"


def chosen_compiler() -> str:
    """The environment variable is read at each call that is not already compiled by the user."""
    choice = os.environ.get("JAXLM_COMPILER") or "auto"
    if choice.lower() not in ("auto", "xla", "lockstep"):
        raise ValueError(f"JAXLM_COMPILER must be 'auto', 'xla' or 'lockstep', not {choice!r}.")
    return choice.lower()


def by_platform(cpu: Callable[..., Any], accelerator: Callable[..., Any], *args: Any) -> Any:
    """Two forms of one function. Both are traced, and the target of the compilation picks one.

    The second spares XLA's kernels. Inside a kernel of our own, the first is better on any device.
    """
    if chosen_compiler() == "lockstep":
        return accelerator(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator, **{OWN_COMPILER: cpu})


def in_own_compiler(own: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """Two forms of one function, of which the second spares XLA memory or work."""
    return lax.platform_dependent(default=otherwise, **{OWN_COMPILER: own})


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes_that_fit(bytes_per_lane: int, on_cpu: bool) -> int:
    """How many problems of this size to work on at once."""
    if not on_cpu:
        return max(_ACCELERATOR_CHUNK_BYTES // bytes_per_lane, 1)
    in_cache = _CPU_CHUNK_BYTES // bytes_per_lane // _CPU_VECTOR_LANES * _CPU_VECTOR_LANES
    # Even when they overflow the cache, a few lanes gain by sharing each kernel launch. They may
    # then take up to 32 times the room.
    fewest = min(max(32 * _CPU_CHUNK_BYTES // bytes_per_lane, 1), _CPU_VECTOR_LANES)
    return max(min(in_cache, _MOST_CPU_LANES), fewest)


def lower_fusion_barrier(context: mlir.LoweringRuleContext, value: Any, is_forced: bool) -> Any:
    """The identity, in a form across which XLA fuses nothing on a CPU.

    JAX 0.10 drops a barrier before it fuses, but it keeps a call that may not be inlined.
    """

    def in_call(array: Array) -> Array:
        return set_xla_metadata(jax.jit(lax.optimization_barrier)(array), inlineable="false")

    needs_call = is_forced and jax.__version_info__ < (0, 12) and lowers_for_one(context, "cpu")
    barrier = in_call if needs_call else lax.optimization_barrier
    return mlir.lower_fun(barrier, multiple_results=False)(context, value)


def lowers_here_for(context: mlir.LoweringRuleContext, platform: str) -> bool:
    """Whether the program is for that platform alone, and is not being exported."""
    module = context.module_context
    return tuple(module.platforms) == (platform,) and not module.lowering_parameters.for_export


def lowers_for_one(context: mlir.LoweringRuleContext, platform: str) -> bool:
    """Whether it also has no communication between devices that is yet to be added."""
    if not lowers_here_for(context, platform):
        return False
    if isinstance(
        axes := context.module_context.axis_context, mlir.SPMDAxisContext
    ):  # inside `shard_map`
        return axes.manual_axes == set(axes.mesh.axis_names)
    return isinstance(axes, mlir.ShardingContext) and axes.num_devices == 1


def separate_kernels() -> contextlib.AbstractContextManager[None]:
    """Keep XLA from compiling a loop as one kernel.

    It does that to any loop whose state is small, which is slow if the body does much work.
    """
    return set_xla_metadata(xla_cpu_small_call="false")


def aligned_bytes(length: int) -> np.ndarray:
    """A buffer that starts on a cache line, which JAX on a CPU adopts without a copy."""
    raw = np.empty(length + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:length]


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """A copy that JAX need not copy again. It keeps a traced constant's exact type."""
    if array.nbytes < _LEAST_ALIGNED_BYTES or type(array) not in (np.ndarray, np.memmap):
        return array.copy()
    copy = aligned_bytes(array.nbytes).view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def return_freed_memory() -> None:
    """glibc keeps freed arrays of middling size, whose room a larger array then cannot use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
