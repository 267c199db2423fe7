"""Robust losses, in SciPy's convention: a residual r costs ½ scale² ρ((r / scale)²)."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._util.arrays import Scalar, divide, inner, is_traced, sqrt
from .._util.checks import check_range


class Loss(eqx.Module):
    scale: ArrayLike

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        check_range("scale", scale)
        if np.ndim(scale):
            raise ValueError(f"A loss's `scale` must be a scalar, not of shape {np.shape(scale)}.")
        # An array, so that a new scale needs no new compilation.
        self.scale = scale if is_traced(scale) else np.float64(scale)  # type: ignore[arg-type]

    @abc.abstractmethod
    def _rho(self, z: Array) -> Array: ...


class Huber(Loss):
    """Quadratic up to `scale` and linear beyond: ρ(z) = z if z ≤ 1, else 2√z − 1.

    Args:
        scale: The size of a residual r at which z = (r / scale)² is one. It may be traced.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda mean: mean - jnp.array([1, 2, 3, 100])
        >>> round(float(jaxlm.least_squares(residual, 2.0, loss=jaxlm.Huber(1)).x), 1)
        2.5
    """

    def _rho(self, z: Array) -> Array:
        return jnp.where(z > 1, 2 * jnp.sqrt(jnp.where(z > 1, z, 1)) - 1, z)


class SoftL1(Loss):
    """A smooth Huber loss: ρ(z) = 2(√(1 + z) − 1).

    Args:
        scale: The size of a residual r at which z = (r / scale)² is one. It may be traced.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda mean: mean - jnp.array([1, 2, 3, 100])
        >>> round(float(jaxlm.least_squares(residual, 2.0, loss=jaxlm.SoftL1(1)).x), 1)
        2.6
    """

    def _rho(self, z: Array) -> Array:
        return 2 * jnp.expm1(jnp.log1p(z) / 2)  # no cancellation at small z


class Cauchy(Loss):
    """Logarithmic beyond `scale`: ρ(z) = ln(1 + z).

    Args:
        scale: The size of a residual r at which z = (r / scale)² is one. It may be traced.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda mean: mean - jnp.array([1, 2, 3, 100])
        >>> round(float(jaxlm.least_squares(residual, 2.0, loss=jaxlm.Cauchy(1)).x), 1)
        2.0
    """

    def _rho(self, z: Array) -> Array:
        return jnp.log1p(z)


class Arctan(Loss):
    """Bounded: ρ(z) = arctan z.

    Args:
        scale: The size of a residual r at which z = (r / scale)² is one. It may be traced.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda mean: mean - jnp.array([1, 2, 3, 100])
        >>> round(float(jaxlm.least_squares(residual, 2.0, loss=jaxlm.Arctan(1)).x), 1)
        2.0
    """

    def _rho(self, z: Array) -> Array:
        return jnp.arctan(z)


class Tukey(Loss):
    """The biweight, which ignores residuals beyond `scale`: ρ(z) = (1 − (1 − min(z, 1))³) / 3.

    Args:
        scale: The size of a residual r at which z = (r / scale)² is one. It may be traced.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda mean: mean - jnp.array([1, 2, 3, 100])
        >>> round(float(jaxlm.least_squares(residual, 2.0, loss=jaxlm.Tukey(5)).x), 1)
        2.0
    """

    def _rho(self, z: Array) -> Array:
        z = jnp.where(z > 1, 1, z)
        return z * (1 - z + z**2 / 3)


class OnNorm(Loss):
    """Another loss, applied to the norm of each row of a table and not to each entry."""

    loss: Loss

    def __init__(self, loss: Loss) -> None:
        self.scale, self.loss = loss.scale, loss

    def _rho(self, z: Array) -> Array:
        return self.loss._rho(z)


class OnLastLeaf(eqx.Module):
    """For `least_squares(loss=...)`: a loss on the residual's last leaf, and none on the others."""

    loss: Loss | None


_BY_NAME = {"huber": Huber, "soft_l1": SoftL1, "cauchy": Cauchy, "arctan": Arctan, "tukey": Tukey}


def as_loss(loss: Any, scale: ArrayLike = 1.0) -> Loss | None:
    if loss is None or isinstance(loss, Loss):
        return loss
    if not isinstance(loss, str) or loss not in ("linear", *_BY_NAME):
        raise ValueError(
            f"`loss` must be a loss such as jaxlm.Huber(scale) or jaxlm.CustomLoss(rho), or one of "
            f"{['linear', *_BY_NAME]}, not {loss!r}"
        )
    return None if loss == "linear" else _BY_NAME[loss](scale)  # type: ignore[abstract]


def _squares(residual: Array, loss: Loss) -> Array:
    """The arguments z of ρ."""
    z = (residual / jnp.asarray(loss.scale, residual.dtype)) ** 2
    return jnp.sum(z, axis=-1, keepdims=True) if isinstance(loss, OnNorm) else z


def cost_of(residual: Array, loss: Loss | None) -> Scalar:
    if loss is None:
        return inner(residual, residual) / 2
    scale = jnp.asarray(loss.scale, residual.dtype)
    return scale**2 * jnp.sum(loss._rho(_squares(residual, loss))) / 2


def row_costs(residual: Array, loss: Loss | None) -> Array:
    """The terms of `cost_of`. A loss on the norm gives a last axis of one."""
    if loss is None:
        return residual**2 / 2
    return jnp.asarray(loss.scale, residual.dtype) ** 2 * loss._rho(_squares(residual, loss)) / 2


def _slope(residual: Array, loss: Loss) -> Array:
    z = _squares(residual, loss)
    return jax.jvp(loss._rho, (z,), (jnp.ones_like(z),))[1]


def influence(residual: Array, loss: Loss | None) -> Array:
    """The derivative of the cost in each residual."""
    return residual if loss is None else _slope(residual, loss) * residual


def reweigh(
    residual: Array, loss: Loss | None, curvature_floor: Scalar
) -> tuple[Array | None, Array]:
    """Row weights w and a residual r̃ such that ½‖r̃ + wJs‖² models the robust cost.

    The loss's own curvature converges fast, but is zero or negative for outliers. That of
    iterative reweighting, ρ′, is safe but slow. So w² is the first, kept above
    `curvature_floor` times the second.
    """
    if loss is None:
        return None, residual
    if isinstance(loss, OnNorm):  # Its own curvature is no weight on rows, since it mixes them.
        weight = jnp.broadcast_to(sqrt(jnp.maximum(_slope(residual, loss), 0)), residual.shape)
        return weight, weight * residual
    pull, curvature = jax.jvp(lambda r: influence(r, loss), (residual,), (jnp.ones_like(residual),))
    weight = sqrt(jnp.maximum(curvature, curvature_floor * jnp.maximum(_slope(residual, loss), 0)))
    return weight, divide(pull, weight, 0 * residual)
