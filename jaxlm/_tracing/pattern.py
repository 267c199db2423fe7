"""Which entries of a Jacobian can be other than zero, whatever the inputs are.

It follows the jaxpr of a directional derivative, in which every operation on a tangent is linear
and every custom rule has been applied. Each entry of a tangent gets the set of unknowns that reach
it. An operation that is not understood joins all its operands' sets, so no entry is ever missed.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.extend.core import JaxprEqn

from .abstract import (
    BODIES,
    Unknown,
    indices_or_unknown,
    is_known,
    move,
    moved_operands,
    run,
    scan_operands,
    types_of,
)
from .interpret import ELEMENTWISE

_COPIES = frozenset("device_put name optimization_barrier reduce_precision".split())
# A large solve cannot run these both forward and in reverse.
_ONE_WAY = {"while": "while_loop", "custom_lin": "custom_vjp"}
# An array may hold about this many sets of all the unknowns, beside its small ones.
MOST_DENSE_ROWS = 16


class NoPattern(Exception):
    """Its message completes the sentence "The Jacobian has no sparse pattern, since ..."."""


class Effort(NamedTuple):
    """When to give up."""

    mean_size: int  # of the sets in one array
    operations: float
    entries: float  # of all the sets that are formed


@dataclasses.dataclass
class _Sets(Unknown):
    """An array's entries as rows of a table, so that moving them copies no set. Row 0 is empty."""

    table: sp.csr_array
    rows: np.ndarray

    def with_rows(self, rows: np.ndarray) -> "_Sets":
        return _Sets(self.table, np.asarray(rows))


def find_pattern(traced: Any, effort: Effort) -> sp.csr_array:
    """For a closed jaxpr that is linear in its first input, a vector, and has one vector result."""
    n = traced.in_avals[0].size
    first = _Sets(sp.eye_array(n + 1, n, k=-1, dtype=bool, format="csr"), np.arange(1, n + 1))
    others = [Unknown() for _ in traced.in_avals[1:]]
    analysis = _Analysis(n, effort)
    (result,) = run(traced, [first, *others], analysis.rule)
    if not isinstance(result, _Sets):
        return sp.csr_array((traced.out_avals[0].size, n), dtype=bool)
    return analysis.as_matrix(result).sorted_indices()


def _varying(values: Sequence[Any]) -> list[_Sets]:
    return [value for value in values if isinstance(value, _Sets)]


def _numbered(matrix: sp.csr_array, shape: tuple[int, ...]) -> _Sets:
    starts = np.concatenate([matrix.indptr[:1], matrix.indptr])
    table = sp.csr_array((matrix.data, matrix.indices, starts), (len(starts) - 1, matrix.shape[1]))
    return _Sets(table, np.arange(1, len(starts) - 1).reshape(shape))


def _in_one_table(values: Sequence[Any]) -> tuple[_Sets, list[np.ndarray]]:
    """A table for all of them, and their rows in it."""
    tables = {id(value.table): value.table for value in _varying(values)}
    sizes = [table.shape[0] for table in tables.values()]
    offsets = dict(zip(tables, itertools.accumulate([0, *sizes]), strict=False))
    rows = [v.rows + offsets[id(v.table)] if isinstance(v, _Sets) else 0 for v in values]
    whole = sp.vstack(list(tables.values()), "csr") if sizes[1:] else next(iter(tables.values()))
    return _Sets(whole, np.zeros(())), [np.asarray(own, np.int32) for own in rows]


