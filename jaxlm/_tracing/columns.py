"""Forward-mode Jacobians that skip what is known to be zero.

In a sum of peaks, each peak depends on three of the unknowns, yet `jacfwd` carries a derivative
of every peak in every unknown. Here a value carries a list of partial derivatives instead. Each is
an array of the value's shape, with a constant array that says in which unknown each entry is taken.
So one array holds the derivatives of all the peaks in their own heights.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .._util.arrays import Vector
from .elementwise_rules import values_and_slopes
from .interpret import (
    ELEMENTWISE,
    REARRANGING,
    evaluate,
    interpret,
    is_canonical,
    rearrange_on_host,
)
from .walk import equations

# An operation that sets any other parameter takes the ordinary path.
_UNDERSTOOD = frozenset(
    """axes axis broadcast_dimensions dimensions limit_indices modes new_dtype new_sizes
    permutation rounding_method shape sizes start_indices strides weak_type y""".split()
)
# Beyond these sizes the bookkeeping, which is done on the host, would slow the tracing.
_LARGEST_REARRANGED = 10_000
_MOST_PARTIALS = 128


class _Partial(NamedTuple):
    unknown: np.ndarray  # integers, with length one along each axis where they do not vary
    derivative: Array


class _Dual(NamedTuple):
    value: Array
    partials: list[_Partial]


class _Unsupported(Exception):
    pass


def sparse_columns(
    function: Callable[[Vector], list[Array]], x: Vector
) -> tuple[list[Array], list[list[Array]]] | None:
    """The results and, for each, its derivative in each unknown.

    None unless the function is made of slices, elementwise operations and sums.
    """
    program = jax.make_jaxpr(lambda x: function(x))(x)
    types = (v.aval for equation in equations(program.jaxpr) for v in equation.outvars)
    if program.effects or not all(map(is_canonical, types)):
        return None
    seed = _Dual(x, [_Partial(_compact(np.arange(x.size)), jnp.ones_like(x))])
    try:
        results = interpret(program.jaxpr, program.consts, [seed], _differentiate)
    except _Unsupported:
        return None
    duals = [r if isinstance(r, _Dual) else _Dual(jnp.asarray(r), []) for r in results]
    return [d.value for d in duals], [[_column(d, j) for j in range(x.size)] for d in duals]


def _column(dual: _Dual, j: int) -> Array:
    parts = [
        derivative if unknown.size == 1 else jnp.where(unknown == j, derivative, 0)
        for unknown, derivative in dual.partials
        if j in unknown
    ]
    return functools.reduce(jnp.add, parts) if parts else jnp.zeros_like(dual.value)


def _compact(unknown: np.ndarray) -> np.ndarray:
    for axis in range(unknown.ndim):
        first = unknown.take([0], axis)
        unknown = first if (unknown == first).all() else unknown
    return unknown


def _differentiate(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    values = [v.value if isinstance(v, _Dual) else v for v in operands]
    results, name = evaluate(equation, *values), equation.primitive.name
    partials = [v.partials if isinstance(v, _Dual) else [] for v in operands]
    if not any(partials):
        return results
    is_understood = all(
        value is None or key in _UNDERSTOOD for key, value in equation.params.items()
    )
    if name == "custom_jvp_call" and all(result.size for result in results):
        return _by_rule(equation, values, partials)
    if not (is_understood and all(result.size for result in results)):
        raise _Unsupported
    if name in ELEMENTWISE:
        found = [_elementwise(equation, values, partials, results[0])]
    elif name == "broadcast_in_dim":
        found = [[_broadcast(equation, partial, results[0]) for partial in partials[0]]]
    elif name == "reduce_sum":
        found = [[part for s in partials[0] for part in _sum(s, equation.params["axes"])]]
    elif name in REARRANGING and values[0].size <= _LARGEST_REARRANGED:
        found = list(map(list, zip(*(_rearrange(equation, s) for s in partials[0]), strict=True)))
    else:
        raise _Unsupported
    return list(map(_Dual, results, found))


def _by_rule(equation: JaxprEqn, values: list[Any], partials: list[list[_Partial]]) -> list[_Dual]:
    changes: list[list[_Partial]] = [[] for _ in equation.outvars]
    for position in (k for k, mine in enumerate(partials) if mine):
        if (found := values_and_slopes(equation, values, position)) is None:
            raise _Unsupported
        results, slopes = found
        for own, slope in zip(changes, slopes, strict=True):
            own += [_Partial(u, slope * d.astype(slope.dtype)) for u, d in partials[position]]
    return list(map(_Dual, results, changes))


def _elementwise(
    equation: JaxprEqn, values: list[Any], partials: list[list[_Partial]], result: Array
) -> list[_Partial]:
    if not jnp.issubdtype(result.dtype, jnp.inexact) or equation.primitive.name == "stop_gradient":
        return []
    groups: dict[Any, tuple[np.ndarray, dict[int, Array]]] = {}
    for position, mine in enumerate(partials):
        for unknown, derivative in mine:
            unknown = unknown.reshape(unknown.shape or (1,) * result.ndim)
            tangents = groups.setdefault((unknown.shape, unknown.tobytes()), (unknown, {}))[1]
            tangents[position] = (
                tangents[position] + derivative if position in tangents else derivative
            )

    def push(tangents: dict[int, Array]) -> Array:
        if equation.primitive.name == "div":
            # Division is slow, so all the partial derivatives share one reciprocal.
            change = tangents.get(0, 0) - result * tangents[1] if 1 in tangents else tangents[0]
            return jnp.broadcast_to(_times_reciprocal(change, values[1]), result.shape)

        def of_moving(moving: dict[int, Array]) -> Array:
            return evaluate(equation, *(moving.get(k, v) for k, v in enumerate(values)))[0]

        return jax.jvp(of_moving, ({k: values[k] for k in tangents},), (tangents,))[1]

    return [_Partial(unknown, push(tangents)) for unknown, tangents in groups.values()]


def _times_reciprocal(numerator: Array, divisor: Any) -> Array:
    """The reciprocal of a number near the dtype's largest underflows, and a quarter's does not."""
    divisor = jnp.asarray(divisor)
    scale = jnp.where(jnp.abs(divisor) > 1, jnp.full_like(divisor, 0.25), jnp.ones_like(divisor))
    return (numerator * scale) * jnp.reciprocal(divisor * scale)


def _broadcast(equation: JaxprEqn, partial: _Partial, result: Array) -> _Partial:
    kept = list(equation.params["broadcast_dimensions"])
    if kept != sorted(kept):  # This transposes too.
        raise _Unsupported
    new = [k for k in range(result.ndim) if k not in kept]
    return _Partial(
        np.expand_dims(partial.unknown, tuple(new)), *evaluate(equation, partial.derivative)
    )


def _sum(partial: _Partial, axes: tuple[int, ...]) -> list[_Partial]:
    """Terms in different unknowns cannot be added, so each stays a partial derivative."""
    if not axes:
        return [partial]
    (unknown, derivative), axis = partial, max(axes)
    if unknown.size > _MOST_PARTIALS:
        raise _Unsupported
    if unknown.shape[axis] == 1:
        parts = [_Partial(unknown.squeeze(axis), derivative.sum(axis))]
    else:
        parts = [
            _Partial(
                _compact(np.asarray(unknown.take(k, axis))),
                lax.index_in_dim(derivative, k, axis, False),
            )
            for k in range(unknown.shape[axis])
        ]
    return [last for part in parts for last in _sum(part, tuple(set(axes) - {axis}))]


def _rearrange(equation: JaxprEqn, partial: _Partial) -> list[_Partial]:
    derivatives = evaluate(equation, partial.derivative)
    if partial.unknown.size == 1:
        return [_Partial(partial.unknown.reshape((1,) * d.ndim), d) for d in derivatives]
    unknown = np.broadcast_to(partial.unknown, partial.derivative.shape)
    moved = rearrange_on_host(equation.primitive.name, equation.params, unknown)
    return [_Partial(_compact(u), d) for u, d in zip(moved, derivatives, strict=True)]
