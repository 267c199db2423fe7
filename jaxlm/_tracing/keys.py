"""Keys for the cache: two operations have equal keys only if they compute the same."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .interpret import evaluate
from .program import Program
from .walk import primitives

# From a jaxpr, and the order to which its custom rules are traced, to a program and its constants.
Convert = Callable[[Any, int | None], tuple[Program, list[Any]]]
# JAX hands out one jaxpr again for a function that is under `jit`, so its key is kept.
_jaxpr_keys: weakref.WeakKeyDictionary[Any, dict] = weakref.WeakKeyDictionary()


def parameters_key(equation: JaxprEqn, convert: Convert, order: int | None) -> Hashable:
    def key(value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return _jaxpr_key(value, convert, order)
        if isinstance(value, tuple | list):
            return type(value), *map(key, value)
        try:
            hash(value)
        except TypeError:
            return object()  # It might be changed in place, so it equals nothing.
        return type(value), value

    params = dict(equation.params)
    if equation.primitive.name == "reduce":  # Its jaxpr says all that the Python function does.
        params.pop("computation", None)
    if equation.primitive.name == "call_hi_primitive" and order is not None:
        if text := _lowered_with_derivative(equation):
            return text
    return tuple((name, key(value)) for name, value in params.items())


def _jaxpr_key(traced: Any, convert: Convert, order: int | None) -> Hashable:
    keys = _jaxpr_keys.setdefault(traced, {})
    if order not in keys:
        jaxpr = getattr(traced, "jaxpr", traced)
        is_closed = len(jaxpr.constvars) == len(getattr(traced, "consts", ()))
        if is_closed and "axis_index" not in primitives(jaxpr):
            program, constants = convert(traced, order)
            keys[order] = tuple(v.aval for v in jaxpr.invars), program, *map(_bytes, constants)
        else:
            keys[order] = object()  # Only the very same jaxpr is known to compute the same.
    return keys[order]


def _bytes(constant: Any) -> Hashable:
    if not isinstance(constant, np.ndarray):
        return object()
    return constant.dtype, constant.shape, constant.tobytes()


def _lowered_with_derivative(equation: JaxprEqn) -> str | None:
    """What an operation computes, for one that hides its functions, as `lax.custom_root` does."""
    types: list[Any] = [atom.aval for atom in equation.invars]

    def with_derivative(operands: list[Any], tangents: list[Any]) -> Any:
        return jax.jvp(functools.partial(evaluate, equation), operands, tangents)

    try:
        tangents = [like.to_tangent_aval() for like in types]
        text = jax.jit(with_derivative, keep_unused=True).lower(types, tangents).as_text()
    except Exception:  # It may have no derivative.
        return None
    # The text does not say which Python function a callback is.
    return None if "callback" in text else text
