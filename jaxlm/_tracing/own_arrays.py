"""A copy of a function that reads views of its 64-bit NumPy arrays, in place of the arrays.

JAX converts a NumPy array once, and hands that conversion to every trace for as long as any holds
it, whatever the x64 setting is by then. So a trace with x64 on, in a program that has it off, would
get float32 from the program's traces, or leave float64 for them. A view is another array to JAX.
"""

import collections
import copy
import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Hashable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .x64 import WIDE_DTYPES

# Their functions may wrap one of the user's, but read no global of the user's.
_LIBRARIES = sys.stdlib_module_names | {"equinox", "jax", "jaxlm", "numpy", "pandas", "scipy"}
_JITTED: Any = type(jax.jit(abs)), type(eqx.filter_jit(abs))
_MEMOISED: Any = type(functools.cache(abs))
_WITHOUT_PARTS = int, float, complex, str, bytes, type(None), np.ndarray, np.generic, jax.Array


def with_own_arrays(function: Callable[..., Any], *others: Any) -> tuple[Any, ...]:
    """Only what leads to such an array is copied, and nothing that is given is changed."""
    function, *copies = _copied((function, *others))
    # Python takes `__call__` from an object's class, where the copy of that method is not.
    return getattr(function, "__dict__", {}).get("__call__", function), *copies


def _copied(value: Any) -> Any:
    return _Copier(value).copied(value)


class _Copier:
    def __init__(self, root: Any) -> None:
        # An object's attributes are followed only if some function on the way names them.
        names, count = {"__call__"}, 0
        while len(names) > count:
            count = len(names)
            self._parts, self._wanted = _explore(root, names)
        self._copies: dict[int, Any] = {}

    def copied(self, value: Any) -> Any:
        if id(value) not in self._wanted:
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value  # which ends a cycle of containers
            self._copies[id(value)] = self._copy(value)
        return self._copies[id(value)]

    def _changed(self, value: Any) -> dict[Any, Any]:
        parts = self._parts[id(value)].items()
        return {key: self.copied(part) for key, part in parts if id(part) in self._wanted}

    def _copy(self, value: Any) -> Any:
        match value:
            case np.ndarray():
                return value.view()
            case FunctionType():
                return self._function(value)
            case MethodType():
                return MethodType(self.copied(value.__func__), self.copied(value.__self__))
            case functools.partial():
                keywords = self.copied(value.keywords)
                return type(value)(self.copied(value.func), *self.copied(value.args), **keywords)
            case tuple():
                return tuple.__new__(type(value), map(self.copied, value))
            case set() | frozenset():
                return type(value)(map(self.copied, value))
            case list():
                new = copy.copy(value)
                new[:] = map(self.copied, value)
                return new
            case dict():
                (table := copy.copy(value)).clear()
                table.update({self.copied(key): self.copied(part) for key, part in value.items()})
                return table
        if isinstance(value, _MEMOISED):
            return lambda *args, **keywords: _copied(value(*args, **keywords))
        if isinstance(value, _JITTED):  # The original keeps its traces, and this one has its own.
            return eqx.filter_jit(self._changed(value)["__wrapped__"])
        return self._object(value)

    def _function(self, old: FunctionType) -> FunctionType:
        """The copy exists before its parts, since those may lead back to it."""
        parts, given = self._parts[id(old)], old.__closure__ or ()
        cells = [CellType() if id(parts.get(k)) in self._wanted else c for k, c in enumerate(given)]
        reads_any = any(id(parts.get(name)) in self._wanted for name in _names(old.__code__))
        scope = dict(old.__globals__) if reads_any else old.__globals__
        new = self._copies[id(old)] = FunctionType(old.__code__, scope, closure=tuple(cells))
        for key, part in self._changed(old).items():
            if isinstance(key, int):
                cells[key].cell_contents = part
            elif key not in ("__defaults__", "__kwdefaults__"):
                scope[key] = part
        new.__defaults__ = self.copied(old.__defaults__)
        new.__kwdefaults__ = self.copied(old.__kwdefaults__)
        vars(new).update(vars(old))
        return new

    def _object(self, old: Any) -> Any:
        new = ModuleType(old.__name__) if isinstance(old, ModuleType) else copy.copy(old)
        self._copies[id(old)] = new
        getattr(new, "__dict__", {}).update(getattr(old, "__dict__", {}))
        for name, part in self._changed(old).items():
            if inspect.ismemberdescriptor(slot := getattr(type(old), name, None)):
                slot.__set__(new, part)
            elif hasattr(new, "__dict__"):
                is_method = isinstance(part, FunctionType) and name not in vars(old)
                vars(new)[name] = MethodType(part, new) if is_method else part
        return new


