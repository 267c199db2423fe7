"""Whether a traced function is piecewise in its unknowns, so that it may have kinks."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.scipy import linalg, special

_SWITCHING = frozenset(
    "abs argmax argmin ceil clamp cummax cummin floor ge gt le lt max min reduce_max reduce_min "
    "reduce_window_max reduce_window_min rem round sign sort top_k".split()
)
# These functions, of jaxlm's and of JAX's, switch between formulas that join smoothly.
_SMOOTH = {
    *dir(special),
    *dir(linalg),
    *"deviance logaddexp lstsq pinv sinc slogdet softplus".split(),
}
_OWN_FOLDERS = f"{Path(jax.__file__).parent}/", f"{Path(__file__).parents[1]}/"


def is_piecewise(jaxpr: Jaxpr, unknowns: Iterable[Any]) -> bool:
    """`unknowns` are among the inputs."""
    moving = set(unknowns)
    for equation in jaxpr.eqns:
        moves = [not isinstance(v, Literal) and v in moving for v in equation.invars]
        if not any(moves):
            continue
        moving.update(equation.outvars)
        if _switches(equation):
            return True
        is_call = equation.primitive.name == "jit"
        for body in jaxprs_in_params(equation.params):
            # In a loop, whatever moves can reach any input of the body.
            inputs = [v for k, v in enumerate(body.invars) if not is_call or moves[k]]
            if not _is_smooth(body) and is_piecewise(body, inputs):
                return True
    return False


def _is_smooth(body: Jaxpr) -> bool:
    """A function that is not recognised only costs a search for kinks that it does not have."""
    name = body.debug_info.func_name.lstrip("_").removesuffix("_impl").removesuffix("_real")
    return name in _SMOOTH and (body.debug_info.func_filename or "").startswith(_OWN_FOLDERS)


def _switches(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if not any(
        jnp.issubdtype(v.aval.dtype, jnp.floating)
        for v in equation.invars
        if hasattr(v.aval, "dtype")
    ):
        return False
    if name == "convert_element_type":
        return jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    return name in _SWITCHING
