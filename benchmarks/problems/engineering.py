"""Batched fits from mechanics, electronics and hydrology."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from .fields import BoundedFits, simulated


def _noisy_fits(count: int, dtype: type, model: Callable, nominal: list[float]) -> BoundedFits:
    """The truth is up to 20% from the start, and the noise is 0.5% of the largest value."""
    rng, starts = np.random.default_rng(10), np.tile(dtype(nominal), (count, 1))
    clean = simulated(model, starts * rng.uniform(0.8, 1.2, starts.shape), dtype)
    data = clean + 0.005 * abs(clean).max() * rng.normal(size=clean.shape)
    return BoundedFits(lambda p, y: model(p) - y, starts, dtype(data))


def modes(count: int, dtype: type = np.float64) -> BoundedFits:
    """The stiffnesses of five storeys, from a building's frequencies and squared mode shapes."""
    drifts = dtype(np.eye(5) - np.eye(5, k=-1))

    def model(stiffnesses: Array) -> Array:
        values, shapes = jnp.linalg.eigh(drifts.T @ jnp.diag(stiffnesses) @ drifts)
        return jnp.append(jnp.sqrt(values), shapes**2)

    return _noisy_fits(count, dtype, model, [1.4, 1.3, 1.2, 1, 0.8])


def ladder(count: int, dtype: type = np.float64) -> BoundedFits:
    """Three stages of a filter from its nodes' voltages, by nodal analysis at 40 frequencies."""
    omega, drops = dtype(np.geomspace(0.03, 10, 40)), dtype(np.eye(3) - np.eye(3, k=-1))

    def model(p: Array) -> Array:
        conductance = drops.T @ jnp.diag(jnp.append(1, p[:2])) @ drops
        admittance = conductance + 1j * omega[:, None, None] * jnp.diag(p[2:])
        voltages = jnp.linalg.solve(admittance, drops[0])
        return jnp.append(voltages.real, voltages.imag)

    return _noisy_fits(count, dtype, model, [0.7, 0.4, 1, 0.6, 1.5])


def catchment(count: int, dtype: type = np.float64) -> BoundedFits:
    """A river's flow over 72 hours from the rain, by Nash's unit hydrograph of gamma shape."""
    rain, edges = dtype([2, 7, 11, 4, 0, 1, 5, 3]), np.arange(66, dtype=dtype) + 0.5

    def model(p: Array) -> Array:
        share, reservoirs, hours, base = p
        response = jnp.diff(special.gammainc(reservoirs, edges / hours))
        return base + share * jnp.convolve(response, rain)

    return _noisy_fits(count, dtype, model, [0.6, 3, 5, 0.2])
