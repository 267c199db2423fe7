"""Batched fits from diffusion MRI and from pharmacokinetics, written as those fields write them."""

from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg, special

from .fields import BoundedFits, simulated

_NOISE = 0.03
_HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48])


def _tensor_fits(
    count: int, dtype: type, positive: Callable, diagonal: list[float], mean: Callable = jnp.asarray
) -> BoundedFits:
    """`positive` makes a tensor of a symmetric matrix, and `mean` adds the bias of the noise."""
    rng = np.random.default_rng(3)
    g, b = rng.normal(size=(64, 3)), dtype(np.r_[np.zeros(4), np.tile([1, 2], 30)])
    g = dtype(g / np.linalg.norm(g, axis=1, keepdims=True))

    def residual(p: Array, y: Array) -> Array:
        xx, yy, zz, xy, xz, yz = p[1:]
        tensor = positive(jnp.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]))
        return (mean(p[0] * jnp.exp(-b * jnp.einsum("ni,ij,nj->n", g, tensor, g))) - y) / _NOISE

    axes = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    rates = rng.uniform([1, 0.3, 0.2], [1.8, 0.7, 0.5], (count, 3))
    decay = np.exp(-b * np.einsum("cnk,ck->cn", (g @ axes) ** 2, rates))
    clean, noise = rng.uniform(0.8, 1.2, (count, 1)) * decay, rng.normal(0, _NOISE, (2, count, 64))
    starts = np.tile(dtype([1, *diagonal, 0, 0, 0]), (count, 1))
    return BoundedFits(residual, starts, dtype(np.hypot(clean + noise[0], noise[1])))


def dti_expm(count: int, dtype: type = np.float64) -> BoundedFits:
    """A log-Euclidean diffusion tensor, by `expm`."""
    return _tensor_fits(count, dtype, linalg.expm, [-0.4] * 3)


def dti_eigh(count: int, dtype: type = np.float64) -> BoundedFits:
    """The same by `eigh`, which has no derivative at a tie."""

    def exponential(logarithm: Array) -> Array:
        values, vectors = jnp.linalg.eigh(logarithm)
        return (vectors * jnp.exp(values)) @ vectors.T

    return _tensor_fits(count, dtype, exponential, [-0.3, -0.4, -0.5])


def dti_rician(count: int, dtype: type = np.float64) -> BoundedFits:
    """A tensor by its Cholesky factor, fitted to the mean of Rice's distribution."""

    def mean(signal: Array) -> Array:
        k = signal**2 / (4 * _NOISE**2)
        laguerre = (1 + 2 * k) * special.i0e(k) + 2 * k * special.i1e(k)
        return _NOISE * (np.pi / 2) ** 0.5 * laguerre

    return _tensor_fits(count, dtype, lambda a: jnp.tril(a) @ jnp.tril(a).T, [0.8] * 3, mean)


def _dose_fits(count: int, dtype: type, model: Callable, nominal: list[float]) -> BoundedFits:
    """`model(dose, logarithms)` gives the concentrations."""

    def residual(p: Array, data: tuple[Array, Array]) -> Array:
        return (jnp.log(model(data[0], p)) - jnp.log(data[1])) / 0.05

    rng, starts = np.random.default_rng(9), np.tile(np.log(nominal), (count, 1))
    truth = starts + 0.25 * rng.normal(size=starts.shape)
    doses = rng.choice([100.0, 200.0, 400.0], count)
    clean = simulated(lambda row: model(row[0], row[1:]), np.c_[doses, truth], dtype)
    measured = clean * np.exp(0.05 * rng.normal(size=clean.shape))
    return BoundedFits(residual, dtype(starts), (dtype(doses), dtype(measured)))


def pk_expm(count: int, dtype: type = np.float64) -> BoundedFits:
    """Two compartments with oral absorption, by a matrix exponential at each of 14 times."""

    def model(dose: Array, p: Array) -> Array:
        ka, cl, v1, q, v2 = jnp.exp(p)
        rates = jnp.array([[-ka, 0, 0], [ka, -(cl + q) / v1, q / v2], [0, q / v1, -q / v2]])
        return jax.vmap(lambda t: linalg.expm(rates * t)[1, 0])(dtype(_HOURS)) * dose / v1

    return _dose_fits(count, dtype, model, [2, 4, 30, 6, 60])


def pk_diffrax(count: int, dtype: type = np.float64) -> BoundedFits:
    """Oral absorption and Michaelis-Menten elimination, by an adaptive solver."""

    def field(t: Array, y: Array, p: Array) -> Array:
        ka, most, half, volume = p
        return jnp.array([-ka * y[0], ka * y[0] - most * (y[1] / volume) / (half + y[1] / volume)])

    solve = partial(
        diffrax.diffeqsolve,
        *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, _HOURS[-1].item(), None),
        saveat=diffrax.SaveAt(ts=jnp.asarray(_HOURS, dtype)),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
        adjoint=diffrax.ForwardMode(),
        throw=False,
        max_steps=300,
    )

    def model(dose: Array, p: Array) -> Array:
        return solve(jnp.array([dose, 0]), jnp.exp(p)).ys[:, 1] / jnp.exp(p[3])

    return _dose_fits(count, dtype, model, [1.2, 12, 4, 30])
