"""Callbacks that keep 64 bits when x64 is on only within `with jax.enable_x64(True)`.

That setting belongs to the calling thread. XLA may run a callback on another, where JAX would round
its arguments and results to 32 bits. So they cross as pairs of 32-bit words, which nothing rounds.
"""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .custom_rules import refusing_derivatives
from .x64 import WIDE_DTYPES

CALLBACKS = ("pure_callback", "io_callback")
# JAX would take the derivative of the words to be zero.
_without_derivative = refusing_derivatives(
    ValueError, "A callback has no derivative. Give it one with `jax.custom_jvp`."
)


def is_x64_local() -> bool:
    """Whether x64 is on in this thread, and off in a new one."""
    if not jax.enable_x64.value:
        return False
    with ThreadPoolExecutor(1) as pool:
        return not pool.submit(lambda: jax.enable_x64.value).result()


@dataclasses.dataclass(frozen=True)
class WideCallback:
    """`jax.pure_callback` or `io_callback` of a function from arrays to a sequence of arrays."""

    function: Callable[..., Sequence[Any]]
    result_types: tuple[Any, ...]
    is_pure: bool = True
    options: tuple[tuple[str, Any], ...] = ()  # further keywords for JAX's function

    @classmethod
    def of(cls, equation: JaxprEqn) -> "WideCallback":
        """In place of one of `CALLBACKS` that the user's function holds."""
        params, is_pure = equation.params, equation.primitive.name == "pure_callback"
        types = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in params["result_avals"])
        names = params.keys() & {"sharding", "vmap_method", "ordered"}
        return cls(params["callback"], types, is_pure, tuple((k, params[k]) for k in sorted(names)))

    def __call__(self, operands: list[Any]) -> list[Array]:
        operands = [_without_derivative(jnp.asarray(operand)) for operand in operands]
        dtypes = [operand.dtype for operand in operands]

        def on_host(*words: Any) -> list[np.ndarray]:
            with jax.enable_x64(True):
                # `jnp.asarray` would run a program, which may queue behind the one that called.
                given = jax.device_put(list(map(_host_value, words, dtypes)))
                pairs = zip(self.function(*given), self.result_types, strict=True)
                return [_host_words(np.asarray(result), like.dtype) for result, like in pairs]

        types = jax.eval_shape(lambda results: list(map(_words, results)), self.result_types)
        call: Callable = jax.pure_callback if self.is_pure else io_callback
        found = call(on_host, types, *map(_words, operands), **dict(self.options))
        return [_value(*pair) for pair in zip(found, self.result_types, strict=True)]


def _words(value: Array) -> Array:
    if value.dtype not in WIDE_DTYPES:
        return value
    if jnp.iscomplexobj(value):
        return jnp.concatenate([_words(value.real), _words(value.imag)], axis=-1)
    return lax.bitcast_convert_type(value, np.uint32)


def _value(words: Array, like: Any) -> Array:
    if like.dtype not in WIDE_DTYPES:
        return words
    if like.dtype.kind == "c":
        parts = (lax.bitcast_convert_type(part, np.float64) for part in jnp.split(words, 2, -1))
        return lax.complex(*parts)
    return lax.bitcast_convert_type(words, like.dtype)


def _host_words(value: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype not in WIDE_DTYPES:
        return value
    return np.ascontiguousarray(value[..., None], dtype).view(np.uint32)


def _host_value(words: Any, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype in WIDE_DTYPES else words
