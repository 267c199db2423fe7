"""Advice for users whose functions JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import jax


def call_traced(name: str, function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, where the user passed the function as the argument `name`."""
    advice = f"jaxlm traces `{name}`: use jax.numpy in it"
    try:
        return function(*inputs)
    except jax.errors.TracerArrayConversionError as error:
        # SciPy's users meet this first, and `str(error)` would not show a note.
        error.args = (f"{advice}, not numpy.\n{error.args[0]}",)
        raise
    except jax.errors.ConcretizationTypeError as error:
        error.add_note(f"{advice}, and jnp.where in place of `if`.")
        raise
