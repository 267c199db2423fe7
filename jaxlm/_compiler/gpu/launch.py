"""Launching PTX from a program of XLA's. This is the package's one use of a private interface.

XLA's custom call hands the kernel a pointer to each operand, and then one to each result. It does
not look at the text, and it would let a mismatch pass in silence.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_CUSTOM_CALL = "__gpu$xla.gpu.ptx"
NAME = "jaxlm_teams"


class Kernel(NamedTuple):
    """It takes the inputs, a counter that starts at zero, the results, and the counter again."""

    ptx: str
    blocks: int
    threads_per_block: int


def launch(kernel: Kernel, inputs: Sequence[Any], types: Sequence[Any]) -> list[jax.Array]:
    """The kernel's results, which have these types."""
    sizes = {"grid_x": kernel.blocks, "block_x": kernel.threads_per_block, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
    text = re.sub(r'[^ -~]|["\\]', lambda found: f"\\{ord(found[0]):02X}", kernel.ptx)
    fields = [f'name = "{NAME}"', 'kernel_type = "ptx"', f'kernel_data = "{text}"']
    fields += [f"{name} = {size} : i32" for name, size in sizes.items()]
    # The counter has 64 bits, even with x64 off. As a result too, it is the kernel's own to change.
    counter = jnp.zeros(2, np.uint32)
    call = jax.ffi.ffi_call(
        _CUSTOM_CALL,
        [*types, jax.ShapeDtypeStruct(counter.shape, counter.dtype)],
        input_output_aliases={len(inputs): len(types)},
        custom_call_api_version=2,
        legacy_backend_config=f"{{{', '.join(fields)}}}",
    )
    return list(call(*inputs, counter)[:-1])
