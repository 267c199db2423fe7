"""The simulated survey network of Krejić, Malaspina and Swaenen, from their own files."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlm

from . import data_path

_RADIANS_PER_GON = np.pi / 200


def _cross(u: Array, v: Array) -> Array:
    return u[0] * v[1] - u[1] * v[0]


def _distance(a: Array, b: Array, value: Array, error: Array) -> Array:
    return (jnp.linalg.norm(a - b) - value) / error


def _angle(a: Array, b: Array, c: Array, value: Array, error: Array) -> Array:
    miss = jnp.arctan2(_cross(b - a, c - a), jnp.sum((b - a) * (c - a))) - value
    return (miss - 2 * np.pi * jnp.round(miss / (2 * np.pi))) / error


def _offset(a: Array, b: Array, c: Array, error: Array) -> Array:
    return _cross(b - c, b - a) / jnp.linalg.norm(b - c) / error


def _position(a: Array, value: Array, error: Array) -> Array:
    return (a - value) / error


def _lines(name: str, mark: str) -> list[list[str]]:
    rows = map(str.split, data_path("survey", name).read_text().splitlines())
    return [row[1:] for row in rows if row[:1] == [mark]]


def load(noise: str) -> tuple[jaxlm.SparseProblem, dict[str, np.ndarray]]:
    """The problem and its start, whose noise is "0.1", "0.5" or "1.0"."""
    points, rows = _lines(f"project_{noise}_0.tco", "*"), _lines("project.obs", "GR")
    number = {row[0]: k for k, row in enumerate(points)}
    table = np.array([row[1:4] for row in points], float)

    def term(
        fn: object, chosen: list[list[str]], slots: int, *columns: int, unit: float = 1
    ) -> jaxlm.Term:
        on = [("points", np.array([number[row[k]] for row in chosen])) for k in range(slots)]
        return jaxlm.Term(
            fn, on, [unit * np.array([row[k] for row in chosen], float) for k in columns]
        )

    lengths, angles, chains = ([row for row in rows if kind in row] for kind in ("TD", "AN", "CH"))
    terms = [
        term(_distance, lengths + [row[:2] + row[3:] for row in chains], 2, 3, 4),
        term(_angle, angles, 3, 4, 5, unit=_RADIANS_PER_GON),
        term(_offset, chains, 3, 8),
        jaxlm.Term(_position, [("points", np.arange(len(table)))], (table[:, :2], table[:, 2])),
    ]
    return jaxlm.SparseProblem(terms), {"points": table[:, :2]}
