"""Networks of points in space with random links, whose weights are learned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxlm


class Graph(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    lengths: np.ndarray
    fixes: np.ndarray  # a coarse position for each point
    truth: np.ndarray


def random_graph(points: int, seed: int) -> Graph:
    rng = np.random.default_rng(seed)
    truth, first = 10 * rng.random((points, 3)), rng.integers(0, points, 5 * points)
    second = (first + rng.integers(1, points, len(first))) % points
    lengths = np.linalg.norm(truth[first] - truth[second], axis=1)
    lengths += 0.02 * rng.normal(size=lengths.shape)
    return Graph(first, second, lengths, truth + 0.2 * rng.normal(size=truth.shape), truth)


def _link(a: Any, b: Any, length: Any, log_weight: Any) -> Any:
    return jnp.exp(log_weight) * (jnp.linalg.norm(a - b, axis=-1) - length)


def as_terms(graph: Graph) -> jaxlm.SparseProblem:
    links = jaxlm.Term(_link, [("x", graph.first), ("x", graph.second)], (graph.lengths,))
    every = [("x", np.arange(len(graph.fixes)))]
    fixes = jaxlm.Term(lambda x, fix, _: x - fix, every, (graph.fixes,))
    return jaxlm.SparseProblem([links, fixes])


def as_function(graph: Graph) -> Callable[..., Any]:
    def residual(unknowns: dict[str, Any], log_weight: Any) -> Any:
        x = unknowns["x"]
        return _link(x[graph.first], x[graph.second], graph.lengths, log_weight), x - graph.fixes

    return residual


def error(log_weight: Any, graph: Graph, form: Callable[[Graph], Any], solver: Any = None) -> Any:
    sol = jaxlm.least_squares(form(graph), {"x": graph.fixes}, (log_weight,), linear_solver=solver)
    return jnp.mean((sol.x["x"] - graph.truth) ** 2)
