"""From LLVM's text to machine code that XLA can call."""

import ctypes
import functools
import hashlib
import re
import sys
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from ..binding import llvm
from ..graph import Unsupported
from .handler import NAME

# A kernel stays for good, and takes two of the 65,530 memory maps that Linux allows a process.
_MOST_KERNELS = 8192
_registered: set[str] = set()
_lock = threading.Lock()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def register_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


@functools.cache
def host() -> Processor:
    triple = llvm().get_process_triple()
    if sys.platform not in ("linux", "darwin") or not re.match("x86_64|aarch64|arm64", triple):
        raise Unsupported(f"it is not made for {triple}")
    try:
        llvm().check_jit_execution()
    except OSError as error:
        raise Unsupported(f"this process may not run new machine code ({error})") from error
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # The processor's name then implies them.
        features = ""
    return Processor(triple, llvm().get_host_cpu_name(), features)


def _new_machine(processor: Processor) -> Any:
    target = llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(processor.name, processor.features, opt=1, jit=True)


_machine = functools.cache(_new_machine)


def object_code(text: str, processor: Processor) -> bytes:
    """The graph has already shared and hoisted all that it can, so LLVM only generates code."""
    machine = _machine(processor)
    # A context keeps every constant that it has seen, so each module has its own.
    with llvm().create_context() as context, llvm().parse_assembly(text, context) as module:
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


@functools.cache
def _engine() -> Any:
    """It holds all the machine code for good, since XLA cannot withdraw a target."""
    return llvm().create_mcjit_compiler(llvm().parse_assembly(""), _new_machine(host()))


def _link(function: str) -> None:
    """LLVM would end the process on meeting a function that it cannot find."""
    try:
        address = ctypes.cast(getattr(ctypes.CDLL(None), function), ctypes.c_void_p).value
    except AttributeError as error:
        raise Unsupported(f"the C library has no `{function}`") from error
    llvm().add_symbol(function, address)


def addresses(text: str, names: Sequence[str], called: Sequence[str]) -> list[int]:
    """Load a module that calls these functions of the C library, and find its own."""
    with _lock:
        for function in called:
            _link(function)
        _engine().add_object_file(llvm().ObjectFileRef.from_data(object_code(text, host())))
        _engine().finalize_object()
        return [_engine().get_function_address(name) for name in names]


def registered(text: str) -> str:
    """The name under which XLA knows the module's handler.

    It follows from the code and the processor alone, so JAX's persistent cache can hold it.
    """
    digest = hashlib.sha256(repr((text, host(), llvm().llvm_version_info)).encode()).hexdigest()
    name = f"{NAME}_{digest[:32]}"
    if name in _registered:
        return name
    if len(_registered) >= _MOST_KERNELS:
        raise Unsupported(f"this process already holds {_MOST_KERNELS:,} compiled kernels")
    (handler,) = addresses(text.replace(f"@{NAME}(", f"@{name}("), [name], [])
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.c_void_p(handler)), platform="cpu")
    _registered.add(name)
    return name
