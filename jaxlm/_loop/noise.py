"""Measuring a residual's own noise, such as the error of an adaptive ODE solver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._problem.problem import Point, Problem
from .._transforms.autodiff import directional_derivative
from .._util.arrays import Flag, Scalar, divide, inner, norm, sqrt

# The linear model counts as right for a move if it misses by less than this part of the change.
_AGREEMENT = 0.1
_GROWTH = 4


class _Probe(NamedTuple):
    length: Scalar  # of the move, as the change that it should make to the residual
    noise: Scalar
    agrees: Flag


def _size(pieces: list[Array]) -> Scalar:
    return sqrt(jnp.stack([inner(piece, piece) for piece in pieces]).sum())


def measure_noise(problem: Problem, point: Point) -> tuple[Scalar, Scalar]:
    """The size of the noise, and what steepest descent would take off the residual.

    The residual is compared with the linear model on both sides of the point, over ever longer
    moves. Noise stays the same size, so the two come to agree. At a kink, or with a wrong
    derivative, the error grows with the move. That is no noise, and the result is then zero.
    """
    # The derivative of an inner iteration is only as exact as its tolerance, so there a small error
    # that grows with the move is noise too.
    iterates = problem.residual.iterates
    x = problem.inside(point.x)
    scaled = divide(point.restrict(point.gradient), point.column_norms)
    descent = -divide(scaled, point.column_norms)
    values, slopes = directional_derivative(
        problem.residual.pieces, x, descent, problem.residual.modes
    )
    rate = _size(slopes)
    left = divide(inner(scaled, scaled), rate)  # what steepest descent would take off the residual
    # Beyond the size of x a jump would pass for noise. A start of zero gives no size to go by.
    longest = (
        norm(point.column_norms * jnp.maximum(jnp.abs(x), jnp.abs(problem.before_start().x))) / 2
    )
    longest += jnp.where(jnp.all(problem.start == 0), 1000 * sqrt(2 * point.cost), 0)

    def error(distance: Scalar) -> Scalar:
        target = x + distance * descent
        moved = problem.residual.pieces(problem.project(target))
        misses = [
            new - old - distance * s for new, old, s in zip(moved, values, slopes, strict=True)
        ]
        size = _size(misses)
        return jnp.where(jnp.all(problem.project(target) == target), size, jnp.nan)

    def probe(last: _Probe) -> _Probe:
        length = _GROWTH * last.length
        distance = divide(length, rate)
        # A bound may close one side.
        miss = jnp.nanmax(jax.vmap(error)(jnp.stack([distance, -distance])))
        agrees = (miss <= _AGREEMENT * length) & (iterates | (miss <= 2 * last.noise))
        return _Probe(length=length, noise=miss, agrees=agrees)

    def goes_on(last: _Probe) -> Flag:
        return ~last.agrees & (last.length > 0) & (_GROWTH * last.length < longest)

    first = _Probe(length=left / _GROWTH, noise=jnp.zeros_like(left), agrees=jnp.asarray(False))
    end = lax.while_loop(goes_on, probe, first)
    return jnp.where(end.agrees, end.noise, 0), left
