"""The context of observations that are missing, which is often padded with NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._util.arrays import generic_vector, is_traced, select, without_gradient
from .layout import Layout


def without_padding(
    context: PyTree[Array] | None,
    observe: Callable[..., Any],
    background: PyTree[Array],
    present: Bool[Array, "times p"],
) -> PyTree[Array] | None:
    """The context with numbers for the NaNs that bear only on missing observations.

    Those observations are masked, but reverse mode would still multiply their NaNs by zero.
    """
    leaves = [a for a in jax.tree.leaves(context) if jnp.issubdtype(a.dtype, jnp.inexact)]
    if not is_traced(leaves) and not any(np.isnan(leaf).any() for leaf in leaves):
        return context
    patched = jax.tree.map(_patched, context)
    # A background of zeros could hide what the context does to a prediction.
    layout = Layout(background)
    state = layout.flatten(without_gradient(background))
    state = layout.unflatten(state + jnp.abs(generic_vector(state, 0)) / 1000)

    def predict(row: PyTree[Array]) -> Array:
        predicted = jax.tree.map(jnp.asarray, observe(state, row))
        return Layout(predicted).flatten(predicted)

    both = jax.tree.map(lambda *pair: jnp.stack(pair), *without_gradient((context, patched)))
    given, found = lax.map(lambda rows: lax.map(predict, rows), both)
    return select(jnp.all((given == found) | ~present, axis=1), patched, context)


def _patched(leaf: Array) -> Array:
    """Each NaN takes the first known value along the axis of times or, failing that, the next.

    So the stand-in is the same sensor's at another time, or else another sensor's.
    """
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf
    for axis in range(leaf.ndim):
        first = jnp.argmin(jnp.isnan(leaf), axis, keepdims=True)
        stand_in = lax.stop_gradient(jnp.take_along_axis(leaf, first, axis))
        leaf = jnp.where(jnp.isnan(leaf), stand_in, leaf)
    return jnp.where(jnp.isnan(leaf), 1, leaf)
