"""Lorenz-96 as the assimilation literature cycles it, after Bocquet and Sakov.

All 40 variables are observed every four steps with unit variance. A window spans `lag` such
intervals, slides by one, and assimilates only its newest observation.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.assimilation import Ensemble, FourDVar

from . import lorenz96

SIZE, INTERVAL, SPIN_UP = 40, 4, 50
model = partial(lorenz96.step, dt=0.05)


def advance(x: Array, steps: int) -> Array:
    return lax.fori_loop(0, steps, lambda _, x: model(x), x)


class Twin(NamedTuple):
    members: Array  # at the start of the first window
    truth: Array  # at the end of each window
    observations: Array


def twin(cycles: int, lag: int, members: int, seed: int = 0) -> Twin:
    rng = np.random.default_rng(seed)
    start = advance(jnp.asarray(8 + rng.normal(size=SIZE)), 1000)
    states = lax.scan(lambda x, _: (advance(x, INTERVAL),) * 2, start, length=cycles + lag - 1)[1]
    truth = states[lag - 1 :]
    first = start + 0.1 * rng.normal(size=(members, SIZE))
    return Twin(members=first, truth=truth, observations=truth + rng.normal(size=truth.shape))


def score(estimates: Array, truth: Array) -> float:
    return float(jnp.sqrt(jnp.mean((estimates - truth) ** 2, axis=1))[SPIN_UP:].mean())


def gaussian_localisation(length: float) -> np.ndarray:
    gaps = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
    return np.exp(-((np.minimum(gaps, SIZE - gaps) / length) ** 2) / 2)


def _layer(covariance: Any, lag: int) -> FourDVar:
    return FourDVar(model, lambda x: x, covariance, 1.0, steps_between=INTERVAL * lag)


def variational(variance: float, lag: int, data: Twin) -> tuple[Array, Array]:
    """The estimate at the end of each window, and whether its solve succeeded."""

    def cycle(background: Array, observation: Array) -> tuple[Array, Any]:
        analysis = _layer(variance, lag)(background, observation[None])
        return analysis.trajectory[INTERVAL], (analysis.trajectory[-1], analysis.solution.success)

    return lax.scan(cycle, data.members[0], data.observations)[1]


class Cycles(NamedTuple):
    estimates: Array
    success: Array
    log_evidence: Array


def smoother(
    inflation: Any, members: Array, observations: Array, localisation: Any = None, lag: int = 4
) -> tuple[Array, Cycles]:
    """The iterative ensemble Kalman smoother. With localisation, members are drawn afresh."""

    def cycle(members: Array, inputs: tuple[Array, Array]) -> tuple[Array, Cycles]:
        (observation, key), mean = inputs, members.mean(axis=0)
        layer = _layer(Ensemble(members, inflation, localisation), lag)
        if localisation is None:
            analysis = layer(mean, observation[None], evidence=True)
        else:
            analysis = layer(mean, observation[None], samples=len(members), key=key, evidence=True)
        members = analysis.ensemble - analysis.ensemble.mean(axis=0) + analysis.initial_state
        return jax.vmap(partial(advance, steps=INTERVAL))(members), Cycles(
            estimates=analysis.trajectory[-1],
            success=analysis.solution.success,
            log_evidence=analysis.log_evidence,
        )

    keys = jax.random.split(jax.random.key(0), len(observations))
    return lax.scan(cycle, members, (observations, keys))
