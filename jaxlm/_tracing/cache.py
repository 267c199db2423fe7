"""`jax.jit` for calls whose arguments include functions and options."""

import functools
import threading
import types
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._util.arrays import in_native_order

_CACHE_SIZE = 256
_DEPTH = 6
_LARGEST_CONTAINER = 256
_LARGEST_CHECKSUM = 2**22
_VALUES = (bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype)
_CONSTANTS = (types.ModuleType, type, types.BuiltinFunctionType, np.ufunc, jax.Array)


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    nested = [c for c in code.co_consts if isinstance(c, types.CodeType)]
    return code.co_names + tuple(name for c in nested for name in _global_names(c))


def _captured(function: types.FunctionType) -> list[Any]:
    values = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # a variable that has not been assigned yet
            values.append(None)
    return values + [function.__globals__.get(name) for name in _global_names(function.__code__)]


class _Fingerprint:
    """What some objects hold now, including the variables that their functions read.

    `jax.jit` knows a function by its identity. Someone who never asked for `jit` would then get
    an old answer after rebinding a global, and a new compilation for each new `lambda`.
    """

    def __init__(self, objects: list[Any]) -> None:
        self.has_tracer = False
        self.seen: dict[int, Any] = {}  # also keeps them alive, so that their ids stay theirs
        self._unread = 0
        self.key = tuple(self._visit(value, _DEPTH) for value in objects)

    def _visit(self, value: Any, depth: int) -> Any:
        if isinstance(value, _VALUES):
            return type(value), value
        if isinstance(value, jax.core.Tracer):
            self.has_tracer = True
        if isinstance(value, tuple) and depth:
            return type(value), *(self._visit(part, depth - 1) for part in value)
        repeated = id(value) in self.seen
        self.seen[id(value)] = value
        if repeated or isinstance(value, _CONSTANTS):
            return id(value)
        if isinstance(value, np.ndarray) and value.nbytes <= _LARGEST_CHECKSUM:
            return id(value), zlib.crc32(value.tobytes())
        kind, parts = self._open(value)
        if parts is None or not depth or len(parts) > _LARGEST_CONTAINER:
            self._unread += 1
            return id(value)
        unread = self._unread
        contents = tuple(self._visit(part, depth - 1) for part in parts)
        # A new function that holds something unreadable may mean something new by it.
        is_new = isinstance(value, types.FunctionType) and self._unread > unread
        return kind, contents, id(value) if is_new else None

    def _open(self, value: Any) -> tuple[Hashable, list[Any] | None]:
        if isinstance(value, list):
            return list, value
        if isinstance(value, dict):
            return dict, [*value, *value.values()]
        if isinstance(value, types.MethodType):
            return types.MethodType, [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return functools.partial, [value.func, value.args, value.keywords]
        if isinstance(value, types.FunctionType):
            if "-packages" in value.__code__.co_filename:  # installed code does not change
                return id(value), []
            return value.__code__, _captured(value)
        if hasattr(value, "__wrapped__"):
            return id(value), []
        if hasattr(value, "__dict__"):
            self._unread += 1  # its class or its properties may hold more
            call = [type(value).__call__] if callable(value) else []
            return id(value), [*vars(value).values(), *call]
        return None, None


class _Program:
    """A function compiled for fixed non-array arguments."""

    def __init__(self, function: Callable[..., Any], structure: Any, static: list[Any]) -> None:
        self.traces = 0

        def run(arrays: list[Any]) -> Any:
            self.traces += 1
            source = iter(arrays)
            leaves = [next(source) if leaf is None else leaf for leaf in static]
            return function(*jax.tree.unflatten(structure, leaves))

        self.run = jax.jit(run)


_cache: OrderedDict[Hashable, tuple[_Program, _Fingerprint]] = OrderedDict()
_lock = threading.Lock()


def _remember(key: Hashable, program: _Program, fingerprint: _Fingerprint) -> None:
    with _lock:
        _cache[key] = program, fingerprint
        _cache.move_to_end(key)
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)


def compiled(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled once for arguments that differ only in their arrays."""
    leaves, structure = jax.tree.flatten(args)
    static = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    arrays = [in_native_order(leaf) for leaf in leaves if eqx.is_array(leaf)]
    fingerprint = _Fingerprint(static)
    if fingerprint.has_tracer:
        return _Program(function, structure, static).run(arrays)
    key = function, structure, fingerprint.key
    entry = _cache.get(key)
    program = entry[0] if entry else _Program(function, structure, static)
    traces = program.traces
    result = program.run(arrays)
    _remember(key, program, fingerprint)
    if program.traces > traces:
        # What a function changes while it is traced, such as a counter, is no reason to retrace.
        fingerprint = _Fingerprint(static)
        _remember((function, structure, fingerprint.key), program, fingerprint)
    return result
