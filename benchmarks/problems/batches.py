"""Batches of small fits, in three shapes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Fits(NamedTuple):
    residual: Callable[[Array, Array], Array]
    starts: np.ndarray
    data: np.ndarray


def spots(size: int, dtype: type = np.float64, hard: float = 0.0, seed: int = 0) -> Fits:
    """Gaussian spots on 9 × 9 pixels with Poisson noise. A fraction `hard` hold noise alone."""
    rng = np.random.default_rng(seed)
    x, y = np.mgrid[:9, :9].reshape(2, -1).astype(dtype)

    def model(p: Array, exp: Callable[[Array], Array] = jnp.exp) -> Array:
        return p[0] * exp(-((x - p[1]) ** 2 + (y - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]

    truth = rng.uniform([100, 3, 3, 1, 5], [1000, 5, 5, 1.8, 30], (size, 5))
    truth[rng.random(size) < hard, 0] = 0
    data = rng.poisson(model(truth.T[..., None], np.exp)).astype(dtype)
    starts = np.tile(np.array([0, 4, 4, 1.4, 0], dtype), (size, 1))
    starts[:, 0], starts[:, 4] = np.ptp(data, axis=1), data.min(axis=1)
    return Fits(lambda p, data: model(p) - data, starts, data)


def decays(size: int, dtype: type = np.float64, seed: int = 0) -> Fits:
    """Two exponentials at 16 times, whose step counts vary widely."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 4, 16).astype(dtype)

    def model(p: Array, exp: Callable[[Array], Array] = jnp.exp) -> Array:
        return p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t)

    truth = rng.uniform([0.5, 2, 0.5, 0.2], [2, 6, 2, 0.8], (size, 4))
    data = model(truth.T[..., None], np.exp) + 0.01 * rng.normal(size=(size, 16))
    starts = np.tile(np.array([1, 3, 1, 0.3], dtype), (size, 1))
    return Fits(lambda p, data: model(p) - data, starts, data.astype(dtype))


def far_starts(solutions: np.ndarray, seed: int = 1) -> np.ndarray:
    """For the decays: amplitudes of zero, and rates up to ten times off."""
    factors = 10 ** np.random.default_rng(seed).uniform(-1, 1, solutions.shape)
    return solutions * factors * np.array([0, 1, 0, 1])


def spectra(size: int, dtype: type = np.float64, seed: int = 0) -> Fits:
    """Six Gaussian peaks (18 parameters) on 500 points."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 1, 500).astype(dtype)

    def model(p: Array, exp: Callable[[Array], Array] = jnp.exp) -> Array:
        height, centre, width = p.reshape(6, 3).T
        return (
            height[:, None] * exp(-0.5 * ((t[None] - centre[:, None]) / width[:, None]) ** 2)
        ).sum(0)

    start = np.stack([np.ones(6), np.linspace(0.12, 0.88, 6), np.full(6, 0.03)], axis=1).ravel()
    truth = start + np.tile([0.5, 0.015, 0.01], 6) * rng.uniform(-1, 1, (size, 18))
    data = np.stack([model(p, np.exp) for p in truth]) + 0.02 * rng.normal(size=(size, 500))
    return Fits(
        lambda p, data: model(p) - data, np.tile(start, (size, 1)).astype(dtype), data.astype(dtype)
    )