def _explore(root: Any, names: set[str]) -> tuple[dict[int, dict[Hashable, Any]], set[int]]:
    """By identity, the parts of all that the root reaches, and what leads to a 64-bit array."""
    parts: dict[int, dict[Hashable, Any]] = {}
    holders, arrays, stack = collections.defaultdict(list), [], [root]
    while stack:
        value = stack.pop()
        if _is_source(value):
            arrays.append(id(value))
        elif not isinstance(value, _WITHOUT_PARTS) and id(value) not in parts:
            parts[id(value)] = _parts_of(value, names)
            for part in parts[id(value)].values():
                holders[id(part)].append(id(value))
                stack.append(part)
    wanted = set(arrays)
    while arrays:
        found = set(holders[arrays.pop()]) - wanted
        wanted |= found
        arrays += found
    return parts, wanted


def _is_source(value: Any) -> bool:
    """What a memoised function holds cannot be seen, so it may be such an array."""
    if isinstance(value, _MEMOISED):
        return not _is_library({"__name__": value.__module__})
    return isinstance(value, np.ndarray) and value.dtype in WIDE_DTYPES


def _parts_of(value: Any, names: set[str]) -> dict[Hashable, Any]:
    """What the value leads to. A function adds the names that it uses."""
    match value:
        case FunctionType():
            used = set() if _is_library(value.__globals__) else set(_names(value.__code__))
            names |= used
            read = {name: value.__globals__[name] for name in used & value.__globals__.keys()}
            defaults = {"__defaults__": value.__defaults__, "__kwdefaults__": value.__kwdefaults__}
            cells = enumerate(value.__closure__ or ())
            closed: dict[Any, Any] = {k: c.cell_contents for k, c in cells if _is_filled(c)}
            return closed | read | defaults
        case MethodType():
            return {0: value.__func__, 1: value.__self__}
        case functools.partial():
            return {0: value.func, 1: value.args, 2: value.keywords}
        case tuple() | list() | set() | frozenset():
            return {k: part for k, part in enumerate(value) if type(part) not in (int, float)}
        case dict():
            return dict(enumerate([*value, *value.values()]))
        case property():  # Its code names attributes, but it cannot be replaced.
            names.update(_names(value.fget.__code__) if inspect.isfunction(value.fget) else ())
            return {}
        case type():
            return {}
        case ModuleType() if _is_library(vars(value)):
            return {}
    if isinstance(value, _JITTED):
        return {"__wrapped__": value.__wrapped__}
    own, is_whole = _own_attributes(value), callable(value) or dataclasses.is_dataclass(value)
    inherited = collections.ChainMap(*map(dict, map(vars, type(value).__mro__)))
    chosen = own.keys() if is_whole else own.keys() & names
    return {k: inherited[k] for k in inherited.keys() & names} | {k: own[k] for k in chosen}


def _own_attributes(value: Any) -> dict[str, Any]:
    """Those in its `__slots__` and its `__dict__`, which can be read without running its code."""
    slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
    filled = {k: getattr(value, k) for k in slots if not k.startswith("__") and hasattr(value, k)}
    return filled | dict(getattr(value, "__dict__", {}))


def _is_library(scope: dict[str, Any]) -> bool:
    return str(scope.get("__name__")).partition(".")[0] in _LIBRARIES


def _is_filled(cell: CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code uses, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
