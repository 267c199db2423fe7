"""Lorenz's 1996 model, with every second variable observed at every second step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

ERROR = 0.5
TIMES = 6


def step(x: Array, forcing: Array | float = 8.0, dt: float = 0.025) -> Array:
    def rate(x: Array) -> Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing

    k1 = rate(x)
    k2 = rate(x + dt / 2 * k1)
    k3 = rate(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + dt * k3))


def observe(x: Array) -> Array:
    return x[::2]


def run(x: Array, times: int) -> Array:
    """The state at each observation time."""
    return lax.scan(lambda x, _: (step(step(x)),) * 2, x, length=times)[1]


def residual(x: Array, background: Array, observations: Array) -> tuple[Array, Array]:
    return (x - background) / ERROR, (jax.vmap(observe)(run(x, TIMES)) - observations) / ERROR


class Experiment(NamedTuple):
    truth: Array  # at the start of each window
    background: Array  # for the first window
    observations: Array  # (windows, TIMES, n / 2)


def experiment(n: int, windows: int = 1, seed: int = 0) -> Experiment:
    rng = np.random.default_rng(seed)
    start = lax.fori_loop(0, 400, lambda _, x: step(x), jnp.asarray(8 + rng.normal(size=n)))
    states = run(start, windows * TIMES).reshape(windows, TIMES, n)
    observations = states[..., ::2] + ERROR * rng.normal(size=(windows, TIMES, n // 2))
    truth = jnp.concatenate([start[None], states[:-1, -1]])
    return Experiment(truth, start + ERROR * rng.normal(size=n), observations)
