"""A demonstration: `python -m jaxlm`."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import CG, least_squares, least_squares_batch

_TIMES = np.linspace(0, 3, 32)


def _decay(p: Array, y: Any) -> Array:
    return p[0] * jnp.exp(-p[1] * _TIMES) - y


def _timed(solve: Callable[[], Any]) -> Any:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(solve())
        seconds.append(time.perf_counter() - start)
    print(f"  {seconds[1]:.2f} s ({seconds[0]:.1f} s the first time, with compilation)")
    return result


def _batch(rng: np.random.Generator, size: int = 100_000) -> None:
    truth = rng.uniform(0.5, 3, (size, 2))
    ys = truth[:, :1] * np.exp(-truth[:, 1:] * _TIMES) + 0.02 * rng.normal(size=(size, 32))
    print(f"A batch of {size:,} exponential fits")
    sol = _timed(lambda: least_squares_batch(_decay, np.ones(2), (ys,), in_axes=(None, 0)))
    x, success = jax.device_get((sol.x, sol.success))
    print(f"  {success.sum():,} succeeded; median error {np.median(abs(x - truth)):.3f}")


def _large(size: int = 500_000) -> None:
    def forward(x: Any, roll: Callable[[Any, int], Any] = jnp.roll) -> Any:
        return 3 * x + x**3 - roll(x, 1) - roll(x, -1)

    # NumPy makes the data, since JAX would compile each of these operations first.
    truth = np.sin(np.arange(size) / 50)
    problem = lambda x, y: forward(x) - y, np.zeros(size), (forward(truth, np.roll),)
    print(f"A matrix-free problem with {size:,} unknowns")
    sol = _timed(lambda: least_squares(*problem, linear_solver=CG()))
    print(f"  {sol.steps} steps; largest error {abs(np.asarray(sol.x) - truth).max():.1e}")


def _gradient(rng: np.random.Generator, h: float = 1e-5) -> None:
    def rate(y: np.ndarray) -> Array:
        return least_squares(_decay, np.ones(2), (y,)).x[1]

    y, nudge = 2 * np.exp(-_TIMES) + 0.2 * rng.normal(size=32), h * np.eye(32)[5]
    print("The derivative of a fitted rate in one datum")
    print(f"  by jax.grad:           {jax.grad(rate)(y)[5]:.8f}")
    print(f"  by finite differences: {(rate(y + nudge) - rate(y - nudge)) / (2 * h):.8f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    logging.basicConfig(stream=sys.stdout, format="  %(message)s")
    logging.getLogger("jaxlm").setLevel("INFO")
    logging.getLogger("jaxlm").addFilter(lambda record: record.getMessage().startswith("The solve"))
    print(f"jaxlm on {jax.default_backend()}, JAX {jax.__version__}, float64")
    _batch(np.random.default_rng(0))
    _large()
    _gradient(np.random.default_rng(1))
