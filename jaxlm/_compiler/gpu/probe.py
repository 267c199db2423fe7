"""A small kernel with a known answer, which each kind of GPU must get right before any fit."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..graph import Unsupported
from ..program import LoopJaxprs
from .kernel import run_in_teams


def check_devices() -> None:
    """Raise `Unsupported` if a GPU of this process fails. With none, there is nothing to try."""
    for device in {device.device_kind: device for device in _gpus()}.values():
        if fault := _fault_of(device):
            raise Unsupported(fault)


def _gpus() -> list[Any]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:  # The program is compiled ahead of time, for a GPU elsewhere.
        return []


@functools.cache
def _fault_of(device: Any) -> str | None:
    # Another thread is outside the caller's trace, mesh and settings.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(_try_kernel, device).exception()
    if error is None:
        return None
    fault = f"a test kernel failed on the {device.device_kind} ({error})"
    warnings.warn(f"jaxlm's fits go through XLA and are slower, since {fault}.", RuntimeWarning, 1)
    return fault


def _try_kernel(device: Any) -> None:
    """It takes a warp, its shuffles, the counter, and one array as two operands."""
    rows = np.arange(300 * 70, dtype=np.int32).reshape(300, 70) % 97

    def sums(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (a * b).sum(dtype=np.int32), a[::-1] - b

    def part(function: Any) -> Any:
        return jax.make_jaxpr(function)(rows[0], rows[0])

    program = LoopJaxprs(
        part(lambda *_: ()), part(lambda *_: ()), part(lambda *_: False), part(sums)
    )
    run = jax.jit(lambda a: run_in_teams(program, [a, a], [[True]] * 2, a.shape[:1], 32)[0])
    for _ in range(2):  # The counter must start from zero again.
        rows = rows + 1
        squares, differences = run(jax.device_put(rows, device))
        is_right = np.array_equal(squares, (rows * rows).sum(1))
        if not (is_right and np.array_equal(differences, rows[:, ::-1] - rows)):
            raise ArithmeticError("its answer was wrong")
