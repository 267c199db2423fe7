"""The arguments of one window, as arrays of one precision whose shapes agree."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._tracing.advice import call_traced
from .._util.data import as_data, checked_numbers
from .layout import as_arrays, check_rows, in_precision, is_one_array, row_of, shapes, stacked
from .window import Steps, observed_steps, with_row


class Inputs(NamedTuple):
    state: PyTree[Array]
    data: PyTree[Array]
    forcing: PyTree[Array] | None
    context: PyTree[Array] | None


def checked_inputs(
    model: Callable[..., Any],
    observe: Callable[..., Any],
    steps_between: Steps,
    given: Inputs,
    covariances: Any,
) -> Inputs:
    state = as_arrays("background", given.state)
    data = as_arrays("observations", given.data, missing=jnp.nan)
    forcing = _rows("forcing", given.forcing)
    context = _rows("context", jax.tree.map(_padded, given.context))
    leaves = jax.tree.leaves((state, data, eqx.filter(covariances, eqx.is_inexact_array)))
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.finfo(jnp.result_type(*leaves)).dtype
    state = _checked_state(model, in_precision(state, dtype), forcing)

    seen = _result_type(observe, "observe", state, context, "context")
    data = stacked(data) if is_one_array(seen) else data
    times = {len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    if len(times) != 1 or 0 in times or shapes(row_of(data)) != shapes(seen):
        raise ValueError(
            f"`observations` has shape {shapes(data)}, but needs one row for each time, of the "
            f"shape that `observe` returns, {shapes(seen)}."
            + ("" if context is None else f" It was given one row of `context`, {shapes(context)}.")
        )
    observed = observed_steps(steps_between, times.pop())
    check_rows("forcing", forcing, int(observed[-1]), "one for each model step")
    check_rows("context", context, len(observed), "one for each time in `observations`")
    # Real data for a complex prediction say that its imaginary part is zero.
    data = jax.tree.map(lambda a, like: a + 0j if jnp.iscomplexobj(like) else a, data, seen)
    return Inputs(state=state, data=in_precision(data, dtype), forcing=forcing, context=context)


def _rows(name: str, tree: Any) -> Any:
    """Integers stay as they are, since they may be indices."""
    return jax.tree.map(jnp.asarray, checked_numbers(f"`{name}`", as_data(tree)))


def _padded(leaf: Any) -> Any:
    """A mask becomes NaN. An index cannot be NaN, so it keeps the value under its mask."""
    if not isinstance(leaf, np.ma.MaskedArray):
        return leaf
    return leaf.filled(np.nan) if leaf.dtype.kind in "fc" else leaf.data


def _result_type(fn: Callable[..., Any], name: str, state: Any, rows: Any, keyword: str) -> Any:
    try:
        return jax.eval_shape(
            functools.partial(call_traced, name, with_row, fn), state, row_of(rows)
        )
    except jax.errors.JAXTypeError:
        raise  # The function was reached, so the number of its arguments is right.
    except TypeError as error:
        error.add_note(f"`{name}` is given a second argument exactly when `{keyword}` is passed.")
        raise


def _checked_state(model: Callable[..., Any], state: PyTree[Array], forcing: Any) -> PyTree[Array]:
    """A list or tuple is the rows of one array, unless the model returns one like it."""

    def advanced(state: PyTree[Array]) -> Any:
        return _result_type(model, "model", state, forcing, "forcing")

    if (whole := stacked(state)) is not state:
        try:
            state = whole if is_one_array(advanced(whole)) else state
        except (TypeError, ValueError, AttributeError, IndexError):
            pass  # The model needs the list or tuple.
    after = advanced(state)
    if shapes(after) != shapes(state):
        raise ValueError(
            f"`model` returns shape {shapes(after)}, but `background` has {shapes(state)}."
        )
    for new, old in zip(jax.tree.leaves(after), jax.tree.leaves(state), strict=True):
        if jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
            raise TypeError(
                f"`model` returns {new.dtype} where `background` is {old.dtype}. Make the "
                "background complex, or return the real part."
            )
    return state
