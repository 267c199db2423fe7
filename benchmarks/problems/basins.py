"""Models with several minima, from starts that a user might well give."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from . import fields


class Basins(NamedTuple):
    fits: fields.BoundedFits
    truth: np.ndarray

    def reached(self, costs: np.ndarray) -> np.ndarray:
        """Which fits are as good as the true parameters."""
        at_truth = jax.vmap(self.fits.residual)(self.truth, self.fits.data)
        return np.asarray(costs) <= np.sum(np.square(at_truth), axis=1) / 2

    def costs_by_scipy(self) -> np.ndarray:
        """Those of `trf`, with exact Jacobians and its default options."""
        fits = self.fits
        value, jacobian = jax.jit(fits.residual), jax.jit(jax.jacfwd(fits.residual))

        def cost(start: np.ndarray, data: np.ndarray) -> float:
            return scipy.optimize.least_squares(
                lambda x: np.array(value(x, data)),
                start,
                lambda x: np.array(jacobian(x, data)),
                bounds=fits.bounds or (-np.inf, np.inf),
            ).cost

        return np.array(list(map(cost, fits.starts, fits.data)))


def _noisy(
    model: Callable[[Array], Array], truth: np.ndarray, starts: np.ndarray, rng: np.random.Generator
) -> Basins:
    clean = np.asarray(jax.vmap(model)(truth))
    data = clean + 0.05 * rng.normal(size=clean.shape)
    return Basins(fields.BoundedFits(lambda p, y: model(p) - y, starts, data), truth)


def reflectivity(count: int) -> Basins:
    return Basins(fields.xrr(count), fields.xrr_layers(count))


def sinusoids(count: int) -> Basins:
    """Two waves, whose frequencies start up to 15% off and whose phases start at zero."""
    rng, t = np.random.default_rng(1), np.linspace(0, 10, 100)
    truth = rng.uniform([0.5, 1, -1, 0.5, 2.5, -1], [2, 2, 1, 2, 4, 1], (count, 6))
    starts = np.tile([1.0, 0, 0], (count, 2))
    starts[:, 1::3] = truth[:, 1::3] * rng.uniform(0.85, 1.15, (count, 2))
    return _noisy(lambda p: p[::3] @ jnp.sin(p[1::3, None] * t + p[2::3, None]), truth, starts, rng)


def peaks(count: int) -> Basins:
    """Three Gaussian peaks, of which every parameter starts up to 25% off."""
    rng, t = np.random.default_rng(2), np.linspace(0, 10, 100)
    nominal = np.array([1, 3, 0.5, 1.5, 5, 0.6, 0.8, 7, 0.5])
    truth = nominal * rng.uniform(0.9, 1.1, (count, 9))

    def model(p: Array) -> Array:
        return p[::3] @ jnp.exp(-0.5 * ((t - p[1::3, None]) / p[2::3, None]) ** 2)

    return _noisy(model, truth, truth * rng.uniform(0.75, 1.25, (count, 9)), rng)


MODELS = {model.__name__: model for model in (reflectivity, sinusoids, peaks)}
