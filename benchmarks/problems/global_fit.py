"""Decays with a height and an offset each, and one rate and one stretch for all."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlm

TIMES = np.linspace(0.05, 3, 32)
SHARED, NOISE = np.array([1.3, 0.9]), 0.05


def curve(own: Any, shared: Any, y: Any) -> Any:
    return own[0] * jnp.exp(-((shared[0] * TIMES) ** shared[1])) + own[1] - y


def data(curves: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    heights, offsets = rng.uniform(1, 3, (curves, 1)), rng.uniform(0, 1, (curves, 1))
    exact = heights * np.exp(-((SHARED[0] * TIMES) ** SHARED[1])) + offsets
    return exact + NOISE * rng.normal(size=exact.shape)


def problem(ys: Any) -> tuple[jaxlm.SparseProblem, dict[str, np.ndarray]]:
    """The problem and its start."""
    on = [("own", np.arange(len(ys))), ("shared", np.zeros(len(ys), int))]
    start = {"own": np.ones((len(ys), 2)), "shared": np.ones((1, 2))}
    return jaxlm.SparseProblem([jaxlm.Term(curve, on, (ys,))]), start
