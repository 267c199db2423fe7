"""The preconditioned conjugate gradient iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._problem.problem import Operator
from .._transforms.loops import while_loop
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    size: Scalar  # the squared residual in the preconditioner's norm, which is free of units
    gain: Scalar  # twice the decrease of the quadratic so far
    steps: Count
    running: Flag


def conjugate_gradient(
    apply: Operator,
    rhs: Vector,
    precondition: Operator,
    rtol: ArrayLike,
    max_steps: int,
    *,
    nash_sofer: bool = False,
    needs_definite: bool = False,
    reversible: bool = False,
) -> tuple[Vector, Count]:
    """Solve apply(x) = rhs from zero, to a relative residual of `rtol`.

    With `nash_sofer`, also go on while iterations gain more than half as much as the average one
    (Nash and Sofer's test). A small residual alone can hide most of the decrease when the matrix
    is ill-conditioned.

    The result is NaN if the preconditioner gives NaN or, with `needs_definite`, if CG finds a
    direction of negative curvature.
    """

    def iterate(state: _State) -> _State:
        product = apply(state.direction)
        curvature = inner(state.direction, product)
        if needs_definite:
            curvature = jnp.where(curvature < 0, jnp.nan, curvature)
        length = jnp.sign(curvature) * divide(state.size, jnp.abs(curvature))
        residual = state.residual - length * product
        preconditioned = precondition(residual)
        size = inner(residual, preconditioned)
        gain, steps = state.gain + length * state.size, state.steps + 1
        running = size > target
        if nash_sofer:
            running |= (2 * steps.astype(gain.dtype) * length * state.size > gain) & (
                size > 1e-6 * target
            )
        return _State(
            x=state.x + length * state.direction,
            residual=residual,
            direction=preconditioned + divide(size, state.size) * state.direction,
            size=size,
            gain=gain,
            steps=steps,
            running=running & (steps < max_steps) & (curvature != 0),
        )

    # Working on a right-hand side of size one keeps the squares inside float32's range.
    magnitude = jnp.max(jnp.abs(rhs))
    unit = divide(rhs, magnitude, rhs)
    direction = precondition(unit)
    size = inner(unit, direction)
    target = jnp.asarray(rtol, size.dtype) ** 2 * size
    start = _State(
        x=jnp.zeros_like(rhs),
        residual=unit,
        direction=direction,
        size=size,
        gain=0 * size,
        steps=count(0),
        running=size > 0,
    )
    end = while_loop(lambda s: s.running, iterate, start, limit=max_steps, reversible=reversible)
    return jnp.where(jnp.isnan(end.size), jnp.nan, magnitude) * end.x, end.steps
