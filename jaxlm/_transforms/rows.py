"""`vmap` over the rows of tables, with a row in each SIMD lane where the lane compiler allows.

XLA would make dozens of passes over the tables, and recompute in each what they share.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .compiled_lanes import Lanes, Loop, in_lanes

# An observation's unknowns and residuals are written out, up to this many.
_LANES = Lanes(width=1, longest_unrolled=24)


def map_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap(function)`, which is also how it is differentiated."""
    return partial(_mapped, function)


def _mapped(function: Callable[..., Any], *tables: Any) -> Any:
    rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tables)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*rows)
    jaxpr, count = traced.jaxpr, len(traced.consts)

    def of_row(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])

    def in_lane(inputs: list[Array]) -> list[Array]:
        name, loop = "A sparse term", Loop.once(of_row)
        return in_lanes(name, loop, of_row, lambda batch: batch.map_all(of_row), inputs, _LANES)

    inputs = [*map(jax.numpy.asarray, traced.consts), *jax.tree.leaves(tables)]
    axes = [[None] * count + [0] * (len(inputs) - count)]
    plain = jax.vmap(of_row, axes)

    def derivative(primals: Any, tangents: Any) -> Any:
        (inputs,), (changes,) = primals, tangents
        moving = {k: t for k, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

        def of_moving(given: dict[int, Array]) -> list[Array]:
            return plain([given.get(k, value) for k, value in enumerate(inputs)])

        return jax.jvp(of_moving, ({k: inputs[k] for k in moving},), (moving,))

    run = jax.custom_jvp(jax.vmap(in_lane, axes))
    run.defjvp(derivative, symbolic_zeros=True)
    results = (plain if jaxpr.effects else run)(inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
