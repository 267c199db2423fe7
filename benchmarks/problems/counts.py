"""A Gaussian spot on 7 × 7 pixels, as a camera that counts photons sees one molecule."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlm

_PIXELS = np.arange(7) - 3


def expected(p: Any, library: Any = jnp) -> Any:
    """The parameters are the photons, the position, the width and the background in a pixel."""
    photons, x, y, width, background = p
    pixels = _PIXELS.astype(p.dtype)
    across, down = (library.exp(-((pixels - c) ** 2) / (2 * width**2)) for c in (x, y))
    return photons / (2 * np.pi * width**2) * down[:, None] * across[None] + background


def residual(p: Any, counts: Any) -> Any:
    return jaxlm.poisson_residual(expected(p), counts)


def images(
    size: int, dtype: Any, width: float = 1.1, background: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true parameters, the starts and the counts, with 200 photons in each spot."""
    rng = np.random.default_rng(0)
    truth = np.tile([200, 0, 0, width, background], (size, 1))
    truth[:, 1:3] = rng.uniform(-0.5, 0.5, (size, 2))
    counts = rng.poisson([expected(p, np) for p in truth])
    starts = np.tile([0, 0, 0, 1.3, 0.5], (size, 1))
    starts[:, 0] = counts.sum((1, 2))
    return truth, starts.astype(dtype), counts.astype(dtype)