class _Analysis:
    def __init__(self, n: int, effort: Effort) -> None:
        self._n, self._effort, self._operations, self._entries = n, effort, 0, 0
        self._name, self._culprit = "", (0, "")  # the operation that has widened a set the most

    def rule(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params, results = equation.primitive.name, equation.params, types_of(equation.outvars)
        self._name, self._operations = name, self._operations + 1
        if self._operations > self._effort.operations:
            raise NoPattern("it has too many operations to follow")
        if not (varying := _varying(operands)):
            return indices_or_unknown(equation, operands)
        if name in _ONE_WAY or name in ("swap", "addupdate", "new_ref"):
            raise NoPattern(f"the unknowns pass through `{_ONE_WAY.get(name, name)}`")
        if name in BODIES:
            return run(params[BODIES[name]], operands, self.rule)
        if name == "scan":
            return self._of_scan(equation, operands)
        if name == "cond":
            branches = zip(
                *(run(b, operands[1:], self.rule) for b in params["branches"]), strict=True
            )
            return [
                self._union(same, like.shape) for same, like in zip(branches, results, strict=True)
            ]
        if name in _COPIES:
            return operands
        if name in ELEMENTWISE:
            return [self._union(varying, results[0].shape)]
        if (arrays := moved_operands(equation, operands)) is not None:
            whole, rows = _in_one_table(arrays)
            return list(map(whole.with_rows, move(equation, rows, operands)))
        if (found := self._of_sum(equation, operands)) is not None:
            return [found]
        everything = self._union([self._joined(v, range(v.rows.ndim), False) for v in varying], ())
        return [self._union([everything], like.shape) for like in results]

    def as_matrix(self, sets: _Sets) -> sp.csr_array:
        """A row for each entry."""
        self._spend(sets, sets.rows.size)
        return sets.table[sets.rows.ravel()]

    def _spend(self, sets: _Sets, results: int) -> None:
        entries = int(np.diff(sets.table.indptr)[sets.rows].sum())
        self._entries += entries
        if entries > self._effort.mean_size * results + MOST_DENSE_ROWS * self._n:
            raise NoPattern(f"`{self._culprit[1]}` makes many entries depend on many unknowns")
        if self._entries > self._effort.entries:
            raise NoPattern("it would take too long to find")

    def _result(self, matrix: sp.csr_array, shape: tuple[int, ...], parts: list[_Sets]) -> _Sets:
        def widest(table: sp.csr_array) -> int:
            return int(np.diff(table.indptr).max(initial=0))

        growth = widest(matrix) - max(widest(part.table) for part in parts)
        self._culprit = max(self._culprit, (growth, self._name))
        return _numbered(matrix, shape)

    def _union(self, values: Sequence[Any], shape: tuple[int, ...]) -> Any:
        parts = [v.with_rows(np.broadcast_to(v.rows, shape)) for v in _varying(values)]
        if len(parts) <= 1:
            return parts[0] if parts else Unknown()
        total = functools.reduce(operator.add, map(self.as_matrix, parts))
        return self._result(total, shape, parts)

    def _sent(self, sets: _Sets, targets: np.ndarray, shape: tuple[int, ...]) -> _Sets:
        """Each entry joins the one at its flat target, unless that is negative."""
        self._spend(sets, sets.rows.size)
        targets, rows = np.broadcast_to(targets, sets.rows.shape).ravel(), sets.rows.ravel()
        pairs = targets[targets >= 0], rows[targets >= 0]
        size = math.prod(shape), sets.table.shape[0]
        choice = sp.csr_array((np.ones(len(pairs[0]), bool), pairs), size)
        return self._result(choice @ sets.table, shape, [sets])

    def _joined(self, sets: _Sets, axes: Any, keeps_axes: bool = True) -> _Sets:
        shape = tuple(1 if k in axes else size for k, size in enumerate(sets.rows.shape))
        found = self._sent(sets, np.arange(math.prod(shape)).reshape(shape), shape)
        return found if keeps_axes else found.with_rows(found.rows.squeeze(tuple(axes)))

    def _of_sum(self, equation: JaxprEqn, operands: list[Any]) -> _Sets | None:
        """For an operation that adds up some entries, and None for any other."""
        name, params, first = equation.primitive.name, equation.params, operands[0]
        shape = types_of(equation.outvars)[0].shape if equation.outvars else ()
        if name == "dot_general":
            return self._of_product(params["dimension_numbers"], operands, shape)
        if name in ("scatter", "scatter-add", "scatter-sub") and is_known(operands[1]):
            if isinstance(updates := operands[2], _Sets):
                updates = self._sent(updates, _targets(equation, operands[1]), shape)
            return self._union([first, updates], shape)
        if len(_varying(operands)) > 1 or not isinstance(first, _Sets):
            return None
        if name == "reduce_sum":
            return self._joined(first, params["axes"], keeps_axes=False)
        if name in ("cumsum", "fft"):
            last_axes = range(len(shape) - len(params.get("fft_lengths", ())), len(shape))
            return self._union([self._joined(first, last_axes or [params["axis"]])], shape)
        if name == "reduce_window_sum":
            keys = "window_dimensions", "window_strides", "padding", "base_dilation"
            return self._of_windows(first, shape, *map(params.get, (*keys, "window_dilation")))
        if name == "conv_general_dilated" and params["batch_group_count"] == 1:
            return self._of_convolution(equation, first)
        return None

    def _of_product(self, numbers: Any, operands: list[Any], shape: tuple[int, ...]) -> _Sets:
        parts = []
        for side, (sets, summed, batch) in enumerate(zip(operands, *numbers, strict=True)):
            if isinstance(sets, _Sets):
                own = [k for k in range(sets.rows.ndim) if k not in (*summed, *batch)]
                sets = sets.with_rows(sets.rows.transpose(*batch, *own, *summed))
                kept = len(batch) + len(own)
                sets = self._joined(sets, range(kept, sets.rows.ndim), keeps_axes=False)
                # The result's axes are the batch's, the left operand's and the right one's.
                first = len(batch) if side else kept
                others = tuple(range(first, first + len(shape) - kept))
                parts.append(sets.with_rows(np.expand_dims(sets.rows, others)))
        return self._union(parts, shape)

    def _of_windows(self, sets: _Sets, shape: tuple[int, ...], *settings: Any) -> _Sets:
        window, strides, padding, spacing, dilation = settings
        config = [(*ends, gap - 1) for ends, gap in zip(padding, spacing, strict=True)]
        padded = np.asarray(lax.pad(sets.rows.astype(np.int32), np.int32(0), config))
        total: Any = Unknown()
        for tap in np.ndindex(*window):
            axes = zip(tap, dilation, strides, shape, strict=True)
            part = tuple(slice(k * gap, k * gap + step * size, step) for k, gap, step, size in axes)
            total = self._union([total, sets.with_rows(padded[part])], shape)
        return total

    def _of_convolution(self, equation: JaxprEqn, sets: _Sets) -> _Sets:
        """Every output channel is taken to see every input channel."""
        params, kernel = equation.params, types_of(equation.invars)[1]
        (result,) = types_of(equation.outvars)
        inputs, taps, outputs = params["dimension_numbers"]
        sets = self._joined(sets.with_rows(sets.rows.transpose(inputs)), [1])
        found = self._of_windows(
            sets,
            (*sets.rows.shape[:2], *(result.shape[k] for k in outputs[2:])),
            (1, 1, *(kernel.shape[k] for k in taps[2:])),
            (1, 1, *params["window_strides"]),
            ((0, 0), (0, 0), *params["padding"]),
            (1, 1, *params["lhs_dilation"]),
            (1, 1, *params["rhs_dilation"]),
        )
        return self._union(
            [found.with_rows(found.rows.transpose(np.argsort(outputs)))], result.shape
        )

    def _of_scan(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        (shared, carry, stacked), params = scan_operands(equation, operands), equation.params
        if params["length"] * len(params["jaxpr"].eqns) > self._effort.operations:
            raise NoPattern("a `scan` in it is too long to follow. `vmap` has no such limit")

        def row(array: Any, k: int) -> Any:
            if isinstance(array, _Sets):
                return array.with_rows(array.rows[k])
            return np.asarray(array)[k] if is_known(array) else array

        iterations: list[Any] = [None] * params["length"]
        for k in range(len(iterations))[:: -1 if params["reverse"] else 1]:
            inputs = [*shared, *carry, *(row(array, k) for array in stacked)]
            results = run(params["jaxpr"], inputs, self.rule)
            carry, iterations[k] = results[: len(carry)], results[len(carry) :]

        def stack(position: int, like: Any) -> Any:
            if not _varying(values := [iteration[position] for iteration in iterations]):
                return Unknown()
            # Each iteration's table shrinks to the rows in use, so that joining them costs little.
            whole, rows = _in_one_table([self._compact(value) for value in values])
            return whole.with_rows(np.stack([np.broadcast_to(own, like.shape[1:]) for own in rows]))

        return [
            *carry,
            *itertools.starmap(stack, enumerate(types_of(equation.outvars)[len(carry) :])),
        ]

    def _compact(self, value: Any) -> Any:
        if not isinstance(value, _Sets):
            return value
        return _numbered(self.as_matrix(value), value.rows.shape)


def _targets(scatter: JaxprEqn, indices: Any) -> np.ndarray:
    """The flat position that each update goes to, or −1. A sum's transpose reads just those."""
    operand, _, updates = types_of(scatter.invars)
    settings = {key: scatter.params[key] for key in ("dimension_numbers", "mode")}
    with jax.enable_x64(True):
        positions = np.arange(1.0, operand.size + 1).reshape(operand.shape)
        add = functools.partial(lax.scatter_add, np.zeros(operand.shape), indices, **settings)
        (found,) = jax.linear_transpose(add, np.zeros(updates.shape))(positions)
        return np.asarray(found).astype(int) - 1
