"""Jacobians that are never formed: only their products with vectors are."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._transforms.lanes import when
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, random_signs, sqrt
from .excess import Terms
from .losses import reweigh
from .problem import Evaluation, Lineariser, Operator, Point, Problem
from .residual import unless_underflow

_PROBES = 8
_STEPS_BETWEEN_PROBES = 16
_FALL_BETWEEN_PROBES = 30
_MOST_UNDERESTIMATE = 4


class _Memory(NamedTuple):
    curvature_floor: Scalar
    probed_cost: Scalar  # the cost when the column norms were last estimated
    age: Count


class LinearModel(NamedTuple):
    """The residual near a point, with its rows weighted as the robust losses ask."""

    residual: list[Array]
    weights: list[Array | None]
    push: Callable[[Vector], list[Array]]  # v -> Jv
    pull: Callable[[list[Array]], Vector]  # u -> Jᵀu


def linear_model(problem: Problem, point: Point) -> LinearModel:
    x = problem.inside(point.x)
    pieces, push, pull = problem.residual.linearised(x)
    weights, residual = _reweigh(problem, pieces, point.linearisation.curvature_floor)
    return LinearModel(
        residual=residual,
        weights=weights,
        push=lambda v: _weigh(weights, push(v)),
        pull=lambda u: pull(_weigh(weights, u)),
    )


def _weigh(weights: list[Array | None], pieces: list[Array]) -> list[Array]:
    return [p if w is None else w * p for w, p in zip(weights, pieces, strict=True)]


def _reweigh(problem: Problem, pieces: list[Array], curvature_floor: Scalar) -> tuple[list, list]:
    pairs = [
        reweigh(r, loss, curvature_floor) for r, loss in zip(pieces, problem.losses, strict=True)
    ]
    return [weight for weight, _ in pairs], [residual for _, residual in pairs]


def _column_norms(pull: Callable[[list[Array]], Vector], pieces: list[Array], x: Vector) -> Vector:
    """An estimate of J's column norms: for random signs z, (Jᵀz)² averages their squares.

    Noise in a preconditioner slows CG, so a column gets the typical norm unless its estimate
    differs by more than the noise explains. With a diagonal J there is no noise.
    """

    def probe(number: Array, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        signs = [random_signs(p, number * len(pieces) + k) for k, p in enumerate(pieces)]
        sample = jnp.abs(pull(signs))
        return sums[0] + sample / _PROBES, sums[1] + sample**2 / _PROBES

    mean, square = lax.fori_loop(0, _PROBES, probe, (jnp.zeros_like(x),) * 2)
    size = jnp.maximum(sqrt(square), mean)  # The mean is the larger only if the squares underflow.
    seen = size > 0

    def average(values: Vector) -> Scalar:
        return jnp.sum(jnp.where(seen, values, 0)) / jnp.maximum(jnp.sum(seen, dtype=x.dtype), 1)

    level = jnp.log(jnp.where(seen, size, 1))
    noise = 3 * average(sqrt(jnp.maximum(1 - divide(mean, size) ** 2, 0)))
    typical = average(level)
    estimate = jnp.exp(jnp.where(jnp.abs(level - typical) > noise, level, typical))
    return jnp.where(jnp.isfinite(square), estimate, square)


class MatrixFree(Lineariser):
    def evaluate(
        self, problem: Problem, x: Vector, previous: Point | None, accurately: Flag | bool
    ) -> Evaluation:
        pieces, _, pull = problem.residual.linearised(x)
        cost = unless_underflow(problem.cost_of(pieces), pieces)
        curvature_floor = problem.curvature_floor(cost, previous)
        weights, residuals = _reweigh(problem, pieces, curvature_floor)
        gradient = pull(_weigh(weights, residuals))

        def probe() -> tuple[Vector, _Memory]:
            norms = _column_norms(lambda z: pull(_weigh(weights, z)), pieces, x)
            return norms, _Memory(curvature_floor=curvature_floor, probed_cost=cost, age=count(0))

        if previous is None:
            norms, memory = probe()
        else:
            _, probed_cost, age = previous.linearisation
            stale = (age >= _STEPS_BETWEEN_PROBES) | (_FALL_BETWEEN_PROBES * cost < probed_cost)
            # No entry of the gradient can exceed its column's norm times the residual's.
            most = _MOST_UNDERESTIMATE * previous.column_norms * sqrt(2 * cost)
            stale |= jnp.any(jnp.abs(gradient) > most)
            kept = (
                previous.column_norms,
                _Memory(curvature_floor=curvature_floor, probed_cost=probed_cost, age=age + 1),
            )
            norms, memory = when(stale, probe, kept)
        terms = Terms(pieces, residuals, lambda u: pull(_weigh(weights, u)))
        return Evaluation(cost, gradient, norms, memory, terms)

    def gauss_newton(self, problem: Problem, point: Point) -> Operator:
        model = linear_model(problem, point)
        return jax.jit(lambda v: model.pull(model.push(v)))

    def transposed(self, problem: Problem, point: Point) -> Callable[[list[Array]], Vector]:
        return linear_model(problem, point).pull

    def columns(self, problem: Problem, point: Point) -> list[Array]:
        model = linear_model(problem, point)
        residual, unravel = ravel_pytree(model.residual)
        if residual.size >= point.x.size:
            return jax.vmap(model.push)(jnp.eye(point.x.size, dtype=residual.dtype))
        rows = jnp.eye(residual.size, dtype=residual.dtype)
        return [jax.vmap(lambda u: model.pull(unravel(u)), out_axes=1)(rows)]

    def blank(self, problem: Problem) -> _Memory:
        one = jnp.ones((), problem.start.dtype)
        return _Memory(curvature_floor=one, probed_cost=one, age=count(_STEPS_BETWEEN_PROBES))
