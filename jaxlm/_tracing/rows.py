"""A small function of one row, run over a table as one loop of straight code.

Under `vmap`, XLA makes dozens of passes over the table, and recomputes in each what they share.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._backend import KERNEL_DTYPES, MOST_SCALARS_IN_ROW
from .interpret import interpret, is_canonical
from .scalars import CALLS, Block, Graph, Place, Scalar, as_entries


class NotByEntry(Exception):
    """The function is too large, or has an operation that cannot be written out by entry."""


def over_rows(jaxpr: Jaxpr, shared: list[Any], tables: list[Array]) -> list[Array]:
    """`vmap` of a jaxpr over tables. All the rows share its constants.

    The first result is a function's value, and the others are its derivatives. Only in those are
    products with zero left out, since a zero of the function's own may meet a NaN.
    """
    graph, length = _RowGraph(), len(tables[0])
    results = graph.results(jaxpr, shared, tables)
    is_table = {id(table) for table in tables}

    def load(scalars: Sequence[Scalar]) -> list[Array]:
        def column(scalar: Scalar) -> Array:
            if scalar.place is None:
                return lax.broadcast(scalar.constant, [length])
            array, position = scalar.place
            if id(array) in is_table:
                return array.reshape(length, -1)[:, position]
            return lax.broadcast(array.ravel()[position], [length])

        return list(map(column, scalars))

    wanted = list(dict.fromkeys(e for result in results for e in result.flat if e.is_pending))
    if len((block := Block(wanted)).ordered) > MOST_SCALARS_IN_ROW:
        raise NotByEntry
    # A result that depends on constants alone comes out with a length of one.
    columns = [jnp.broadcast_to(column, length) for column in (block(load) if wanted else [])]
    found = dict(zip(wanted, columns, strict=True))

    def table(result: np.ndarray) -> Array:
        columns = [found[e] if e.is_pending else load([e])[0] for e in result.flat]
        return jnp.stack(columns, axis=1).reshape(length, *result.shape)

    return list(map(table, results))


def _check(types: list[Any]) -> None:
    for like in types:
        if getattr(like, "dtype", object) not in KERNEL_DTYPES or like.size > MOST_SCALARS_IN_ROW:
            raise NotByEntry
        if not is_canonical(like):
            raise NotByEntry


def _first_result(jaxpr: Jaxpr) -> Jaxpr:
    """The part of the program that computes its first result."""
    needed, equations = {id(jaxpr.outvars[0])}, []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    names = jaxpr.debug_info._replace(result_paths=None)
    return jaxpr.replace(outvars=jaxpr.outvars[:1], eqns=equations[::-1], debug_info=names)


class _RowGraph(Graph):
    _skips_zeros = False

    def results(self, jaxpr: Jaxpr, shared: list[Any], tables: list[Array]) -> list[np.ndarray]:
        def row(table: Array, like: Any) -> np.ndarray:
            places = (Place(table, k) for k in range(like.size))
            found = (self._scalar((id(table), p.position), like.dtype, place=p) for p in places)
            return as_entries(found, like.shape)

        given, returned = ([v.aval for v in atoms] for atoms in (jaxpr.invars, jaxpr.outvars))
        _check(given + returned)
        rows = list(map(row, tables, given))
        # The value's operations enter the graph as they are, and the second pass finds them there.
        interpret(_first_result(jaxpr), shared, rows, self.apply)
        self._skips_zeros = True
        results = interpret(jaxpr, shared, rows, self.apply)
        return list(map(self._split, results, returned))

    def _operate(
        self, name: str, operation: Callable, settings: Hashable, dtype: np.dtype, *given: Scalar
    ) -> Scalar:
        if len(self._known) > 4 * MOST_SCALARS_IN_ROW:  # Many turn out to be unused.
            raise NotByEntry
        if not self._skips_zeros or self._key(name, settings, given) in self._known:
            return super()._operate(name, operation, settings, dtype, *given)
        # The unit vectors along which a derivative is taken make most of its terms trivial.
        for a, b in (given, given[::-1]) if name in ("add", "add_any", "mul") else ():
            if a.constant == 0:
                return a if name == "mul" else b
            if a.constant == 1 and name == "mul":
                return b
        if name in ("div", "neg") and given[0].constant == 0:
            return given[0]
        if name == "sub" and given[1].constant == 0:
            return given[0]
        return super()._operate(name, operation, settings, dtype, *given)

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            body = params[CALLS[name]]
            return interpret(body.jaxpr, body.consts, operands, self.apply)
        types: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
        _check(types)
        entries = list(map(self._split, operands, types))
        if name == "pad":
            return [_padded(entries[0], entries[1], params["padding_config"])]
        if name == "dot_general" and len({like.dtype for like in types}) == 1 and entries[0].size:
            return [self._dot(entries[0], entries[1], params["dimension_numbers"], types[-1])]
        if (results := self._by_entry(equation, entries, types[-1])) is None:
            raise NotByEntry
        return results

    def _dot(self, left: np.ndarray, right: np.ndarray, numbers: Any, result: Any) -> np.ndarray:
        def arranged(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            others = [k for k in range(array.ndim) if k not in (*summed, *batch)]
            sizes = [
                int(np.prod([array.shape[k] for k in axes])) for axes in (batch, others, summed)
            ]
            return array.transpose(*batch, *others, *summed).reshape(sizes)

        left, right = map(arranged, (left, right), *numbers)
        add, multiply = (
            functools.partial(self._operate, f.__name__, f, (), result.dtype)
            for f in (lax.add, lax.mul)
        )
        sums = (
            functools.reduce(add, map(multiply, u, v))
            for a, b in zip(left, right, strict=True)
            for u in a
            for v in b
        )
        return as_entries(sums, result.shape)


def _padded(array: np.ndarray, value: np.ndarray, config: Any) -> np.ndarray:
    if np.min(config, initial=0) < 0:
        raise NotByEntry
    spans = [
        max(size + (size - 1) * gap, 0)
        for size, (_, _, gap) in zip(array.shape, config, strict=True)
    ]
    pairs = list(zip(spans, config, strict=True))
    padded = np.full([low + span + high for span, (low, high, _) in pairs], value, object)
    padded[tuple(slice(low, low + span, gap + 1) for span, (low, _, gap) in pairs)] = array
    return padded
