"""Runs the GPU's kernels on the CPU, from the text that XLA would be given. It needs `gcc`.

It checks every access, and it honours barriers and shuffles. It cannot show how XLA launches a
kernel, nor any time.
"""

import contextlib
import ctypes
import functools
import re
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

from jaxlm._backend import lowers_for_one
from jaxlm._compiler.gpu import kernel, launch
from jaxlm._tracing.callbacks import WideCallback
from jaxlm._transforms import target

from .ptx_to_c import to_c

FAULTS = {1: "a misaligned access", 2: "an access outside every array", 3: "a deadlock"}
GCC = "gcc -O0 -w -march=native -fwrapv -ffp-contract=off -fcf-protection=none -shared -fPIC -xc -"
lock = threading.Lock()


@functools.lru_cache(maxsize=64)
def library(ptx):
    source = Path(__file__).with_name("ptx_runtime.c").read_text() + to_c(ptx)
    with tempfile.TemporaryDirectory() as folder:
        command = [*GCC.split(), "-lm", "-o", f"{folder}/kernel.so"]
        subprocess.run(command, input=source, text=True, check=True)
        return ctypes.CDLL(f"{folder}/kernel.so")


def run(ptx, arrays, blocks, threads):
    """The kernel gets a pointer to each array. This returns the instructions of each thread."""

    def words(values):
        return (ctypes.c_uint64 * len(values))(*values)

    counts = words([0] * threads)
    pointers, sizes = words([a.ctypes.data for a in arrays]), words([a.nbytes for a in arrays])
    numbers = map(ctypes.c_uint64, (len(arrays), blocks, threads, len(ptx) + 2**17))
    with lock:
        if fault := library(ptx).launch(pointers, sizes, *numbers, counts):
            raise RuntimeError(f"The kernel made {FAULTS[fault]}.")
    return np.array(counts)


def kernel_in(config):
    """The kernel that a custom call's configuration describes."""
    text = re.search(r'kernel_data = "(.*?)"', config)[1]
    ptx = re.sub(r"\\([0-9A-F]{2})", lambda found: chr(int(found[1], 16)), text)
    name = re.search(r'name = "(.*?)"', config)[1]
    assert f".entry {name}(" in ptx
    sizes = [int(re.search(rf"{axis}_x = (\d+) : i32", config)[1]) for axis in ("grid", "block")]
    return launch.Kernel(ptx, *sizes)


def need_gcc():
    if shutil.which("gcc") is None:
        pytest.skip("running a GPU's kernel on the CPU needs gcc")


def on_gpus(_, context):
    return target.Target.THIS_GPU if lowers_for_one(context, "cpu") else target.Target.THESE_GPUS


def by_team(team):
    """A context in which that team takes every problem. None leaves the choice alone."""
    limits = {
        None: {},
        "thread": {"_LONGEST_UNROLLED_IN_A_THREAD": np.inf, "_MOST_STACK_BYTES": np.inf},
        "warp": {"_LONGEST_UNROLLED_IN_A_THREAD": -1},
    }
    return mock.patch.dict(vars(kernel), limits[team])


@contextlib.contextmanager
def emulated(team=None):
    """What is lowered inside gets a GPU's kernels, by that team if one is named.

    It gives a list that gains each kernel, with the counts of its instructions, as it runs.
    """
    need_gcc()
    runs, ffi_call = [], jax.ffi.ffi_call

    def custom_call(name, types, **options):
        if not name.startswith("__gpu"):
            return ffi_call(name, types, **options)
        found = kernel_in(options["legacy_backend_config"])

        def on_host(*given):
            inputs = [np.array(array) for array in given]
            results = [np.full(t.size * t.dtype.itemsize, 255, np.uint8) for t in types]
            results = [
                a.view(t.dtype).reshape(t.shape) for a, t in zip(results, types, strict=True)
            ]
            for operand, result in options["input_output_aliases"].items():
                results[result] = inputs[operand]
            runs.append((found, run(found.ptx, inputs + results, *found[1:])))
            return results

        return lambda *inputs: WideCallback(on_host, tuple(types))(list(inputs))

    with (
        mock.patch.object(jax.ffi, "ffi_call", custom_call),
        mock.patch.object(target, "_target", on_gpus),
        by_team(team),
    ):
        yield runs
