"""Difference operators on grids, for use as L."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


class Differences(eqx.Module):
    order: int = eqx.field(static=True)
    shape: int | tuple[int, ...] | None = eqx.field(static=True)

    def __call__(self, x: Any) -> Array:
        grids = jax.tree.leaves(eqx.filter(x, eqx.is_array))
        if self.shape is not None:
            try:
                grids = [grid.reshape(self.shape) for grid in grids]
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"The unknowns do not fill a grid of `shape` {self.shape}."
                ) from error
        parts = [jnp.diff(g, self.order, axis).ravel() for g in grids for axis in range(g.ndim)]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)


def _differences(order: int, shape: int | Sequence[int] | None) -> Differences:
    return Differences(order, tuple(shape) if isinstance(shape, Sequence) else shape)


def first_differences(shape: int | Sequence[int] | None = None) -> Callable[[Any], Array]:
    """x[i + 1] − x[i] along every axis of every array in `x`. Constants go unpenalised.

    Args:
        shape: The shape of the grid, if `x` is a flattened one.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> jaxlm.first_differences()(jnp.array([1, 4, 9])).tolist()
        [3, 5]
    """
    return _differences(1, shape)


def second_differences(shape: int | Sequence[int] | None = None) -> Callable[[Any], Array]:
    """x[i + 1] − 2x[i] + x[i − 1] along every axis. Linear trends go unpenalised.

    Args:
        shape: The shape of the grid, if `x` is a flattened one.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> jaxlm.second_differences()(jnp.array([1, 4, 9])).tolist()
        [2]
    """
    return _differences(2, shape)
