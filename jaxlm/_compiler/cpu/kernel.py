"""A loop for one problem, run over a batch as one call in XLA."""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._backend import cores
from ..allocation import packed
from ..graph import Tiling, Unsupported, new_graph
from ..locations import largest_array
from ..program import LoopJaxprs
from ..reader import reading
from . import handler, native
from .worker import write_worker

# For one thread's lanes, and for all threads. Most of it serves branches that seldom run.
_MOST_SCRATCH_BYTES, _MOST_BYTES_IN_ALL = 2**28, 2**32
# Waking a thread takes as long as about this many operations.
_WORK_PER_THREAD = 400_000
# A loop takes about this many iterations for each problem.
_USUAL_ITERATIONS = 6
# So many long chains of dependent instructions, interleaved, keep a processor busy.
_STRANDS = 3
_lock = threading.Lock()


class Kernel(NamedTuple):
    text: str  # LLVM's
    width: int
    row_bytes: int  # of scratch memory for each thread
    work: int  # for each `width` problems


def write_kernel(
    program: LoopJaxprs,
    levels: Sequence[Sequence[bool]],
    shape: Sequence[int],
    longest_unrolled: int,
    processor: native.Processor,
) -> Kernel:
    likes = [*program.start.in_avals, *program.start.out_avals, *program.result.out_avals]
    is_double = any(like.dtype in (np.float64, np.complex128) for like in likes)
    float_bytes, size = 8 if is_double else 4, math.prod(shape)
    # Vectors of two registers ran no faster, and took three times as long to compile.
    # One problem gets two lanes, since LLVM can take minutes over so much scalar code.
    width = 2 if size == 1 else processor.register_bytes // float_bytes
    with (
        reading(program),
        new_graph(Tiling.up_to(longest_unrolled, strands=_STRANDS), "cpu"),
    ):
        emitter = write_worker(program, levels, len(shape), width, float_bytes)
    offsets, scratch_bytes = packed(emitter.allocations(), handler.CACHE_LINE)
    if scratch_bytes > _MOST_SCRATCH_BYTES:
        raise Unsupported(
            f"{width} problems need {scratch_bytes:,} bytes, where the limit is "
            f"{_MOST_SCRATCH_BYTES:,}{largest_array(program)}"
        )
    code, counts = emitter.code, (len(shape), len(levels), len(program.result.out_avals))
    worker = "\n".join(
        [code.lines[0], *emitter.pointers_into("%scratch", offsets), *code.lines[1:]]
    )
    declarations = "\n".join(code.declarations.values())
    return Kernel(
        text=handler.module_text(worker, declarations, scratch_bytes, *counts),
        width=width,
        row_bytes=handler.row_bytes(scratch_bytes, *counts),
        work=emitter.work * (_USUAL_ITERATIONS if program.start.out_avals else 1),
    )


def run_in_lanes(
    program: LoopJaxprs,
    inputs: Sequence[Any],
    levels: Sequence[Sequence[bool]],
    shape: Sequence[int],
    longest_unrolled: int,
) -> list[jax.Array]:
    """The results for a batch of this shape, or `Unsupported`. The batch must not be empty.

    `levels` says for each input which axes of the batch it has, in front of its own. Any other axis
    of up to `longest_unrolled` entries is unrolled as straight code.
    """
    kernel = write_kernel(program, levels, shape, longest_unrolled, native.host())
    with _lock:
        target = native.registered(kernel.text)
    rounds = math.ceil(math.prod(shape) / kernel.width)
    worthwhile = min(rounds, rounds * kernel.work // _WORK_PER_THREAD)
    threads = max(min(cores(), worthwhile, _MOST_BYTES_IN_ALL // kernel.row_bytes), 1)
    types = [jax.ShapeDtypeStruct((*shape, *a.shape), a.dtype) for a in program.result.out_avals]
    scratch = jax.ShapeDtypeStruct((threads, kernel.row_bytes), np.uint8)
    return list(jax.ffi.ffi_call(target, [*types, scratch])(*inputs)[:-1])
