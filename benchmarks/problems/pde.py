"""Two problems on a grid, written as plain residuals over arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Plain(NamedTuple):
    residual: Callable[..., Any]
    start: Any
    args: tuple[Any, ...]


def _diffusion(u: Array, k: Array) -> Array:
    """h²∇·(k∇u), with k averaged on the faces and repeated past the edge, and u = 0 outside."""
    u, k = jnp.pad(u, 1), jnp.pad(k, 1, mode="edge")
    down = (k[1:, 1:-1] + k[:-1, 1:-1]) / 2 * jnp.diff(u[:, 1:-1], axis=0)
    across = (k[1:-1, 1:] + k[1:-1, :-1]) / 2 * jnp.diff(u[1:-1], axis=1)
    return jnp.diff(down, axis=0) + jnp.diff(across, axis=1)


def bratu(side: int = 200) -> Plain:
    """−Δu = 6 exp(u) on the unit square, times h²."""

    def residual(u: Array) -> Array:
        v = jnp.pad(u, 1)
        neighbours = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2]
        return 4 * u - neighbours - 6 * jnp.exp(u) / (side + 1) ** 2

    return Plain(residual, np.zeros((side, side)), ())


def conductivity(side: int = 80, seed: int = 0) -> Plain:
    """Recover log k and a source s from u at every fourth node, where ∇·(k∇u) + s = 0."""
    h = 1 / (side + 1)

    def residual(p: dict[str, Array], data: Array) -> Any:
        return (
            _diffusion(p["u"], jnp.exp(p["log_k"])) / h**2 + p["source"],
            (p["u"][::4, ::4] - data) / 0.001,
            [10 * jnp.diff(p["log_k"], axis=axis) for axis in (0, 1)],
            (p["source"] - 10) / 0.1,
        )

    x, zeros = h * np.arange(1, side + 1), np.zeros((side, side))
    k = np.exp(0.8 * np.outer(np.sin(2 * np.pi * x), np.sin(np.pi * x)))
    u = jax.scipy.sparse.linalg.cg(lambda u: -_diffusion(u, k), zeros + 10 * h**2, tol=1e-12)[0]
    data = np.asarray(u)[::4, ::4]
    data = data + 0.001 * np.random.default_rng(seed).normal(size=data.shape)
    return Plain(residual, {"u": zeros, "log_k": zeros, "source": 10.0}, (data,))
