"""`jax.jvp` for a derivative rule that has to work under `grad` of `vmap`.

There JAX first batches the rule's tangent computation, and then transposes it. That order fails if
the function holds either of two operations:

- A `custom_vjp` function, whose tangent JAX cannot batch.
- A `cond`. JAX batches it with a `stop_gradient` on its operands, which cannot be transposed.

So the tangent of such a function becomes one primitive, which remembers the function. Its batching
rule applies `vmap` to the function itself, and its transpose is `jax.vjp` of the result. In effect,
the derivative is taken after the batching, and that order works.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .._tracing.abstract import is_inexact
from .._tracing.context import full_precision
from .._tracing.traced import Traced
from .._tracing.walk import primitives

_FRAGILE = {"cond", "custom_vjp_call"}


def late_jvp(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp(function, (primal,), (tangent,))`, where every leaf of `primal` is inexact."""
    traced = Traced(function, primal)
    if traced.jaxpr.effects or _FRAGILE.isdisjoint(primitives(traced.jaxpr)):
        return jax.jvp(traced, (primal,), (tangent,))

    def inexact_results(*operands: Any) -> list[Any]:
        results = jax.core.eval_jaxpr(traced.jaxpr, [], *operands)
        return list(filter(is_inexact, map(jnp.asarray, results)))

    operands = [*traced.captured, *jax.tree.leaves(primal)]
    changes = iter(_bind(inexact_results, operands, jax.tree.leaves(tangent)))
    value = traced(primal)
    return value, jax.tree.map(
        lambda a: next(changes) if is_inexact(a) else zero_from_primal(a), value
    )


def in_some(
    function: Callable[[list[Any]], Any], inputs: Sequence[Any], places: Iterable[int]
) -> tuple[Callable[[dict[int, Any]], Any], dict[int, Any]]:
    """The function of only the inputs in these places, and those inputs by place."""

    def of_some(some: dict[int, Any]) -> Any:
        return function([some.get(k, value) for k, value in enumerate(inputs)])

    return of_some, {k: inputs[k] for k in places}


def _bind(function: Callable[..., Any], operands: list[Any], tangents: list[Any]) -> list[Any]:
    """The tangents are those of the last operands. `function` closes over no traced value."""
    count = len(operands)

    def derivative(*given: Any) -> list[Any]:
        of_moving, moving = _in_last(function, given[:count], len(given) - count)
        return jax.jvp(of_moving, moving, given[count:])[1]

    jaxpr = jax.make_jaxpr(derivative)(*operands, *tangents)
    return _late.bind(*operands, *tangents, function=function, jaxpr=jaxpr, count=count)


def _in_last(function: Callable[..., Any], operands: Sequence[Any], count: int) -> tuple[Any, Any]:
    """The function of so many of its last operands, and those."""
    fixed = len(operands) - count
    return functools.partial(function, *operands[:fixed]), tuple(operands[fixed:])


def _evaluate(*given: Any, jaxpr: Any, **_: Any) -> list[Any]:
    return list(map(jnp.asarray, jaxpr_as_fun(jaxpr)(*given)))


@full_precision()
def _differentiate(given: Sequence[Any], changes: Sequence[Any], jaxpr: Any, **_: Any) -> Any:
    moving = {k: change for k, change in enumerate(changes) if not isinstance(change, ad.Zero)}
    of_moving, values = in_some(lambda inputs: _evaluate(*inputs, jaxpr=jaxpr), given, moving)
    return jax.jvp(of_moving, (values,), (moving,))


@full_precision()
def _transpose(cotangents: list[Any], *given: Any, function: Any, count: int, **_: Any) -> Any:
    # A result that nothing uses stays out, since its slope may be infinite.
    used = {k: c for k, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}

    def used_results(*operands: Any) -> dict[int, Any]:
        return {k: result for k, result in enumerate(function(*operands)) if k in used}

    of_moving, moving = _in_last(used_results, given[:count], len(given) - count)
    pairs = zip(jax.vjp(of_moving, *moving)[1](used), given[count:], strict=True)
    return [None] * count + [c if ad.is_undefined_primal(t) else None for c, t in pairs]


@full_precision()
def _batch(given: Sequence[Any], axes: Sequence[Any], function: Any, jaxpr: Any, count: int) -> Any:
    size = next(a.shape[axis] for a, axis in zip(given, axes, strict=True) if axis is not None)
    if all(axis is None for axis in axes[:count]):  # Many directions share one point.
        results = jax.vmap(functools.partial(_evaluate, jaxpr=jaxpr), tuple(axes))(*given)
        return results, [0] * len(results)

    # An operand and its tangent must have the same shape, so both get the axis if either has it.
    pairs = len(given) - count
    has_axis = [axis is not None for axis in axes]
    for k in range(count - pairs, count):
        has_axis[k] = has_axis[k + pairs] = has_axis[k] or has_axis[k + pairs]
    given = [
        batching.bdim_at_front(a, axis, size) if is_mapped else a
        for a, axis, is_mapped in zip(given, axes, has_axis, strict=True)
    ]
    mapped = jax.vmap(function, tuple(0 if is_mapped else None for is_mapped in has_axis[:count]))
    results = _bind(mapped, given[:count], given[count:])
    return results, [0] * len(results)


# It takes the operands and then the tangents. `jaxpr` is the derivative of `function`.
_late = Primitive("late_jvp")
_late.multiple_results = True
_late.def_impl(_evaluate)
# JAX calls this if the jaxpr holds an operation that it defines by others, as `expm` does.
_late.to_lojax = _evaluate  # type: ignore[method-assign]
_late.def_abstract_eval(lambda *_, jaxpr, **__: jaxpr.out_avals)
mlir.register_lowering(_late, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_late] = _differentiate
ad.primitive_transposes[_late] = _transpose
batching.primitive_batchers[_late] = _batch
