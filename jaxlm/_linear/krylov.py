"""The preconditioned conjugate gradient iteration."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._problem.problem import Operator
from .._transforms.loops import grouped_while_loop, while_loop
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner

# The integral for log λ runs over these values of log t. At this spacing it has eleven digits.
_WIDEST_LOG_SHIFT, _SPACING = 50, 0.75


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    size: Scalar  # the squared residual in the preconditioner's norm, which is free of units
    first_size: Scalar
    gain: Scalar  # twice the decrease of the quadratic so far
    last_gain: Scalar  # the part of it that came from the last iteration
    steps: Count


def conjugate_gradient(
    apply: Operator,
    rhs: Vector,
    precondition: Operator,
    rtol: ArrayLike,
    max_steps: Any,
    *,
    nash_sofer: Flag | bool = False,
    needs_definite: Flag | bool = False,
    reversible: bool = False,
) -> tuple[Vector, Count]:
    """Solve apply(x) = rhs from zero, to a relative residual of `rtol`.

    With `nash_sofer`, also go on while iterations gain more than half as much as the average one
    (Nash and Sofer's test). A small residual alone can hide most of the decrease when the matrix
    is ill-conditioned.

    The result is NaN if the preconditioner gives NaN or, with `needs_definite`, if CG finds a
    direction of negative curvature. `max_steps` may be traced, unless the loop is `reversible`.
    """
    magnitude, start = _start(rhs)
    loop = (
        partial(while_loop, limit=max_steps, reversible=True) if reversible else grouped_while_loop
    )
    end = loop(
        lambda s: (s.steps < max_steps) & (s.size > 0) & _goes_on(s, rtol, nash_sofer),
        lambda s: _next_direction(_move(s, apply, needs_definite), precondition),
        _next_direction(start, precondition),
    )
    return _result(magnitude, end)


def refine(
    apply: Operator,
    rhs: Vector,
    inverse: Operator,
    rtol: ArrayLike,
    max_steps: Count,
    is_long: bool,
) -> tuple[Vector, Count]:
    """CG with a factorisation as its preconditioner, whose first iteration is the plain solve.

    In this order the program holds `inverse` once, and the test lags by one iteration.
    `is_long` says that `inverse` is only a preconditioner, so that many iterations are likely.
    """
    magnitude, start = _start(rhs)
    end = (grouped_while_loop if is_long else lax.while_loop)(
        lambda s: (s.steps < max_steps) & _goes_on(s, rtol, nash_sofer=True),
        lambda s: _move(_next_direction(s, inverse), apply, needs_definite=False),
        start,
    )
    return _result(magnitude, end)


def with_log_quadrature(
    apply: Operator, rhs: Vector, rtol: ArrayLike, max_steps: int
) -> tuple[Vector, Scalar]:
    """A⁻¹b, and Lanczos quadrature's value for bᵀlog(A)b / bᵀb. That is NaN unless CG converges.

    CG's coefficients are a factorisation LDLᵀ of the Lanczos matrix T. The same factorisation of
    T + t gives e₁ᵀ(T + t)⁻¹e₁ term by term, and log λ is an integral of 1/(λ + t) over t. So no
    vector is stored, and no eigenvalue is needed.
    """
    shifts = jnp.exp(jnp.arange(-_WIDEST_LOG_SHIFT, _WIDEST_LOG_SHIFT, _SPACING, rhs.dtype))

    def iterate(carry: tuple[_State, Array, Array, Scalar]) -> tuple[_State, Array, Array, Scalar]:
        state, weights, raised, total = carry
        after = _next_direction(_move(state, apply, needs_definite=True), lambda v: v)
        pivot, beta = state.size / after.last_gain, after.size / state.size
        pivots = pivot + raised
        # The first term's integral has a closed form, and the later ones converge at both ends.
        term = -_SPACING * jnp.sum(shifts * weights / pivots)
        total += jnp.where(state.steps == 0, jnp.log(pivot), term)
        ratios = pivot / pivots
        return after, weights * beta * ratios**2, shifts + raised * beta * ratios, total

    def is_unfinished(state: _State) -> Flag:
        return state.size > jnp.asarray(rtol, rhs.dtype) ** 2 * state.first_size

    magnitude, start = _start(rhs)
    end, _, _, total = lax.while_loop(
        lambda carry: (carry[0].steps < max_steps) & is_unfinished(carry[0]),
        iterate,
        (_next_direction(start, lambda v: v), jnp.ones_like(shifts), shifts, 0 * magnitude),
    )
    return _result(magnitude, end)[0], jnp.where(is_unfinished(end), jnp.nan, total)


def _start(rhs: Vector) -> tuple[Scalar, _State]:
    # Working on a right-hand side of size one keeps the squares inside float32's range.
    magnitude, zeros = jnp.max(jnp.abs(rhs)), jnp.zeros_like(rhs)
    zero = jnp.zeros_like(magnitude)
    unit = divide(rhs, magnitude, rhs)
    return magnitude, _State(zeros, unit, zeros, zero, zero, zero, zero, count(0))


def _next_direction(state: _State, precondition: Operator) -> _State:
    preconditioned = precondition(state.residual)
    size = inner(state.residual, preconditioned)
    return state._replace(
        direction=preconditioned + divide(size, state.size) * state.direction,
        size=size,
        first_size=jnp.where(state.steps == 0, size, state.first_size),
    )


def _move(state: _State, apply: Operator, needs_definite: Flag | bool) -> _State:
    product = apply(state.direction)
    curvature = inner(state.direction, product)
    if needs_definite is not False:
        curvature = jnp.where(needs_definite & (curvature < 0), jnp.nan, curvature)
    length = jnp.sign(curvature) * divide(state.size, jnp.abs(curvature))
    return state._replace(
        x=state.x + length * state.direction,
        residual=state.residual - length * product,
        gain=state.gain + length * state.size,
        last_gain=length * state.size,
        steps=state.steps + 1,
    )


def _goes_on(state: _State, rtol: ArrayLike, nash_sofer: Flag | bool) -> Flag:
    target = jnp.asarray(rtol, state.size.dtype) ** 2 * state.first_size
    is_wanted = state.size > target
    if nash_sofer is not False:
        is_gaining = 2 * state.steps.astype(target.dtype) * state.last_gain > state.gain
        is_wanted |= nash_sofer & is_gaining & (state.size > 1e-6 * target)
    return (state.steps == 0) | (is_wanted & (state.last_gain != 0))


def _result(magnitude: Scalar, end: _State) -> tuple[Vector, Count]:
    return jnp.where(jnp.isnan(end.size), jnp.nan, magnitude) * end.x, end.steps
