"""Decays of a few counts in a bin, whose intervals are far from symmetric."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

import jaxlm

_T = np.linspace(0, 4, 32)
TRUTH = np.array([8, 1.0, 0.5])  # the height, the rate and the background
_START, _BOUNDS = np.array([5, 1.5, 1.0]), (0, None)


def _expected(p: Any, library: Any = jnp) -> Any:
    return p[0] * library.exp(-p[1] * _T) + p[2]


def counts(size: int) -> np.ndarray:
    return np.random.default_rng(0).poisson(_expected(TRUTH, np), (size, len(_T))).astype(float)


def _residual(p: Any, counts: Any) -> Any:
    return jaxlm.poisson_residual(_expected(p), counts)


def fit(counts: Any) -> jaxlm.Solution:
    return jaxlm.least_squares(_residual, _START, (counts,), bounds=_BOUNDS)


def interval(counts: Any) -> Any:
    u = jaxlm.uncertainty(_residual, fit(counts), (counts,), bounds=_BOUNDS, absolute_sigma=True)
    return u.interval()


def interval_by_scipy(counts: np.ndarray) -> np.ndarray:
    """L-BFGS-B on the likelihood itself, inside Brent's search for each end."""

    def cost(p: np.ndarray) -> tuple[float, np.ndarray]:
        mean, decay = np.maximum(_expected(p, np), 1e-300), np.exp(-p[1] * _T)
        slopes = np.stack([decay, -p[0] * _T * decay, np.ones_like(decay)])
        return scipy.special.kl_div(counts, mean).sum(), slopes @ (1 - counts / mean)

    def least(start: np.ndarray, bounds: list[tuple[float, float | None]]) -> Any:
        tight = {"ftol": 0, "gtol": 1e-10}
        return scipy.optimize.minimize(cost, start, jac=True, bounds=bounds, options=tight)

    best = least(TRUTH, [(1e-12, None)] * 3)

    def excess(value: float, k: int) -> float:
        bounds = [(value, value) if j == k else (1e-12, None) for j in range(3)]
        found = least(np.where(np.arange(3) == k, value, best.x), bounds)
        return 2 * (found.fun - best.fun) - scipy.stats.chi2.ppf(0.95, 1)

    def end(k: int, far: float, otherwise: float) -> float:
        if excess(far, k) < 0:
            return otherwise
        return scipy.optimize.brentq(excess, best.x[k], far, (k,), xtol=1e-12)

    return np.array([[end(k, *side) for k in range(3)] for side in ((0, 0), (100, np.inf))])
