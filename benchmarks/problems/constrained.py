"""Families of constrained fits, with SciPy's SLSQP beside them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxlm

_T = np.linspace(0, 3, 24)


class Family(NamedTuple):
    """Fits of `residual(x, data)`, with `lower <= limited(x, data) <= upper`."""

    residual: Callable[[Array, Any], Array]
    limited: Callable[[Array, Any], Array]
    lower: np.ndarray
    upper: np.ndarray
    starts: np.ndarray
    data: Any
    least: float | None = None  # a lower bound on every unknown

    def solve(self, starts: Any, data: Any, **options: Any) -> jaxlm.Solution:
        constraint = jaxlm.Constraint(self.limited, self.lower, self.upper)
        bounds = None if self.least is None else (self.least, None)
        return jaxlm.least_squares_batch(
            self.residual, starts, (data,), constraints=constraint, bounds=bounds, **options
        )

    def violations(self, x: Any, data: Any) -> np.ndarray:
        values = np.asarray(jax.vmap(self.limited)(x, data))
        return np.maximum(self.lower - values, values - self.upper).max(axis=1, initial=0)

    def improvements(self, x: np.ndarray, data: Any) -> np.ndarray:
        """The part of the cost that SLSQP gains from each x, if it ends at a feasible point."""
        cost = jax.jit(jax.value_and_grad(lambda x, d: jnp.sum(self.residual(x, d) ** 2) / 2))
        values, slopes = jax.jit(self.limited), jax.jit(jax.jacfwd(self.limited))
        bounds = None if self.least is None else scipy.optimize.Bounds(self.least, np.inf)
        kinds = [rows for rows in (self.lower == self.upper, self.lower < self.upper) if rows.any()]

        def gain(x: np.ndarray, own: Any) -> float:
            def constraint(rows: np.ndarray) -> Any:
                return scipy.optimize.NonlinearConstraint(
                    lambda x: np.asarray(values(x, own))[rows],
                    self.lower[rows],
                    self.upper[rows],
                    lambda x: np.asarray(slopes(x, own))[rows],
                )

            found = scipy.optimize.minimize(
                lambda x: tuple(map(np.array, cost(x, own))),
                x,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=list(map(constraint, kinds)),
                options={"ftol": 1e-15},
            )
            there = np.asarray(values(found.x, own))
            is_feasible = np.all((there >= self.lower - 1e-10) & (there <= self.upper + 1e-10))
            return 1 - found.fun / float(cost(x, own)[0]) if is_feasible else 0.0

        rows = [jax.tree.map(lambda a, k=k: a[k], data) for k in range(len(x))]
        return np.array(list(map(gain, x, rows)))


def endmembers() -> np.ndarray:
    """Four overlapping spectra on 64 channels."""
    centres, widths = np.array([[0.25, 0.4, 0.6, 0.75], [0.1, 0.15, 0.08, 0.2]])
    return np.exp(-0.5 * ((np.linspace(0, 1, 64)[:, None] - centres) / widths) ** 2)


def mixtures(size: int, seed: int = 0) -> Family:
    """Fractions on the simplex. Many are near zero, so that the noise puts them on a bound."""
    rng, spectra, one = np.random.default_rng(seed), endmembers(), np.ones(1)
    data = rng.dirichlet(np.full(4, 0.5), size) @ spectra.T + 0.02 * rng.normal(size=(size, 64))
    starts = np.full((size, 4), 0.25)
    return Family(
        lambda x, y: spectra @ x - y, lambda x, _: x.sum()[None], one, one, starts, data, 0
    )


def monotone(size: int, seed: int = 0) -> Family:
    """A rising curve through ten knots, from data that do not always rise."""
    rng, knots = np.random.default_rng(seed), np.linspace(0, 3, 10)
    basis = np.stack([np.interp(_T, knots, unit) for unit in np.eye(10)], axis=1)
    data = np.tanh(rng.uniform(0, 3, (size, 1)) * (_T - 1)) + 0.3 * rng.normal(size=(size, 24))
    limits = np.zeros(9), np.full(9, np.inf)
    starts = rng.normal(size=(size, 10))
    return Family(lambda x, y: basis @ x - y, lambda x, _: jnp.diff(x), *limits, starts, data)


def ordered_decays(size: int, seed: int = 0) -> Family:
    """Two decays with a given area, whose rates are at least a factor of three apart."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([0.5, 1, 0.5, 0.3], [2, 5, 2, 1], (size, 4))
    a, fast, b, slow = truth.T[..., None]
    curves = a * np.exp(-fast * _T) + b * np.exp(-slow * _T) + 0.02 * rng.normal(size=(size, 24))
    areas = (a / fast + b / slow)[:, 0] * rng.uniform(0.8, 1.2, size)
    return Family(
        lambda x, d: x[0] * jnp.exp(-x[1] * _T) + x[2] * jnp.exp(-x[3] * _T) - d[0],
        lambda x, d: jnp.stack([x[0] / x[1] + x[2] / x[3] - d[1], x[1] - 3 * x[3]]),
        np.zeros(2),
        np.array([0, np.inf]),
        truth * np.exp(rng.uniform(-1, 1, (size, 4))),
        (curves, areas),
        1e-3,
    )


def quadrics(size: int, seed: int = 0) -> Family:
    """A random nonlinear fit on a random quadric, within three more. Some point is feasible."""
    rng = np.random.default_rng(seed)
    matrices, targets = rng.normal(size=(size, 12, 5)), 2 * rng.normal(size=(size, 12))
    bends, slopes = 0.3 * rng.normal(size=(size, 4, 5, 5)), rng.normal(size=(size, 4, 5))
    feasible, slack = rng.normal(size=(size, 5)), rng.uniform(0, [0, 1, 1, 1], (size, 4))

    def limited(x: Array, data: Any) -> Array:
        _, _, bends, slopes, feasible, slack = data
        return (bends @ (x - feasible) + slopes) @ (x - feasible) + slack

    return Family(
        lambda x, data: data[0] @ (x + jnp.sin(x) / 2) - data[1],
        limited,
        np.zeros(4),
        np.array([0, np.inf, np.inf, 2]),
        2 * rng.normal(size=(size, 5)),
        (matrices, targets, bends, slopes, feasible, slack),
    )


FAMILIES = mixtures, monotone, ordered_decays, quadrics
