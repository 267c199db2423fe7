"""The problems of Hock and Schittkowski (1981) whose objective is a sum of squares.

Each has its standard start and its published optimum of Σr². Inequalities mean c ≥ 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxlm

_R2, _INF = 2**0.5, np.inf


class Problem(NamedTuple):
    residual: Callable[..., list[Any]]
    start: list[float]
    optimum: float
    equalities: Callable[..., list[Any]] | None = None
    inequalities: Callable[..., list[Any]] | None = None
    bounds: tuple[Any, Any] | None = None

    def solve(self, **options: Any) -> jaxlm.Solution:
        def of_vector(function: Callable[..., list[Any]]) -> Callable[[Any], Any]:
            return lambda x: jnp.hstack(function(*x))

        limits = (self.equalities, 0), (self.inequalities, _INF)
        constraints = [jaxlm.Constraint(of_vector(c), 0, upper) for c, upper in limits if c]
        start = np.array(self.start, float)
        bounds = self.bounds and tuple(np.broadcast_to(b, start.shape) for b in self.bounds)
        # A few of the standard starts lie outside their bounds, which a solve does not allow.
        start = np.clip(start, *bounds) if bounds else start
        return jaxlm.least_squares(
            of_vector(self.residual), start, constraints=constraints, bounds=bounds, **options
        )


def _rosenbrock(x: Any, y: Any) -> list[Any]:
    return [10 * (y - x**2), 1 - x]


def _chain(a: Any, b: Any, c: Any, d: Any, e: Any) -> list[Any]:
    return [a - b, c - 1, (d - 1) ** 2, (e - 1) ** 3]


def _linear(a: Any, b: Any, c: Any, d: Any, e: Any) -> list[Any]:
    return [a - b, b + c - 2, d - 1, e - 1]


def _three_planes(a: Any, b: Any, c: Any, d: Any, e: Any) -> list[Any]:
    return [a + 3 * b, c + d - 2 * e, b - e]


PROBLEMS = {
    6: Problem(lambda x, y: [1 - x], [-1.2, 1], 0, lambda x, y: [10 * (y - x**2)]),
    14: Problem(
        lambda x, y: [x - 2, y - 1],
        [2, 2],
        9 - 2.875 * 7**0.5,
        lambda x, y: [x - 2 * y + 1],
        lambda x, y: [1 - x**2 / 4 - y**2],
    ),
    15: Problem(
        _rosenbrock, [-2, 1], 306.5, None, lambda x, y: [x * y - 1, x + y**2], (-_INF, [0.5, _INF])
    ),
    16: Problem(
        _rosenbrock,
        [-2, 1],
        0.25,
        None,
        lambda x, y: [x + y**2, x**2 + y],
        ([-0.5, -_INF], [0.5, 1]),
    ),
    17: Problem(
        _rosenbrock, [-2, 1], 1, None, lambda x, y: [y**2 - x, x**2 - y], ([-0.5, -_INF], [0.5, 1])
    ),
    18: Problem(
        lambda x, y: [x / 10, y],
        [2, 2],
        5,
        None,
        lambda x, y: [x * y - 25, x**2 + y**2 - 25],
        ([2, 0], 50),
    ),
    20: Problem(
        _rosenbrock,
        [-2, 1],
        81.5 - 25 * 3**0.5,
        None,
        lambda x, y: [x + y**2, x**2 + y, x**2 + y**2 - 1],
        ([-0.5, -_INF], [0.5, _INF]),
    ),
    22: Problem(lambda x, y: [x - 2, y - 1], [2, 2], 1, None, lambda x, y: [2 - x - y, y - x**2]),
    23: Problem(
        lambda x, y: [x, y],
        [3, 1],
        2,
        None,
        lambda x, y: [x + y - 1, x**2 + y**2 - 1, 9 * x**2 + y**2 - 9, x**2 - y, y**2 - x],
        (-50, 50),
    ),
    26: Problem(
        lambda x, y, z: [x - y, (y - z) ** 2],
        [-2.6, 2, 2],
        0,
        lambda x, y, z: [(1 + y**2) * x + z**4 - 3],
    ),
    27: Problem(
        lambda x, y, z: [(x - 1) / 10, y - x**2], [2, 2, 2], 0.04, lambda x, y, z: [x + z**2 + 1]
    ),
    28: Problem(
        lambda x, y, z: [x + y, y + z], [-4, 1, 1], 0, lambda x, y, z: [x + 2 * y + 3 * z - 1]
    ),
    30: Problem(
        lambda x, y, z: [x, y, z],
        [1, 1, 1],
        1,
        None,
        lambda x, y, z: [x**2 + y**2 - 1],
        ([1, -10, -10], 10),
    ),
    31: Problem(
        lambda x, y, z: [3 * x, y, 3 * z],
        [1, 1, 1],
        6,
        None,
        lambda x, y, z: [x * y - 1],
        ([-10, 1, -10], [10, 10, 1]),
    ),
    32: Problem(
        lambda x, y, z: [x + 3 * y + z, 2 * (x - y)],
        [0.1, 0.7, 0.2],
        1,
        lambda x, y, z: [1 - x - y - z],
        lambda x, y, z: [6 * y + 4 * z - x**3 - 3],
        (0, _INF),
    ),
    42: Problem(
        lambda a, b, c, d: [a - 1, b - 2, c - 3, d - 4],
        [1, 1, 1, 1],
        28 - 10 * _R2,
        lambda a, b, c, d: [a - 2, c**2 + d**2 - 2],
    ),
    46: Problem(
        _chain,
        [_R2 / 2, 1.75, 0.5, 2, 2],
        0,
        lambda a, b, c, d, e: [a**2 * d + jnp.sin(d - e) - 1, b + c**4 * d**2 - 2],
    ),
    48: Problem(
        lambda a, b, c, d, e: [a - 1, b - c, d - e],
        [3, 5, -3, 2, -2],
        0,
        lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3],
    ),
    49: Problem(
        _chain,
        [10, 7, 2, -3, 0.8],
        0,
        lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6],
    ),
    50: Problem(
        lambda a, b, c, d, e: [a - b, b - c, (c - d) ** 2, d - e],
        [35, -31, 11, 5, -5],
        0,
        lambda a, b, c, d, e: [a + 2 * b + 3 * c - 6, b + 2 * c + 3 * d - 6, c + 2 * d + 3 * e - 6],
    ),
    51: Problem(
        _linear,
        [2.5, 0.5, 2, -1, 0.5],
        0,
        lambda a, b, c, d, e: [a + 3 * b - 4, c + d - 2 * e, b - e],
    ),
    52: Problem(lambda a, *rest: _linear(4 * a, *rest), [2] * 5, 1859 / 349, _three_planes),
    53: Problem(_linear, [2] * 5, 176 / 43, _three_planes, None, (-10, 10)),
    60: Problem(
        lambda x, y, z: [x - 1, x - y, (y - z) ** 2],
        [2, 2, 2],
        0.03256820025,
        lambda x, y, z: [x * (1 + y**2) + z**4 - 4 - 3 * _R2],
        None,
        (-10, 10),
    ),
    65: Problem(
        lambda x, y, z: [x - y, (x + y - 10) / 3, z - 5],
        [-5, 5, 0],
        0.9535288567,
        None,
        lambda x, y, z: [48 - x**2 - y**2 - z**2],
        ([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    77: Problem(
        lambda a, *rest: [a - 1, *_chain(a, *rest)],
        [2] * 5,
        0.24150513,
        lambda a, b, c, d, e: [a**2 * d + jnp.sin(d - e) - 2 * _R2, b + c**4 * d**2 - 8 - _R2],
    ),
    79: Problem(
        lambda a, b, c, d, e: [a - 1, a - b, b - c, (c - d) ** 2, (d - e) ** 2],
        [2] * 5,
        0.0787768209,
        lambda a, b, c, d, e: [
            a + b**2 + c**3 - 2 - 3 * _R2,
            b - c**2 + d + 2 - 2 * _R2,
            a * e - 2,
        ],
    ),
}
