"""`vmap` over the rows of tables, as one loop of straight code where the CPU compiler allows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._backend import has_scalar_blocks
from .._tracing.rows import NotByEntry, over_rows
from .._util.arrays import is_traced
from .target import on_one_cpu


def map_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap(function)`, which is also how it is differentiated and batched.

    The function returns an array of values, and then their derivatives.
    """
    return partial(_mapped, function)


def _mapped(function: Callable[..., Any], *tables: Any) -> Any:
    leaves = jax.tree.leaves(tables)
    if not (has_scalar_blocks() and len(leaves[0])):
        return jax.vmap(function)(*tables)
    rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tables)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*rows)
    like = [jax.ShapeDtypeStruct((len(leaves[0]), *a.shape), a.dtype) for a in traced.out_avals]
    jaxpr, known = traced.jaxpr, [None if is_traced(c) else c for c in traced.consts]

    def apart(inputs: list[Array]) -> tuple[list[Any], list[Array]]:
        source = iter(inputs)
        return [next(source) if c is None else c for c in known], list(source)

    def plain(inputs: list[Array]) -> list[Array]:
        shared, tables = apart(inputs)
        return jax.vmap(partial(jax.core.eval_jaxpr, jaxpr, shared))(*tables)

    def straight(inputs: list[Array]) -> list[Array]:
        try:
            return over_rows(jaxpr, *apart(lax.optimization_barrier(inputs)))
        except NotByEntry:
            return plain(inputs)

    @custom_vmap
    def alone(inputs: list[Array]) -> list[Array]:
        return on_one_cpu(straight, plain, inputs, like)

    @alone.def_vmap
    def batched(_: int, has_axis: list[Any], inputs: list[Array]) -> Any:
        axes = [0 if mapped else None for mapped in has_axis[0]]
        return jax.vmap(plain, [axes])(inputs), [True] * len(like)

    def derivative(primals: Any, tangents: Any) -> Any:
        (inputs,), (changes,) = primals, tangents
        moving = {k: t for k, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

        def of_moving(given: dict[int, Array]) -> list[Array]:
            return plain([given.get(k, value) for k, value in enumerate(inputs)])

        return jax.jvp(of_moving, ({k: inputs[k] for k in moving},), (moving,))

    run = jax.custom_jvp(lambda inputs: alone(inputs))
    run.defjvp(derivative, symbolic_zeros=True)
    results = (plain if jaxpr.effects else run)([*filter(is_traced, traced.consts), *leaves])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
