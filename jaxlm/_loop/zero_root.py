"""Roots at zero. Relative tests never fire on the way to one, so it is tried directly."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from .._problem.problem import Point, Problem
from .._transforms.lanes import when
from .._util.arrays import (
    Flag,
    Scalar,
    Vector,
)
from . import stopping as tests
from .state import State
from .stopping import StoppingState


def heads_for_zero_root(problem: Problem, point: Point, state: StoppingState, step: Vector) -> Flag:
    return tests.has_vanished(problem, point, state) & jnp.any(_heads_for_zero(point.x, step))


def _heads_for_zero(x: Vector, step: Vector) -> Flag:
    # Near a root of multiplicity k, Newton's step covers 1/k of the way.
    return (-jnp.sign(x) * step >= jnp.abs(x) / 16) & (jnp.abs(step) <= 2 * jnp.abs(x)) & (x != 0)


class ZeroRoot(NamedTuple):
    x: Vector
    cost: Scalar
    is_exact: Flag  # whether the residual there is exactly zero
    is_found: Flag


def try_zero_root(problem: Problem, point: Point, state: State, step: Vector) -> ZeroRoot:
    """Set the unknowns that head for zero to zero, and see whether the residual vanishes."""
    x = problem.project(jnp.where(_heads_for_zero(point.x, step), 0, point.x))
    may_be_root = heads_for_zero_root(problem, point, state.tests, step) | tests.underflows(
        problem, point
    )
    may_be_root &= ~state.search.is_active
    cost, is_exact = when(
        may_be_root, lambda: _cost_at(problem, x), (point.cost, jnp.asarray(False))
    )
    noise = dataclasses.replace(point, x=x, cost=cost).residual_noise(problem.eps)
    vanishes = is_exact | ((cost > 0) & (2 * cost <= noise**2))
    is_found = vanishes & jnp.any(x != point.x) & (cost < point.cost) & ~state.tests.is_stuck
    return ZeroRoot(x=x, cost=cost, is_exact=is_exact, is_found=is_found)


def _cost_at(problem: Problem, x: Vector) -> tuple[Scalar, Flag]:
    """The cost, and whether the residual is exactly zero."""
    pieces = problem.residual.pieces(x)
    return problem.cost_of(pieces), jnp.stack([jnp.all(piece == 0) for piece in pieces]).all()
