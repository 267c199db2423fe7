"""Compiling for an H100 without one, and counting the work in what XLA makes.

It needs the `gpu-compiler` extra. The counts are the compiler's, and say nothing about time.
"""

import math
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from jaxlm._compiler.gpu import kernel

OLDEST, NEWEST = "sm_52", "sm_121"  # of the architectures that JAX supports
# From NVIDIA's data sheet for the SXM card with 80 GB.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 80 * 10**9,
}
_CONTROL = {"while", "conditional", "call"}
_BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def compiled(function: Callable[..., Any], *args: Any) -> "Program":
    """The program for arguments of these shapes."""
    jax.devices()  # JAX finds its plugins here.
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    generation = "cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }"
    config = f'platform_name: "CUDA" gpu_device_info {{ {generation} {fields} }}'
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config)
    place = jax.sharding.make_single_device_sharding(topology.devices[0])
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), args)
    with mock.patch.object(kernel, "launch", wraps=kernel.launch) as launch:
        lowered = jax.jit(function).lower(*types)
    # Tuning would run kernels.
    program = lowered.compile({"xla_gpu_autotune_level": 0})
    kernels = [call.args[0] for call in launch.call_args_list]
    return Program(program.as_text(), kernels, program.memory_analysis().temp_size_in_bytes)


class Assembled(NamedTuple):
    stack_bytes: int  # for each thread
    shared_bytes: int  # for each block


def assembled(ptx: str, architecture: str = "sm_90a") -> Assembled:
    """XLA does not look inside a kernel of ours until it runs, so this gives it to `ptxas`."""
    # CUDA 13 has dropped the architectures before Turing, which JAX supports through CUDA 12.
    package = "nvidia-cuda-nvcc" + "-cu12" * (architecture == OLDEST)
    (ptxas,) = (file.locate() for file in metadata.files(package) if file.name == "ptxas")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "--verbose", f"--gpu-name={architecture}", "kernel.ptx"]
        said = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if said.returncode:
        raise RuntimeError(said.stderr)
    sizes = (re.findall(rf"(\d+) bytes {kind}", said.stderr) for kind in ("stack frame", "smem"))
    return Assembled(*(sum(map(int, found)) for found in sizes))


class _Operation(NamedTuple):
    kind: str
    bytes: int  # of its result
    operands: list[str]
    attributes: str

    @property
    def trips(self) -> int | None:
        found = re.search(r'known_trip_count":\{"n":"(\d+)', self.attributes)
        return int(found[1]) if found else None


class Work(NamedTuple):
    launches: int = 0
    waits: int = 0  # for the host, which must read a flag before it can go on
    megabytes: float = 0  # if every kernel read the whole of each operand

    def plus(self, other: "Work", times: int = 1) -> "Work":
        return Work(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


class Turn(NamedTuple):
    work: Work
    repeats: int  # how often it runs a loop of fixed length inside, as for CG's iterations
    is_innermost: bool  # inside another loop of unknown length, and with none inside it


class Program:
    """Optimised HLO. A branch counts as its longer side, and a loop of fixed length in full."""

    def __init__(self, text: str, kernels: list[kernel.Kernel], temporary_bytes: int) -> None:
        self.text, self.kernels, self.temporary_bytes = text, kernels, temporary_bytes
        self._bodies: dict[str, dict[str, _Operation]] = {}
        blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
        for is_entry, name, block in blocks:
            lines = re.sub(r"/\*.*?\*/", "", block).splitlines()
            self._bodies["" if is_entry else name] = dict(map(_parsed, lines))

    @property
    def libraries(self) -> set[str]:
        return set(re.findall(r'custom_call_target="(.*?)"', self.text))

    @property
    def loops(self) -> int:
        return sum(op.kind == "while" for body in self._bodies.values() for op in body.values())

    @property
    def whole(self) -> Work:
        """With one turn of each loop whose length is not known."""
        return self._work("", with_loops=True)

    @property
    def turns(self) -> list[Turn]:
        """For each loop of unknown length, without any such loops inside it. The largest first."""
        turns = []
        for loop in self._loops(""):
            turns += self._turns(loop, is_inner=False)
        return sorted(turns, key=lambda turn: -turn.work.megabytes)

    def _turns(self, loop: _Operation, is_inner: bool) -> Iterator[Turn]:
        work, repeats, is_innermost = Work(waits=1), 1, is_inner
        for name in self._called(loop):
            work = work.plus(self._work(name, with_loops=False))
            repeats = max(repeats, *(op.trips or 1 for op in self._bodies[name].values()))
            for inner in self._loops(name):
                is_innermost = False
                yield from self._turns(inner, is_inner=True)
        yield Turn(work, repeats, is_innermost)

    def _loops(self, name: str) -> Iterator[_Operation]:
        """The outermost loops of unknown length."""
        for operation in self._bodies[name].values():
            if operation.kind == "while" and operation.trips is None:
                yield operation
            elif operation.kind in _CONTROL:
                for called in self._called(operation):
                    yield from self._loops(called)

    def _called(self, operation: _Operation) -> list[str]:
        names = re.findall(r"%([\w.-]+)", operation.attributes)
        return [name for name in names if name in self._bodies]

    def _work(self, name: str, with_loops: bool) -> Work:
        body, total = self._bodies[name], Work()
        for operation in body.values():
            if operation.kind in _CONTROL:
                total = total.plus(self._of_control(operation, with_loops))
            elif operation.kind not in _BOOKKEEPING:
                moved = operation.bytes + sum(body[other].bytes for other in operation.operands)
                total = total.plus(Work(launches=1, megabytes=moved / 1e6))
        return total

    def _of_control(self, operation: _Operation, with_loops: bool) -> Work:
        parts = [self._work(name, with_loops) for name in self._called(operation)]
        if operation.kind != "while":
            return max(parts).plus(Work(waits=int(operation.kind == "conditional")))
        turn = parts[0].plus(parts[1])
        if operation.trips is not None:
            return Work().plus(turn, operation.trips)
        return Work(waits=1).plus(turn, int(with_loops))


def _parsed(line: str) -> tuple[str, _Operation]:
    name, definition = line.split(" = ", 1)
    call = re.search(r" ([a-z][\w-]*)\(([^)]*)\)", definition)
    arrays = re.findall(r"(\w+)\[([\d,]*)\]", definition[: call.start()])
    size = sum(
        math.prod(map(int, re.findall(r"\d+", shape))) * int(re.sub(r"\D", "", kind) or 8) // 8
        for kind, shape in arrays
    )
    operands = re.findall(r"%([\w.-]+)", call[2])
    return name.split("%")[1], _Operation(call[1], size, operands, definition[call.end() :])
