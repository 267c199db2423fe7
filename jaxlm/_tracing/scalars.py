"""Arithmetic on tiny arrays, written out entry by entry so that it stays in registers.

XLA gives each small result a buffer and a loop of its own, and recomputes whatever two results
share. Here each entry becomes a scalar, and equal scalars are computed once, in one `scalar_block`.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .._backend import scalar_block
from .interpret import ELEMENTWISE, REARRANGING, rearrange_on_host

_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or"}
# These build masks, which are worked out at once so that only the chosen entries are computed.
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "eq": np.equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "convert_element_type": np.asarray,
}
# The parameter that holds the body of each operation that is just a call.
CALLS = {"jit": "jaxpr", "custom_vmap_call": "call", "custom_jvp_call": "call_jaxpr"}


class Place(NamedTuple):
    array: Array
    position: int


@dataclasses.dataclass(eq=False, slots=True)
class Scalar:
    """A constant, an entry of an array, or an operation on other scalars."""

    number: int  # Operands have lower numbers than their results.
    dtype: np.dtype
    constant: Any = None
    place: Place | None = None
    operation: Callable[..., Array] | None = None
    operands: tuple["Scalar", ...] = ()

    @property
    def is_pending(self) -> bool:
        return self.place is None and self.constant is None


def _is_split(value: Any) -> bool:
    """Whether the value is held as a NumPy array of `Scalar`s."""
    return isinstance(value, np.ndarray) and value.dtype == object


def as_entries(scalars: Iterable[Scalar], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(scalars, object).reshape(shape)


class Graph:
    def __init__(self) -> None:
        self._known: dict[Hashable, Scalar] = {}

    def _scalar(self, key: Hashable, dtype: np.dtype, **definition: Any) -> Scalar:
        if key not in self._known:
            self._known[key] = Scalar(len(self._known), dtype, **definition)
        return self._known[key]

    def _constant(self, value: Any, dtype: np.dtype) -> Scalar:
        number = np.asarray(value, dtype)
        return self._scalar((dtype, number.tobytes()), dtype, constant=number[()])

    def _split(self, value: Any, like: Any) -> np.ndarray:
        if _is_split(value):
            return value
        if not isinstance(value, jax.Array):
            return as_entries((self._constant(v, like.dtype) for v in np.ravel(value)), like.shape)
        places = (Place(value, k) for k in range(value.size))
        found = (self._scalar((id(value), p.position), like.dtype, place=p) for p in places)
        return as_entries(found, like.shape)

    def _operate(
        self, name: str, operation: Callable, settings: Hashable, dtype: np.dtype, *given: Scalar
    ) -> Scalar:
        first = given[0]
        if name in ("stop_gradient", "copy", "convert_element_type") and first.dtype == dtype:
            return first
        if name == "select_n" and first.constant is not None:
            return given[1 + int(first.constant)]
        if name == "select_n" and len(set(given[1:])) == 1:
            return given[1]
        if name in _ON_CONSTANTS and all(operand.constant is not None for operand in given):
            return self._constant(_ON_CONSTANTS[name](*(a.constant for a in given)), dtype)
        key = self._key(name, settings, given)
        return self._scalar(key, dtype, operation=operation, operands=given)

    def _key(self, name: str, settings: Hashable, operands: tuple[Scalar, ...]) -> Hashable:
        return name, settings, frozenset(operands) if name in _COMMUTATIVE else operands

    def _by_entry(
        self, equation: JaxprEqn, operands: list[np.ndarray], result: Any
    ) -> list[np.ndarray] | None:
        name, params, shape = equation.primitive.name, equation.params, result.shape
        if name in ELEMENTWISE:
            bind = functools.partial(equation.primitive.bind, **params)
            one = functools.partial(self._operate, name, bind, tuple(params.items()), result.dtype)
            return [
                as_entries(map(one, *(np.broadcast_to(a, shape).flat for a in operands)), shape)
            ]
        if name in _REDUCTIONS and operands[0].size:
            axes = params["axes"]
            rows = np.moveaxis(operands[0], axes, range(-len(axes), 0)).reshape(result.size, -1)
            add = functools.partial(self._operate, name, _REDUCTIONS[name], None, result.dtype)
            return [as_entries((functools.reduce(add, row) for row in rows), shape)]
        if name in REARRANGING:
            return [np.asarray(a, object) for a in rearrange_on_host(name, params, operands[0])]
        match name:
            case "broadcast_in_dim" if list(kept := params["broadcast_dimensions"]) == sorted(kept):
                new = tuple(axis for axis in range(len(shape)) if axis not in kept)
                return [np.broadcast_to(np.expand_dims(operands[0], new), shape)]
            case "concatenate":
                return [np.concatenate(operands, params["dimension"])]
            case "stack":
                return [np.stack(operands, params["axis"])]
            case "iota":
                return [self._split(np.indices(shape)[params["dimension"]], result)]
        return None


class Block:
    """The operations that lead from places in memory to the wanted scalars."""

    def __init__(self, wanted: list[Scalar]) -> None:
        needed, waiting = set(wanted), list(wanted)
        while waiting:
            if (scalar := waiting.pop()).is_pending:
                waiting += set(scalar.operands) - needed
                needed.update(scalar.operands)
        self.wanted, self.ordered = wanted, sorted(needed, key=lambda scalar: scalar.number)

    def __call__(self, load: Callable[[list[Scalar]], list[Array]]) -> list[Array]:
        inputs = [scalar for scalar in self.ordered if scalar.place is not None]

        def block(loaded: list[Array]) -> list[Array]:
            found: dict[Scalar, Any] = dict(zip(inputs, loaded, strict=True))
            for scalar in self.ordered:
                if scalar.constant is not None:
                    found[scalar] = scalar.constant
                elif scalar.operation is not None and scalar.is_pending:
                    found[scalar] = scalar.operation(*(found[a] for a in scalar.operands))
            return [found[scalar] for scalar in self.wanted]

        return scalar_block(block, load(inputs), [scalar.dtype for scalar in self.wanted])
