"""Batched inverse problems, written as their fields write them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from scipy.interpolate import CubicSpline

import jaxlm


class BoundedFits(NamedTuple):
    residual: Callable[[Array, Array], Array]
    starts: np.ndarray
    data: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None


def _simulated(model: Callable[[Array], Array], truth: np.ndarray, dtype: type) -> np.ndarray:
    return np.asarray(jax.jit(jax.vmap(model))(truth.astype(dtype)))


def _photon_fits(model: Any, starts: Any, counts: Any, bounds: Any, dtype: type) -> BoundedFits:
    def residual(p: Array, counts: Array) -> Array:
        return jaxlm.poisson_residual(model(p), counts)

    return BoundedFits(residual, dtype(starts), dtype(counts), tuple(dtype(bounds)))


def psf_erf(count: int, dtype: type = np.float64) -> BoundedFits:
    """Localisation microscopy: a Gaussian integrated over each of 9 × 9 pixels."""
    rng, pixels = np.random.default_rng(0), np.arange(9, dtype=dtype)

    def model(p: Array) -> Array:
        x, y, photons, background, sigma = p

        def integral(centre: Array) -> Array:
            offset, width = pixels - centre, 2**0.5 * sigma
            return 0.5 * (special.erf((offset + 0.5) / width) - special.erf((offset - 0.5) / width))

        return photons * jnp.outer(integral(y), integral(x)) + background

    truth = rng.uniform([3, 3, 200, 1, 1], [5, 5, 3000, 20, 1.6], (count, 5))
    counts = rng.poisson(_simulated(model, truth, dtype))
    starts = np.tile([4, 4, 0, 0, 1.3], (count, 1))
    starts[:, 3] = np.maximum(counts[:, [0, -1]].mean((1, 2)), 0.5)
    starts[:, 2] = np.maximum(counts.sum((1, 2)) - 81 * starts[:, 3], 50)
    return _photon_fits(
        model, starts, counts, [[0, 0, 1, 0, 0.5], [8, 8, np.inf, np.inf, 4]], dtype
    )


def psf_spline(count: int, dtype: type = np.float64) -> BoundedFits:
    """The same in three dimensions, from a tricubic table as in Li et al. (2018)."""
    rng, grid, depths = np.random.default_rng(1), np.arange(21) - 10.0, np.linspace(-1, 1, 41)
    sx, sy = (1.2 * np.sqrt(1 + ((depths + d) / 0.6) ** 2)[:, None, None] for d in (-0.4, 0.4))
    c = np.exp(-0.5 * (grid / sx) ** 2 - 0.5 * (grid[:, None] / sy) ** 2) / (2 * np.pi * sx * sy)
    for _ in range(3):  # Each axis gains one for its coefficients.
        c = np.moveaxis(CubicSpline(np.arange(len(c)), c).c[::-1], (0, 1), (-1, 2))
    table, pixels = jnp.asarray(c.reshape(40, 20, 20, 64), dtype), jnp.arange(11)

    def model(p: Array) -> Array:
        x, y, z, photons, background = p
        cell = jnp.floor(corner := jnp.stack([z, 10 - y, 10 - x]))
        powers, (iz, iy, ix) = (corner - cell)[:, None] ** jnp.arange(4), cell.astype(int)
        rows, columns = jnp.clip(iy + pixels, 0, 19), jnp.clip(ix + pixels, 0, 19)
        coefficients = table[jnp.clip(iz, 0, 39), rows[:, None], columns[None, :]]
        return photons * (coefficients @ jnp.einsum("i,j,k->ijk", *powers).ravel()) + background

    truth = rng.uniform([4, 4, 10, 1000, 5], [6, 6, 30, 5000, 20], (count, 5))
    counts = rng.poisson(_simulated(model, truth, dtype))
    edge = counts[:, 0].mean(1)
    total = (excess := np.maximum(counts - edge[:, None, None], 0)).sum((1, 2))
    centre = [excess.sum(axis) @ np.arange(11) / total for axis in (1, 2)]
    starts = np.stack([*centre, np.full(count, 20.5), total, edge], 1)
    bounds = [[2, 2, 0, 1, 0.1], [8, 8, 39.9, np.inf, np.inf]]
    return _photon_fits(model, starts, counts, bounds, dtype)


def eis(count: int, dtype: type = np.float64) -> BoundedFits:
    """Impedance spectroscopy: two arcs and a Warburg element in SI units, at 60 frequencies."""
    rng, omega = np.random.default_rng(4), jnp.asarray(2 * np.pi * np.logspace(-2, 5, 60), dtype)

    def model(p: Array) -> Array:
        first, second = (1 / (1 / r + q * (1j * omega) ** n) for r, q, n in (p[1:4], p[4:7]))
        return p[0] + first + second + p[7] * (1 - 1j) / jnp.sqrt(omega)

    low, high = [5, 20, 5e-6, 0.75, 50, 5e-4, 0.7, 5], [15, 60, 3e-5, 0.95, 200, 3e-3, 0.95, 20]
    z = _simulated(model, rng.uniform(low, high, (count, 8)), dtype)
    noise = 0.005 * abs(z) * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape))
    starts = np.tile(dtype([10, 30, 1e-5, 0.8, 100, 1e-3, 0.8, 10]), (count, 1))
    bounds = np.zeros(8, dtype), dtype(np.where(np.isin(np.arange(8), [3, 6]), 1, np.inf))
    data = (z + noise).astype(z.dtype)
    return BoundedFits(lambda p, z: (model(p) - z) / jnp.abs(z), starts, data, bounds)


_NOMINAL_LAYERS = np.array([40, 120, 25, 30, 60, 12, 4, 5, 4, 3.0])


def xrr_layers(count: int) -> np.ndarray:
    """The true thicknesses, densities and roughnesses behind the data of `xrr`."""
    return _NOMINAL_LAYERS * np.random.default_rng(5).uniform(0.95, 1.05, (count, 10))


def xrr(count: int, dtype: type = np.float64) -> BoundedFits:
    """X-ray reflectivity of three rough layers, by Parratt's recursion."""
    rng, q = np.random.default_rng(6), jnp.linspace(0.01, 0.35, 150, dtype=dtype)

    def interface(ratio: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        above, below, thickness, roughness = inputs
        r = (above - below) / (above + below) * jnp.exp(-2 * above * below * roughness**2)
        phase = jnp.exp(2j * below * thickness)
        return (r + ratio * phase) / (1 + r * ratio * phase), None

    def model(p: Array) -> Array:
        density = jnp.concatenate([dtype([0]), p[3:6], dtype([20.1])]) * 1e-6 * (1 - 0.02j)
        kz = jnp.sqrt((q / 2) ** 2 - 4 * jnp.pi * density[:, None])
        layers = kz[:-1], kz[1:], jnp.append(p[:3], 0), p[6:]
        ratio, _ = jax.lax.scan(interface, jnp.zeros_like(kz[0]), layers, reverse=True)
        return jnp.abs(ratio) ** 2 + 1e-9

    def residual(p: Array, reflectivity: Array) -> Array:
        return (jnp.log(model(p)) - jnp.log(reflectivity)) / 0.03

    nominal, clean = dtype(_NOMINAL_LAYERS), _simulated(model, xrr_layers(count), dtype)
    data = dtype(clean * np.exp(0.03 * rng.normal(size=clean.shape)))
    return BoundedFits(residual, np.tile(nominal, (count, 1)), data, (0.3 * nominal, 2 * nominal))


MODELS = {model.__name__: model for model in (psf_erf, psf_spline, eis, xrr)}
