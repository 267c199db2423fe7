"""Raising the damping until a matrix is positive definite."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._util.arrays import Flag, Scalar, count

_Result = TypeVar("_Result", bound=tuple)
_MOST_ATTEMPTS = 8


def until_definite(
    attempt: Callable[[Scalar], _Result], damping: Scalar, least_raised: Any, growth: float
) -> _Result:
    """`attempt(damping)`, repeated with more damping while the first part of its result is NaN.

    That is how every solver reports a matrix that is not positive definite.
    """
    traced, shapes = jax.make_jaxpr(attempt, return_shape=True)(damping)

    def has_failed(state: Any) -> Flag:
        number, _, result = state
        return (number < _MOST_ATTEMPTS) & jnp.any(jnp.isnan(result[0]))

    def retry(state: Any) -> Any:
        number, damping, _ = state
        result = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, damping)
        return number + 1, jnp.maximum(growth * damping, least_raised), result

    first, *others = jax.tree.leaves(shapes)
    blank = [jnp.full(first.shape, jnp.nan, first.dtype), *map(jnp.zeros_like, others)]
    result = lax.while_loop(has_failed, retry, (count(0), damping, blank))[2]
    return jax.tree.unflatten(jax.tree.structure(shapes), result)
