"""`vmap` over the rows of tables, with a row in each SIMD lane where the lane compiler allows.

XLA would make dozens of passes over the tables, and recompute in each what they share.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .compiled_lanes import in_one_lane, with_plain_derivative
from .dispatcher import LanePolicy

# An observation's unknowns and residuals are unrolled, up to this many.
_LANES = LanePolicy(longest_unrolled=24)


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
        return in_one_lane("A sparse term", of_row, inputs, _LANES)

    inputs = [*map(jnp.asarray, traced.consts), *jax.tree.leaves(tables)]
    axes = [[None] * count + [0] * (len(inputs) - count)]
    fast, plain = (jax.vmap(f, axes) for f in (in_lane, of_row))
    results = plain(inputs) if jaxpr.effects else with_plain_derivative(fast, plain, inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
