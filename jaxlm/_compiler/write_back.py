"""From a graph of scalars back to JAX operations, which a GPU's compiler fuses into a few kernels.

A node becomes an array with an axis for each loop that it is in, and all the sums of one pass
become one reduction. There are no branches, since on a GPU each would wait for the host.
"""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .graph import INDEX, Node, Unsupported
from .reader import reading

# XLA's time to compile grows faster than the graph does.
_MOST_NODES = 40_000
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: getattr(lax, op) for op in "add sub mul div neg abs sqrt floor ceil".split()},
    **{op: getattr(lax, op) for op in "eq ne lt le shift_left".split()},
    **{op: getattr(lax, f"bitwise_{op}") for op in "and or xor not".split()},
    "copysign": jnp.copysign,
    "fma": lambda a, b, c: lax.add(lax.mul(a, b), c),
    "maximum": lax.max,
    "minimum": lax.min,
    "quotient": lax.div,
    "round": lax.round,
    "roundeven": lambda x: lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN),
    "select": lax.select,
    "shift_right": jnp.right_shift,
}
_CALLS = {"fmod": lax.rem, "hypot": jnp.hypot}
# Positions that follow from the counters alone are worked out at once, so that a load is a slice.
_ON_POSITIONS = {"add": np.add, "mul": np.multiply, "quotient": np.floor_divide}
_REDUCTIONS = {op: _OPERATIONS[op] for op in ("add", "mul", "and", "or")}
_REDUCTIONS |= {"max": lax.max, "min": lax.min}


def write_back(roots: Sequence[Node]) -> Callable[..., list[Any]]:
    """The function from the shared inputs to these nodes outside all loops. Or `Unsupported`."""
    passes = _passes(roots)

    def function(*inputs: Any) -> list[Any]:
        writer = _Writer(inputs)
        with reading([]):
            for nodes in passes:
                writer.write(nodes)
        return [jnp.asarray(writer.values[root]) for root in roots]

    return function


class _Reduction(NamedTuple):
    op: str
    counters: tuple[Node, ...]
    terms: tuple[Node, ...]

    @classmethod
    def of(cls, fold: Node) -> "_Reduction":
        """Nested folds, as over the rows and columns of an image, are one reduction."""
        op, *terms = fold.args[1].detail
        if len(terms) == 1 and terms[0].op == "fold" and (inner := cls.of(terms[0])).op == op:
            return inner._replace(counters=(fold.args[0], *inner.counters))
        return cls(op, (fold.args[0],), tuple(terms))


def _stores(event: Node) -> Iterator[Node]:
    if event.op == "store":
        yield event
    elif event.op == "repeat":
        yield from _stores(event.args[1])
    else:
        raise Unsupported("it has an inner loop, such as that of bounds or of a `scan`")


def _needs(node: Node) -> Sequence[Node]:
    match node.op:
        case "fold":
            return _Reduction.of(node).terms
        case "merge":  # Its new value already selects the old one where the flag is not set.
            return node.args[1:2]
        case "after":
            return [store.args[2] for event in node.args[1:] for store in _stores(event)]
        case "counter":
            return ()
    return node.args


def _passes(roots: Sequence[Node]) -> list[list[Node]]:
    """What the roots need, in order. A list begins with folds that do not depend on each other."""
    needs, stack = {}, list(roots)
    while stack:
        if (node := stack.pop()) not in needs:
            needs[node] = _needs(node)
            stack += needs[node]
    if len(needs) > _MOST_NODES:
        raise Unsupported("the program is too long")
    depths: dict[Node, int] = {}
    passes = collections.defaultdict(list)
    for node in sorted(needs, key=lambda node: node.number):
        depths[node] = max((depths[arg] for arg in needs[node]), default=0) + (node.op == "fold")
        passes[depths[node]].append(node)
    return [passes[depth] for depth in sorted(passes)]


def _axes(node: Node) -> tuple[Node, ...]:
    """The counters of the node's loops, outermost first."""
    return _in_order(node.counters)


def _in_order(counters: Iterable[Node]) -> tuple[Node, ...]:
    return tuple(sorted(counters, key=lambda counter: (counter.detail, counter.number)))


def _shape(axes: Sequence[Node]) -> tuple[int, ...]:
    return tuple(int(counter.args[0].value) for counter in axes)


def _spread(value: Any, own: Sequence[Node], axes: Sequence[Node]) -> Any:
    """A value with some of these axes, broadcast to all of them."""
    if tuple(own) == tuple(axes):
        return value
    places = [axes.index(counter) for counter in own]
    if isinstance(value, np.ndarray) and value.dtype == INDEX:
        missing = tuple(k for k in range(len(axes)) if k not in places)
        return np.broadcast_to(np.expand_dims(value, missing), _shape(axes))
    return lax.broadcast_in_dim(value, _shape(axes), places)


