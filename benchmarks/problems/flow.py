"""Two-dimensional Navier-Stokes flow on a periodic square, seen by moving sensors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates

from jaxlm.assimilation import Analysis, FourDVar

VISCOSITY, _DT, _NOISE = 0.01, 0.02, 0.2
_STEPS, _SENSORS = (0, 2, 3, 2, 3), 200


class Flow:
    """The state is the vorticity on a grid."""

    def __init__(self, side: int) -> None:
        self.side = side
        self._ky, self._kx = np.meshgrid(np.arange(side // 2 + 1), np.fft.fftfreq(side, 1 / side))
        self._k2 = self._kx**2 + self._ky**2
        rng = np.random.default_rng(0)
        self.background = 3 * self.smooth(rng.normal(size=(side, side)))
        self.truth = self.background + self.smooth(rng.normal(size=(side, side)))
        times = np.cumsum(_STEPS)
        first, velocity = rng.random((_SENSORS, 2)), 0.02 * rng.normal(size=(_SENSORS, 2))
        self.positions = (first + times[:, None, None] * velocity) % 1
        later = lax.scan(lambda w, _: (self.step(w, VISCOSITY),) * 2, self.truth, length=times[-1])
        states = jnp.concatenate([self.truth[None], later[1]])[times]
        seen = jax.vmap(self.observe)(states, self.positions)
        self.observations = seen + _NOISE * rng.normal(size=seen.shape)

    def smooth(self, v: Any) -> Array:
        """The square root of a covariance with unit variance."""
        spectrum = (1 + self._k2 / 16) ** -2.0 * (self._k2 > 0)
        spectrum *= self.side / np.sqrt(2 * np.sum(spectrum**2))
        return jnp.fft.irfft2(spectrum * jnp.fft.rfft2(v))

    def step(self, vorticity: Array, viscosity: Any) -> Array:
        """The midpoint rule for advection, and exact diffusion."""
        kx, ky, k2 = 1j * self._kx, 1j * self._ky, self._k2

        def advection(w: Array) -> Array:
            stream = w / np.maximum(k2, 1)
            u, v, wx, wy = map(jnp.fft.irfft2, (ky * stream, -kx * stream, kx * w, ky * w))
            return -jnp.fft.rfft2(u * wx + v * wy) * (k2 < (self.side / 3) ** 2)

        decay, w = jnp.exp(-viscosity * k2 * _DT / 2), jnp.fft.rfft2(vorticity)
        middle = decay * (w + _DT / 2 * advection(w))
        return jnp.fft.irfft2(decay * (decay * w + _DT * advection(middle)))

    def observe(self, vorticity: Array, positions: Array) -> Array:
        return map_coordinates(vorticity, list(self.side * positions.T), order=1, mode="wrap")

    def assimilate(self, viscosity: Any = VISCOSITY, **options: Any) -> Analysis:
        def model(vorticity: Array) -> Array:
            return self.step(vorticity, viscosity)

        layer = FourDVar(model, self.observe, self.smooth, _NOISE**2, None, _STEPS, **options)
        return layer(self.background, self.observations, context=self.positions)
