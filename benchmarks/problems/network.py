"""The survey network of Krejić, Malaspina and Swaenen, with its open details filled in."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

import jaxlm

_LENGTH_ERROR, _ANGLE_ERROR = 0.01, np.radians(1)


def _cross(u: Any, v: Any) -> Any:
    return u[0] * v[1] - u[1] * v[0]


def _dot(u: Any, v: Any) -> Any:
    return u[0] * v[0] + u[1] * v[1]


def distance(p: Array, q: Array, value: Array) -> Array:
    return (jnp.sqrt(_dot(p - q, p - q)) - value) / _LENGTH_ERROR


def angle(p: Array, a: Array, b: Array, value: Array) -> Array:
    error = jnp.arctan2(_cross(a - p, b - p), _dot(a - p, b - p)) - value
    return (error - 2 * np.pi * jnp.round(error / (2 * np.pi))) / _ANGLE_ERROR


def offset(p: Array, a: Array, b: Array, value: Array) -> Array:
    return (_cross(b - a, p - a) / jnp.sqrt(_dot(b - a, b - a)) - value) / _LENGTH_ERROR


def position(p: Array, value: Array, error: Array) -> Array:
    return (p - value) / error


class Network(NamedTuple):
    truth: np.ndarray
    start: np.ndarray
    indices: list[np.ndarray]  # for each term, (slots, observations)
    data: list[tuple[np.ndarray, ...]]

    def problem(self, data: Any = None) -> jaxlm.SparseProblem:
        parts = zip(
            (distance, angle, offset, position), self.indices, data or self.data, strict=True
        )
        return jaxlm.SparseProblem(
            [jaxlm.Term(fn, [("points", i) for i in index], values) for fn, index, values in parts]
        )

    @property
    def expected_cost(self) -> float:
        """(m − N) / 2."""
        return sum(index.shape[1] for index in self.indices[:3]) / 2


def network(unknowns: int, seed: int = 0) -> Network:
    """Points on a quarter of a grid of pitch 10, numbered at random, with 2.5 observations each."""
    rng, count = np.random.default_rng(seed), unknowns // 2
    side = int(np.ceil(2 * count**0.5))
    truth = 10.0 * np.stack(np.divmod(rng.choice(side**2, count, replace=False), side), axis=1)
    neighbours = KDTree(truth).query(truth, 9)[1][:, 1:]

    def observe(per_point: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size = int(per_point * count)
        p, first = rng.integers(count, size=size), rng.integers(8, size=size)
        index = np.stack(
            [p, neighbours[p, first], neighbours[p, (first + rng.integers(1, 8, size)) % 8]]
        )
        return index, truth[index].transpose(0, 2, 1), rng.normal(size=size)

    pairs, (p, q, _), noise = observe(1.5)
    lengths = np.hypot(*(p - q)) + _LENGTH_ERROR * noise
    corners, (p, a, b), noise = observe(0.5)
    angles = np.arctan2(_cross(a - p, b - p), _dot(a - p, b - p)) + _ANGLE_ERROR * noise
    lines, (p, a, b), noise = observe(0.5)
    offsets = _cross(b - a, p - a) / np.hypot(*(b - a)) + _LENGTH_ERROR * noise
    errors = np.where(rng.random(count) < 0.01, 0.01, 1.0)
    start = truth + errors[:, None] * rng.normal(size=truth.shape)
    indices = [pairs[:2], corners, lines, np.arange(count)[None]]
    return Network(truth, start, indices, [(lengths,), (angles,), (offsets,), (start, errors)])


def stopping_rule(_: Any, residuals: list[Array]) -> Array:
    """The paper's: 68%, 95% and 99.5% of the residuals are within 1, 2 and 3."""
    total = sum(r.size for r in residuals)
    within = jnp.stack([sum((abs(r) < k).sum() for r in residuals) for k in (1, 2, 3)])
    return jnp.all(within >= total * np.array([0.68, 0.95, 0.995]))
