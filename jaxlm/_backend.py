"""Everything that depends on the platform or on XLA's version, each with its reason.

None of it changes what is computed. The thresholds were measured on x86 CPUs with JAX 0.10 and
0.12. Those for accelerators are estimates, since nothing has been run on one.
"""

import contextlib
import ctypes
import os
import platform
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import mlir
from jaxtyping import Array

Flags = tuple[tuple[str, Any], ...]  # options for XLA's compiler

# A LAPACK call for each matrix of a batch costs several times the arithmetic of a matrix this
# small, so its elimination is written out.
LARGEST_UNROLLED_MATRIX = 8
# Up to this width, a product with a sparse Jacobian's blocks is written as a sum of slices, which
# XLA fuses with its neighbours. It cannot fuse a `dot`.
LARGEST_UNROLLED_BLOCK = 16
# Up to this many unknowns, multiplying the Jacobian's columns in pairs beats copying them into a
# matrix for a library call.
MOST_PAIRWISE_COLUMNS = 7
# XLA stores the parts of a longer concatenation first, and then copies them.
MOST_FUSED_PARTS = 7
# An observation with more operations than this takes too long to compile as straight code.
MOST_SCALARS_IN_ROW = 4000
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
LEAST_PROBLEMS_PER_THREAD = 256
LEAST_UNKNOWNS_PER_THREAD = 10_000
# A compiled solve takes several hundred of the 65,530 memory maps that Linux allows a process, and
# its derivative and batched forms as many again.
MOST_CACHED_PROGRAMS = 32
# The types with which straight code has been tested.
KERNEL_DTYPES = [np.dtype(name) for name in "bool uint8 uint16 uint32 uint64 int8 int16".split()]
KERNEL_DTYPES += [np.dtype(name) for name in "int32 int64 float32 float64".split()]
# A smaller array is copied twice sooner than it is aligned.
_LEAST_ALIGNED_BYTES = 2**16

# What the problems in hand may occupy. A CPU wants them in its cache, an accelerator wants many.
_CPU_CHUNK_BYTES = 2**19
_ACCELERATOR_CHUNK_BYTES = 2**28
# Chunks are a multiple of the widest vector register, and gain nothing beyond 512 lanes.
_CPU_VECTOR_LANES, _MOST_CPU_LANES = 16, 512


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cores() -> int:
    """The cores that this process may use. XLA runs one loop on only one of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes_that_fit(bytes_per_lane: int) -> int:
    """How many problems of this size to work on at once."""
    if not is_cpu():
        return max(_ACCELERATOR_CHUNK_BYTES // bytes_per_lane, 1)
    in_cache = _CPU_CHUNK_BYTES // bytes_per_lane // _CPU_VECTOR_LANES * _CPU_VECTOR_LANES
    # Even when they overflow the cache, a few lanes gain by sharing each kernel launch. They may
    # then take up to 32 times the room.
    fewest = min(max(32 * _CPU_CHUNK_BYTES // bytes_per_lane, 1), _CPU_VECTOR_LANES)
    return max(min(in_cache, _MOST_CPU_LANES), fewest)


def recomputes_stencils() -> bool:
    """Only the CPU compiler does."""
    return is_cpu()


def lower_fusion_barrier(context: mlir.LoweringRuleContext, value: Any) -> Any:
    """The identity, in a form across which XLA fuses nothing.

    JAX 0.10 drops a barrier before it fuses, but it keeps a call that may not be inlined.
    """

    def in_call(array: Array) -> Array:
        return set_xla_metadata(jax.jit(lax.optimization_barrier)(array), inlineable="false")

    needs_call = jax.__version_info__ < (0, 12) and lowers_for_one_cpu(context)
    barrier = in_call if needs_call else lax.optimization_barrier
    return mlir.lower_fun(barrier, multiple_results=False)(context, value)


def has_scalar_blocks() -> bool:
    """Whether `scalar_block` is known to work.

    XLA does not promise that, and crashes on code that it cannot compile. So a version is listed
    only once the tests have passed on it, and flags that hand more work to libraries rule it out.
    """
    uses_libraries = re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))
    return is_cpu() and jax.__version_info__[:2] in ((0, 10), (0, 12)) and not uses_libraries


def lowers_for_one_cpu(context: mlir.LoweringRuleContext) -> bool:
    """Whether the program will run here, with no communication between devices to be added."""
    module = context.module_context
    if tuple(module.platforms) != ("cpu",) or module.lowering_parameters.for_export:
        return False
    if isinstance(axes := module.axis_context, mlir.SPMDAxisContext):  # inside `shard_map`
        return axes.manual_axes == set(axes.mesh.axis_names)
    return isinstance(axes, mlir.ShardingContext) and axes.num_devices == 1


def flags_for_small_fits() -> Flags:
    """On JAX 0.10 the older code generator compiles a third sooner, and wide vectors gain a tenth.

    Later versions have only the newer generator, and gain nothing.
    """
    if not (is_cpu() and jax.__version_info__[:2] == (0, 10)):
        return ()
    return ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_prefer_vector_width", 512)


def scalar_block(
    function: Callable[[list[Array]], list[Array]], inputs: list[Array], dtypes: list[np.dtype]
) -> list[Array]:
    """A function of scalars, applied along vectors of one length, as straight code.

    A reduction's combiner is the only code with several results that XLA's CPU compiler neither
    splits nor passes through memory. So the function is the combiner for a window of one element.
    That relies on the element being its second argument, which XLA does not promise.
    """
    slots: list[np.dtype] = []  # Each carries an input on the way in and a result on the way out.

    def assign(wanted: list[np.dtype]) -> list[int]:
        taken: dict[int, None] = {}
        for dtype in wanted:
            free = (k for k, kind in enumerate(slots) if kind == dtype and k not in taken)
            if (slot := next(free, len(slots))) == len(slots):
                slots.append(dtype)
            taken[slot] = None
        return list(taken)

    reads, writes = assign([array.dtype for array in inputs]), assign(dtypes)
    # XLA would take a reduction of one array for an ordinary one, and simplify it.
    slots += slots[:1] * (len(slots) == 1)
    zeros = [np.zeros((), dtype) for dtype in slots]

    def filled(positions: list[int], values: list[Array], shape: tuple[int, ...]) -> list[Any]:
        given = dict(zip(positions, values, strict=True))
        return [given[k] if k in given else lax.broadcast(z, shape) for k, z in enumerate(zeros)]

    def combine(_: list[Array], element: list[Array]) -> list[Any]:
        # Without the call, a pass that looks for unused results takes exponential time.
        return filled(writes, jax.jit(function)([element[k] for k in reads]), ())

    operands = filled(reads, inputs, inputs[0].shape if inputs else (1,))
    results = lax.reduce_window(operands, zeros, combine, [1], [1], "VALID")
    return [results[k] for k in writes]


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
