"""Batched inverse problems, written as their fields write them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg, special
from scipy.interpolate import CubicSpline

import jaxlm


class BoundedFits(NamedTuple):
    residual: Callable[[Array, Any], Array]
    starts: np.ndarray
    data: Any  # an array, or a tuple of them, with a row for each fit
    bounds: tuple[np.ndarray, np.ndarray] | None = None


def in_one_vector(fits: BoundedFits, x: Array, data: Any) -> Array:
    """The residual as the peers need it."""
    r = fits.residual(x, data)
    return jnp.append(r.real, r.imag) if jnp.iscomplexobj(r) else r.ravel()


def simulated(model: Callable[[Array], Array], truth: np.ndarray, dtype: type) -> np.ndarray:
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
    counts = rng.poisson(simulated(model, truth, dtype))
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
    counts = rng.poisson(simulated(model, truth, dtype))
    edge = counts[:, 0].mean(1)
    total = (excess := np.maximum(counts - edge[:, None, None], 0)).sum((1, 2))
    centre = [excess.sum(axis) @ np.arange(11) / total for axis in (1, 2)]
    starts = np.stack([*centre, np.full(count, 20.5), total, edge], 1)
    bounds = [[2, 2, 0, 1, 0.1], [8, 8, 39.9, np.inf, np.inf]]
    return _photon_fits(model, starts, counts, bounds, dtype)


def flim_fft(count: int, dtype: type = np.float64) -> BoundedFits:
    """Fluorescence lifetimes: two decays in 256 bins, convolved by FFT with a shifted response."""
    rng, t = np.random.default_rng(2), jnp.arange(256, dtype=dtype) * (12.5 / 256)
    response = jnp.exp(-0.5 * ((t - 1) / 0.12) ** 2)
    transfer = jnp.fft.rfft(response / response.sum())
    frequency = jnp.fft.rfftfreq(256, 12.5 / 256, dtype=dtype)

    def model(p: Array) -> Array:
        a1, tau1, a2, tau2, background, shift = p
        decay = a1 * jnp.exp(-t / tau1) + a2 * jnp.exp(-t / tau2)
        spectrum = jnp.fft.rfft(decay) * transfer * jnp.exp(-2j * jnp.pi * frequency * shift)
        return jnp.fft.irfft(spectrum, 256) + background

    truth = rng.uniform([100, 0.3, 50, 2, 1, -0.05], [400, 0.7, 200, 3.5, 5, 0.05], (count, 6))
    counts = rng.poisson(simulated(model, truth, dtype))
    starts = np.outer(counts.max(1), [0.7, 0, 0.4, 0, 0, 0]) + [0, 0.5, 0, 2.5, 2, 0]
    bounds = [[0, 0.05, 0, 0.05, 0, -0.5], [np.inf, 10, np.inf, 10, np.inf, 0.5]]
    return _photon_fits(model, starts, counts, bounds, dtype)


def eis(count: int, dtype: type = np.float64) -> BoundedFits:
    """Impedance spectroscopy: two arcs and a Warburg element in SI units, at 60 frequencies."""
    rng, omega = np.random.default_rng(4), jnp.asarray(2 * np.pi * np.logspace(-2, 5, 60), dtype)

    def model(p: Array) -> Array:
        first, second = (1 / (1 / r + q * (1j * omega) ** n) for r, q, n in (p[1:4], p[4:7]))
        return p[0] + first + second + p[7] * (1 - 1j) / jnp.sqrt(omega)

    low, high = [5, 20, 5e-6, 0.75, 50, 5e-4, 0.7, 5], [15, 60, 3e-5, 0.95, 200, 3e-3, 0.95, 20]
    z = simulated(model, rng.uniform(low, high, (count, 8)), dtype)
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

    nominal, clean = dtype(_NOMINAL_LAYERS), simulated(model, xrr_layers(count), dtype)
    data = dtype(clean * np.exp(0.03 * rng.normal(size=clean.shape)))
    return BoundedFits(residual, np.tile(nominal, (count, 1)), data, (0.3 * nominal, 2 * nominal))


def voigt(count: int, dtype: type = np.float64) -> BoundedFits:
    """A Raman map: 12 Voigt peaks on a line, with 50 unknowns and 600 channels."""
    rng, x = np.random.default_rng(6), jnp.linspace(0, 600, 600, dtype=dtype)

    def model(p: Array) -> Array:
        area, centre, sigma, gamma = p[2:].reshape(4, 12, 1)
        z = (x - centre + 1j * gamma) / (sigma * 2**0.5)
        profile = special.wofz(z).real / (sigma * (2 * np.pi) ** 0.5)
        return p[0] + p[1] * x / 600 + jnp.sum(area * profile, 0)

    sizes, centres = [2, 12, 12, 12, 12], 25 + 50 * np.arange(12) + rng.uniform(-12, 12, 12)
    nominal = np.r_[1, 0.5, np.full(12, 100), centres, np.full(12, 3), np.full(12, 2.5)]
    truth = nominal + np.repeat([0.3, 50, 2, 1, 1], sizes) * rng.uniform(-1, 1, (count, 50))
    data = dtype(simulated(model, truth, dtype) + 0.1 * rng.normal(size=(count, 600)))
    bounds = dtype(np.repeat([-np.inf, 0, 0, 0.1, 0], sizes)), np.full(50, np.inf, dtype)
    starts = np.tile(dtype(nominal), (count, 1))
    return BoundedFits(lambda p, y: (model(p) - y) / 0.1, starts, data, bounds)


def saxs(count: int, dtype: type = np.float64) -> BoundedFits:
    """Small-angle scattering from long cylinders, over a lognormal of 21 radii."""
    rng, q = np.random.default_rng(7), jnp.asarray(np.geomspace(0.01, 0.3, 100), dtype)
    nodes = jnp.linspace(-3, 3, 21, dtype=dtype)

    def model(p: Array) -> Array:
        scale, radius, width, background = p
        radii = radius * jnp.exp(width * nodes)
        weight, phase = jnp.exp(-0.5 * nodes**2) * radii**4, q[:, None] * radii
        form = (2 * special.jn(1, phase) / phase) ** 2
        return scale / q * (form @ weight) / weight.sum() + background

    clean = simulated(
        model, rng.uniform([0.5, 30, 0.08, 0.005], [2, 45, 0.2, 0.02], (count, 4)), dtype
    )
    data = dtype(clean * (1 + 0.02 * rng.normal(size=clean.shape))), dtype(0.02 * clean)
    bounds = dtype([0, 5, 0.01, 0]), dtype([np.inf, 200, 0.5, np.inf])
    starts = np.tile(dtype([1, 37, 0.15, 0.01]), (count, 1))
    return BoundedFits(lambda p, data: (model(p) - data[0]) / data[1], starts, data, bounds)


def retrieval(count: int, dtype: type = np.float64) -> BoundedFits:
    """Optimal estimation of 35 temperatures and an emissivity, with a prior for each pixel."""
    rng, z = np.random.default_rng(8), np.linspace(0, 34, 35, dtype=dtype)
    wavenumber = jnp.linspace(650, 760, 60, dtype=dtype)[:, None]
    absorption = jnp.asarray(np.geomspace(60, 0.3, 60), dtype)[:, None]

    def model(x: Array) -> Array:
        planck = 1.191e-5 * wavenumber**3 / jnp.expm1(1.4388 * wavenumber / x[:-1])
        depth = absorption * jnp.exp(-z / 7) / 7 * (34 / 35) * (250 / x[:-1]) ** 0.7
        above = jnp.cumsum(depth[:, ::-1], axis=1)[:, ::-1]
        weights = jnp.exp(-(above - depth)) - jnp.exp(-above)
        return jnp.sum(planck * weights, 1) + x[-1] * planck[:, 0] * jnp.exp(-above[:, 0])

    def prior_root(length: Array) -> Array:
        temperatures = 25 * jnp.exp(-jnp.abs(z[:, None] - z) / length)
        return jnp.linalg.cholesky(linalg.block_diag(temperatures, dtype([[4e-4]])))

    def residual(x: Array, data: tuple[Array, ...]) -> Array:
        radiances, mean, length = data
        whitened = linalg.solve_triangular(prior_root(length), x - mean, lower=True)
        return jnp.concatenate([(model(x) - radiances) / 0.2, whitened])

    profiles = np.maximum(288 - 6.5 * z, 217) + rng.normal(0, 3, (count, 1))
    mean, lengths = dtype(np.c_[profiles, np.full(count, 0.95)]), dtype(rng.uniform(2, 5, count))
    truth = mean + (simulated(prior_root, lengths, dtype) @ rng.normal(size=(count, 36, 1)))[..., 0]
    radiances = dtype(simulated(model, truth, dtype) + 0.2 * rng.normal(size=(count, 60)))
    return BoundedFits(residual, mean, (radiances, mean, lengths))
