"""Ill-posed inverse problems, each with noisy data and a known truth."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Inverse(NamedTuple):
    residual: Callable[[Array], Array]
    start: np.ndarray
    truth: np.ndarray
    noise: float  # the norm of the noise in the data

    def fits(self, _: Array, residual: Array) -> Array:
        """The discrepancy principle."""
        return jnp.linalg.norm(residual) <= 1.1 * self.noise

    def error(self, x: Array) -> float:
        return float(np.linalg.norm(x - self.truth) / np.linalg.norm(self.truth))


def _noisy(
    forward: Callable[[Array], Array], truth: np.ndarray, start: float, level: float, seed: int
) -> Inverse:
    clean = np.asarray(forward(jnp.asarray(truth)))
    noise = np.random.default_rng(seed).normal(size=clean.shape)
    size = float(level * np.linalg.norm(clean))
    data = clean + noise * size / np.linalg.norm(noise)
    return Inverse(lambda x: forward(x) - data, np.full(truth.shape, start), truth, size)


def coefficient(seed: int = 0) -> Inverse:
    """c in −u″ + cu = 1000, u(0) = u(1) = 0, from u at 64 points with 0.1% noise."""
    t = np.arange(1, 65) / 65
    laplacian = 65**2 * (2 * np.eye(64) - np.eye(64, k=1) - np.eye(64, k=-1))

    def forward(c: Array) -> Array:
        return jnp.linalg.solve(laplacian + jnp.diag(c), jnp.full(64, 1000.0))

    return _noisy(forward, 10 + 20 * t + 5 * np.sin(np.pi * t), 5.0, 1e-3, seed)


def conductivity(side: int = 64, seed: int = 0) -> Inverse:
    """k in u_t = div(k grad u) on an insulated plate, from two experiments with 0.5% noise.

    Each starts from a ripple and is seen once, after 20 explicit steps, at every fourth cell.
    """
    x, y = (np.mgrid[:side, :side] + 0.5) / side
    truth = 1 + 0.4 * x + 0.5 * np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.05)
    ripples = 100 * np.cos(np.pi * side / 8 * np.stack([x, y]))

    def forward(k: Array) -> Array:
        across, along = (k[1:] + k[:-1])[None] / 2, (k[:, 1:] + k[:, :-1])[None] / 2

        def step(_: int, u: Array) -> Array:
            down = jnp.pad(across * jnp.diff(u, axis=1), ((0, 0), (1, 1), (0, 0)))
            right = jnp.pad(along * jnp.diff(u, axis=2), ((0, 0), (0, 0), (1, 1)))
            return u + 0.1 * (jnp.diff(down, axis=1) + jnp.diff(right, axis=2))

        return lax.fori_loop(0, 20, step, jnp.asarray(ripples))[:, 1::4, 1::4]

    return _noisy(forward, truth, 1.0, 5e-3, seed)


def deconvolution(n: int = 2000, seed: int = 0) -> Inverse:
    """A saturating sensor behind a Gaussian blur, with a weak Tikhonov term."""
    t = np.arange(n) / n
    transfer = np.exp(-0.5 * (np.fft.rfftfreq(n, 1 / n) / 10) ** 2)
    truth = np.exp(-(((t - 0.3) / 0.03) ** 2)) + 0.7 * np.exp(-(((t - 0.6) / 0.08) ** 2))
    blurred = _noisy(
        lambda x: jnp.tanh(jnp.fft.irfft(transfer * jnp.fft.rfft(x), n)), truth, 0.0, 1e-3, seed
    )
    return blurred._replace(residual=lambda x: jnp.append(blurred.residual(x), 1e-3 * x))
