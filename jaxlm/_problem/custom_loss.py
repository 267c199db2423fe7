"""A robust loss that the user writes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike

from .._tracing.cache import compiled
from .._tracing.context import is_transformed
from .._tracing.record import record
from .._util.arrays import Flag, Scalar, Tree, epsilon
from .._util.checks import check_type
from .losses import Loss


class CustomLoss(Loss):
    """A loss of your own: a residual r costs ½ scale² (ρ(z) − ρ(0)), where z = (r / scale)².

    Args:
        rho: A JAX function of one number z ≥ 0, which must not decrease, and must have a finite
            slope at zero. It may be a module, or close over traced values, and the fit is
            differentiable in those.
        scale: The size of residual at which z is one.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda mean: mean - jnp.array([1, 2, 3, 100])
        >>> geman_mcclure = jaxlm.CustomLoss(lambda z: z / (1 + z), scale=3)
        >>> round(float(jaxlm.least_squares(residual, 2.0, loss=geman_mcclure).x), 1)
        2.0
    """

    rho: Callable[[Array], Any]

    def __init__(self, rho: Callable[[Array], Any], scale: ArrayLike = 1.0) -> None:
        check_type("rho", rho, Callable, "a function of z = (r / scale)²")
        super().__init__(scale)
        self.rho = rho

    def _rho(self, z: Array) -> Array:
        values = jax.vmap(self._of_number)(z.ravel()).reshape(z.shape)
        return jnp.where(self._starts_well(z.dtype), values, jnp.nan)

    def _starts_well(self, dtype: DTypeLike) -> Flag:
        """An infinite slope at zero would pin any residual that is zero, and pass for a minimum."""
        zs = float(jnp.finfo(dtype).eps) ** 2 * jnp.array([1, 100], dtype)
        near, far = jax.jvp(jax.vmap(self.rho), (zs,), (jnp.ones_like(zs),))[1]
        return (near >= 0) & (near <= 1.1 * far)

    def _of_number(self, z: Scalar) -> Scalar:
        eps = epsilon(z)

        def rho(z: Scalar) -> Scalar:
            # A root or a power of z has no derivative at zero itself.
            return jnp.asarray(self.rho(z + eps**2), z.dtype)

        offset = rho(jnp.zeros_like(z))
        value = rho(z) - offset
        # A formula such as √(1 + z) − 1 loses a small z to rounding, but its slope does not. So the
        # midpoint rule gives the value wherever the two agree to within that rounding.
        slope = jax.jvp(rho, (z / 2,), (jnp.ones_like(z),))[1]
        error = lax.stop_gradient(slope * z - value)
        is_rounding = jnp.abs(error) <= 16 * eps * (jnp.abs(slope) + jnp.abs(offset))
        return value + jnp.where(is_rounding, error, 0)


def with_recorded_losses(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree, with a recording for the ρ of each `CustomLoss` in it."""

    def recorded(node: Any) -> Any:
        if not isinstance(node, CustomLoss):
            return node
        rho = record(lambda z: jnp.asarray(node.rho(z)), jax.ShapeDtypeStruct((), dtype))
        if rho.shapes.shape:
            raise ValueError(f"`rho` must map a number to a number, not to {rho.shapes.shape}.")
        loss = CustomLoss(rho, node.scale)
        # Under a transformation the answer is traced, and a bad loss makes the cost NaN instead.
        is_valid = is_transformed() or compiled(CustomLoss._starts_well, loss, np.dtype(dtype))
        if not is_valid:
            raise ValueError(
                "`rho` must rise from z = 0 with a finite slope. For the absolute value, use "
                "`SoftL1` with a small scale."
            )
        return loss

    return jax.tree.map(recorded, tree, is_leaf=lambda node: isinstance(node, CustomLoss))
