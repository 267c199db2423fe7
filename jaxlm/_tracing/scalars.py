"""Arithmetic on tiny arrays, written out entry by entry so that it stays in registers.

XLA gives each small result a buffer and a loop of its own, and recomputes whatever two results
share. On five unknowns that costs several times the arithmetic. Here each entry becomes a scalar,
equal scalars are computed once, and each stretch of them becomes one `scalar_block`.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

from .._backend import LARGEST_UNROLLED_MATRIX, scalar_block, vectorised_length
from .control_flow import run_with_bodies, take_apart
from .interpret import ELEMENTWISE, REARRANGING, evaluate, interpret, rearrange_on_host

_MOST_ENTRIES = (LARGEST_UNROLLED_MATRIX + 1) ** 2
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_COSTLY = {"exp", "log", "tanh"}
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


def on_arrays(function: Callable[[], Any]) -> Any:
    """`function()`, which `in_registers` does not write out by entry."""

    def _left_on_arrays() -> Any:
        return function()

    return jax.jit(_left_on_arrays)()


def _vectorised(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """An operation on arrays. A short exponential is padded until LLVM vectorises it."""
    like: Any = equation.outvars[0].aval if equation.primitive.name in _COSTLY else None

    if like is None or not (length := vectorised_length(like.size)):
        return evaluate(equation, *operands)
    padded = jnp.pad(jnp.ravel(operands[0]), (0, length - like.size), constant_values=1)
    (result,) = lax.optimization_barrier(evaluate(equation, lax.optimization_barrier(padded)))
    return [result[: like.size].reshape(like.shape)]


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


def in_registers(traced: Any, *args: Any) -> list[Any]:
    """The results of a closed jaxpr. This is valid only inside one kernel."""
    jaxpr, graph = traced.jaxpr, Graph()
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *args], strict=True))

    def read(atoms: Iterable[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for position, equation in enumerate(jaxpr.eqns):
        if take_apart(equation):
            # What is needed after a branch shares its block with what the branch needs.
            later = [*(v for e in jaxpr.eqns[position:] for v in e.invars), *jaxpr.outvars]
            graph.compute(read(v for v in later if not isinstance(v, Literal) and v in values))
        results = graph.apply(equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return graph.join(read(jaxpr.outvars), jaxpr.outvars)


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

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            body = params[CALLS[name]]
            if params.get("name") == "_left_on_arrays":
                arrays = self.join(operands, equation.invars)
                return interpret(body.jaxpr, body.consts, arrays, _vectorised)
            return interpret(body.jaxpr, body.consts, operands, self.apply)
        if parts := take_apart(equation):
            bodies = [functools.partial(in_registers, body) for body in parts[0]]
            return run_with_bodies(parts[1], bodies, self.join(operands, equation.invars))
        types: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
        if all(like.size <= _MOST_ENTRIES for like in types):
            entries = list(map(self._split, operands, types))
            if (results := self._by_entry(equation, entries, types[-1])) is not None:
                return results
        return evaluate(equation, *self.join(operands, equation.invars))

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

    def compute(self, values: list[Any]) -> None:
        """Give a place in memory to each pending entry of the values, through one block."""
        entries = (entry for value in values if _is_split(value) for entry in value.flat)
        wanted = list(dict.fromkeys(entry for entry in entries if entry.is_pending))
        if wanted:
            results = Block(wanted)(_load)
            for scalar, result in zip(wanted, results, strict=True):
                scalar.place = Place(result, 0)

    def join(self, values: list[Any], atoms: Sequence[Any]) -> list[Any]:
        """The values as ordinary arrays."""
        self.compute(values)
        return [
            _gather(v, a.aval.dtype) if _is_split(v) else v
            for v, a in zip(values, atoms, strict=True)
        ]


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


def _load(scalars: Iterable[Scalar]) -> list[Array]:
    """Each scalar as an array of length one."""

    def load(scalar: Scalar) -> Array:
        if scalar.place is None:
            return lax.broadcast(scalar.constant, [1])
        array, position = scalar.place
        flat = lax.reshape(array, [array.size])
        return flat if array.size == 1 else lax.slice(flat, [position], [position + 1])

    return list(map(load, scalars))


def _gather(entries: np.ndarray, dtype: np.dtype) -> Array:
    if not entries.size:
        return lax.full(entries.shape, 0, dtype)
    places = [entry.place for entry in entries.flat]
    whole = places[0] and places[0].array
    if all(p and p.array is whole and p.position == k for k, p in enumerate(places)):
        if whole.size == entries.size:
            return lax.reshape(whole, entries.shape)
    return lax.reshape(lax.concatenate(_load(entries.flat), 0), entries.shape)