class _Memory(NamedTuple):
    pieces: list[Any]  # vectors
    places: np.ndarray | None  # of each position among the joined pieces, if that is another


class _Writer:
    def __init__(self, inputs: Sequence[Any]) -> None:
        self.inputs = inputs
        self.values: dict[Node, Any] = {}

    def write(self, nodes: list[Node]) -> None:
        groups = collections.defaultdict(list)
        for fold in (node for node in nodes if node.op == "fold"):
            groups[_axes(fold), _Reduction.of(fold).counters].append(fold)
        for (kept, summed), folds in groups.items():
            self._reduce(folds, kept, summed)
        for node in nodes:
            if node.op != "fold":
                self.values[node] = self._value(node)

    def _at(self, node: Node, axes: Sequence[Node]) -> Any:
        return _spread(self.values[node], _axes(node), axes)

    def _reduce(self, folds: list[Node], kept: Sequence[Node], summed: Sequence[Node]) -> None:
        axes = _in_order([*kept, *summed])
        reductions = list(map(_Reduction.of, folds))
        combiners = [_REDUCTIONS[reduction.op] for reduction in reductions]
        operands = [
            functools.reduce(combine, [self._at(term, axes) for term in reduction.terms])
            for combine, reduction in zip(combiners, reductions, strict=True)
        ]

        def combine_all(left: list[Any], right: list[Any]) -> list[Any]:
            return [combine(a, b) for combine, a, b in zip(combiners, left, right, strict=True)]

        firsts = [np.asarray(fold.args[2].value) for fold in folds]
        totals = lax.reduce(operands, firsts, combine_all, sorted(map(axes.index, summed)))
        self.values.update(zip(folds, totals, strict=True))

    def _value(self, node: Node) -> Any:
        match node.op:
            case "const":
                return np.asarray(node.value)
            case "counter":
                return _positions(node, [node])
            case "shared":
                return _Memory([jnp.ravel(self.inputs[node.detail])], None)
            case "table":
                return _Memory([np.frombuffer(node.detail, node.dtype)], None)
            case "after":
                return self._filled(node)
            case "merge":
                return self.values[node.args[1]]
            case "load":
                return self._read(node.args[0], self.values[node.args[1]])
        return _operation(node, [self._at(arg, _axes(node)) for arg in node.args])

    def _filled(self, memory: Node) -> _Memory:
        pieces, places, filled = [], np.zeros(memory.args[0].detail[0], INDEX), 0
        for store in (store for event in memory.args[1:] for store in _stores(event)):
            positions = _positions(store.args[1], _axes(store)).ravel()
            value = self._at(store.args[2], _axes(store))
            if store.args[2].op == "call":
                # Otherwise XLA stores each column of a Jacobian that uses the function's value.
                value = lax.optimization_barrier(value)
            pieces.append(jnp.ravel(value))
            places[positions] = filled + np.arange(positions.size)
            filled += positions.size
        return _Memory(pieces, places)

    def _read(self, memory: Node, positions: Any) -> Any:
        pieces, places = self.values[memory]
        if not isinstance(positions, np.ndarray):
            return _gather(pieces, positions if places is None else _gather([places], positions))
        positions = positions if places is None else places[positions]
        first = int(positions.flat[0]) if positions.size else 0
        if np.array_equal(positions.ravel(), first + np.arange(positions.size)):
            for piece in pieces:
                if 0 <= first <= piece.size - positions.size:
                    part = lax.slice(piece, [first], [first + positions.size])
                    return part.reshape(positions.shape)
                first -= piece.size
        return _gather(pieces, positions)


def _positions(node: Node, axes: Sequence[Node]) -> np.ndarray:
    """Where a store writes, which never depends on the data."""
    if node.op in _ON_POSITIONS:
        return _ON_POSITIONS[node.op](*(_positions(arg, axes) for arg in node.args))
    own = np.arange(*_shape([node])) if node.op == "counter" else np.asarray(node.value)
    return _spread(own.astype(INDEX), _axes(node), axes)


def _gather(pieces: list[Any], positions: Any) -> Any:
    whole = jnp.concatenate(pieces)
    return whole.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _operation(node: Node, args: list[Any]) -> Any:
    if node.dtype == INDEX and node.op in _ON_POSITIONS:
        if all(isinstance(arg, np.ndarray) and (arg >= 0).all() for arg in args):
            return np.asarray(_ON_POSITIONS[node.op](*args))
    dtype = jax.dtypes.canonicalize_dtype(node.dtype)
    match node.op:
        case "convert":
            return lax.convert_element_type(args[0], dtype)
        case "bitcast":
            return lax.bitcast_convert_type(args[0], dtype)
        case "call":
            return (_CALLS.get(node.detail) or getattr(lax, node.detail))(*args)
    return _OPERATIONS[node.op](*args)
