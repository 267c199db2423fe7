"""Box bounds."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._util.arrays import Mask, Vector, epsilon


class Box(eqx.Module):
    lower: Vector
    upper: Vector

    def project(self, x: Vector) -> Vector:
        # Unlike clip, this gives a point on a bound one derivative and not the mean of two.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def touches(self, x: Vector) -> Mask:
        return (x <= self.lower) | (x >= self.upper)

    def holds(self, x: Vector, gradient: Vector) -> tuple[Mask, Mask]:
        """Which unknowns the lower bound holds back, and which the upper."""
        at_lower, at_upper = x <= self.lower, x >= self.upper
        lower = at_lower & ((gradient > 0) | (at_upper & ~(gradient < 0)))
        return lower, at_upper & (gradient < 0)

    def inside(self, x: Vector, start: Vector) -> Vector:
        """x, moved off its bounds by a rounding error.

        Jacobians are taken here, because models such as √x have an infinite slope on the bound.
        """
        eps = epsilon(x)
        size = jnp.abs(x) + eps * jnp.where(start == 0, 1, jnp.abs(start))
        gap = jnp.minimum(eps * size, (self.upper - self.lower) / 2)
        shift = jnp.where(x <= self.lower, gap, jnp.where(x >= self.upper, -gap, 0))
        return x + lax.stop_gradient(shift)
