"""A loss that is given as in SciPy: a NumPy function of z that returns ρ, ρ′ and ρ″."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._problem.losses import Loss


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """Calls the function while the solve runs, so a cached program never holds an old value."""

    function: Callable[[np.ndarray], Any]
    dtype: np.dtype

    def __call__(self, bits: Any) -> np.ndarray:
        z = np.array(bits).view(self.dtype)[..., 0]
        table = np.array(self.function(z.ravel()), self.dtype)
        if table.shape != (3, z.size):
            raise ValueError(f"A callable `loss` must return shape (3, m), not {table.shape}.")
        return table.T.reshape(*z.shape, 3, 1).copy().view(np.uint16)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(function: Callable, order: int, z: Array) -> Array:
    # The callback's thread may have x64 off, so the numbers travel as their bits.
    bits = lax.bitcast_convert_type(z, jnp.uint16)
    like = jax.ShapeDtypeStruct((*z.shape, 3, bits.shape[-1]), jnp.uint16)
    table = jax.pure_callback(_OnHost(function, z.dtype), like, bits, vmap_method="expand_dims")
    return lax.bitcast_convert_type(table, z.dtype)[..., order]


@_derivative.defjvp
def _derivative_jvp(function: Callable, order: int, z: tuple[Array], dz: tuple[Array]) -> Any:
    if order == 2:
        raise TypeError("A callable `loss` has only two derivatives. Use a loss of jaxlm's.")
    return _derivative(function, order, z[0]), _derivative(function, order + 1, z[0]) * dz[0]


class CallableLoss(Loss):
    function: Callable[[np.ndarray], Any] = eqx.field(static=True)

    def __init__(self, function: Callable[[np.ndarray], Any], scale: ArrayLike) -> None:
        super().__init__(scale)
        self.function = function

    def _rho(self, z: Array) -> Array:
        return _derivative(self.function, 0, z)
