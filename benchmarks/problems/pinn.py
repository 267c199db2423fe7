"""Physics-informed networks for two equations on the unit square, with known solutions."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlm

Layers = list[tuple[Array, Array]]


def weights(seed: int, hidden: Sequence[int] = (32, 32, 32)) -> Layers:
    rng = np.random.default_rng(seed)
    return [
        (jnp.asarray(rng.normal(size=(a, b)) / a**0.5), jnp.zeros(b))
        for a, b in pairwise([2, *hidden, 1])
    ]


def network(layers: Layers, point: Array) -> Array:
    for matrix, bias in layers[:-1]:
        point = jnp.tanh(point @ matrix + bias)
    return (point @ layers[-1][0] + layers[-1][1])[0]


def _laplacian(u: Callable[[Array], Array], point: Array) -> Array:
    def second(direction: Array) -> Array:
        def slope(at: Array) -> Array:
            return jax.jvp(u, (at,), (direction,))[1]

        return jax.jvp(slope, (point,), (direction,))[1]

    return jax.vmap(second)(jnp.eye(2, dtype=point.dtype)).sum()


class Equation(NamedTuple):
    """operator(u) = operator(solution) inside, and u = solution on the edge."""

    operator: Callable[[Callable[[Array], Array], Array], Array]
    solution: Callable[[Array], Array]

    def residuals(self, seed: int, size: int = 1000) -> list[jaxlm.PerExample]:
        """Four fifths of them are at interior points."""
        rng = np.random.default_rng([seed, 1])
        inside, edge = rng.random((size - size // 5, 2)), rng.random((size // 5, 2))
        sides = np.arange(len(edge))
        edge[sides, sides % 2] = sides // 2 % 2
        source = jax.jit(jax.vmap(lambda point: self.operator(self.solution, point)))(inside)

        def interior(layers: Layers, point: Array, source: Array) -> Array:
            return self.operator(lambda at: network(layers, at), point) - source

        def boundary(layers: Layers, point: Array, value: Array) -> Array:
            return 10 * (network(layers, point) - value)

        return [
            jaxlm.PerExample(interior, (inside, source)),
            jaxlm.PerExample(boundary, (edge, jax.vmap(self.solution)(edge))),
        ]

    def error(self, layers: Any) -> Array:
        """The relative L2 error at 2,000 other points."""
        points = np.random.default_rng(99).random((2000, 2))
        wanted = jax.vmap(self.solution)(points)
        found = jax.vmap(network, (None, 0))(layers, points)
        return jnp.linalg.norm(found - wanted) / jnp.linalg.norm(wanted)


POISSON = Equation(lambda u, p: -_laplacian(u, p), lambda p: jnp.prod(jnp.sin(np.pi * p)))
# The steady Allen-Cahn equation, with the source that gives this solution.
ALLEN_CAHN = Equation(
    lambda u, p: -_laplacian(u, p) + 10 * (u(p) ** 3 - u(p)),
    lambda p: jnp.exp(p[0] / 2) * jnp.sin(2 * p[0] + 3 * p[1]),
)
