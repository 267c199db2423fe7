"""The guards that `singularities` puts around one operation. Each keeps the operation's value.

A guard changes a derivative only where JAX's own rule gives NaN, overflows or underflows.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .interpret import evaluate


class Guards(NamedTuple):
    """Which guards an operation needs."""

    branch_point: bool  # The result is finite where the slope is not, as in √0.
    infinity: bool  # The result may be infinite, and a later operation may absorb that.
    absorbs_overflow: bool  # An operand may be huge, and the result then hardly depends on it.
    feeds_overflow: bool  # The result may be huge, and may reach such an operation.
    extreme_base: bool  # The rule takes a power of a divisor or base that may leave the range.

    @property
    def is_singular(self) -> bool:
        return self.branch_point or self.infinity or self.absorbs_overflow or self.feeds_overflow


def guarded_result(equation: JaxprEqn, operands: list[Any], guards: Guards) -> Array:
    name, like = equation.primitive.name, equation.outvars[0].aval
    shape, limits = like.shape, jnp.finfo(like.dtype)  # type: ignore[attr-defined]
    operands = [jnp.asarray(operand) for operand in operands]
    frozen = lax.stop_gradient(operands)
    base, huge = frozen[name == "div"], 2.0 ** (3 * limits.maxexp // 4)
    # A power may well be positive, and then a tiny base does its rule no harm.
    scale = _scale_for(base, raises_tiny=name != "pow") if guards.extreme_base else None

    def operation(given: list[Array]) -> Array:
        return evaluate(equation, *given)[0] if scale is None else _rescaled(equation, given, scale)

    value = operation(frozen)
    singular, overflowing = [], []
    if guards.branch_point:
        singular.append(_at_branch_point(name, frozen))
    if guards.infinity:
        singular.append(~jnp.isfinite(value))
    if guards.absorbs_overflow:
        # A quotient or a power of a huge number is flat only if it is tiny too.
        is_flat = jnp.abs(value) < limits.eps if name in ("div", "pow") else jnp.isfinite(value)
        singular.append(jnp.isinf(base) & jnp.isfinite(value))
        overflowing.append((is_flat & (jnp.abs(base) > huge), (True, True)))
    if guards.feeds_overflow:
        # Forward derivatives go on to the operation that can tell whether they matter.
        overflowing.append((jnp.abs(value) > huge, (False, True)))

    def protect(array: Array) -> Array:
        """On the result this acts in forward mode, and on the operands in reverse mode."""
        for mask, modes in overflowing:
            array = jnp.broadcast_to(array, shape)
            mask = jnp.broadcast_to(mask, shape) & jnp.isfinite(array)
            array = lax.select(mask, _drop_overflow.bind(array, modes=modes), array)
        if singular:
            array = jnp.broadcast_to(array, shape)
            mask = jnp.broadcast_to(functools.reduce(jnp.logical_or, singular), shape)
            array = lax.select(mask, lax.stop_gradient(array), array)
        return array

    result = protect(operation(list(map(protect, operands))))
    if name == "pow":  # A first power is smooth at zero, though its second derivative is 0·∞.
        is_identity = jnp.broadcast_to((frozen[0] == 0) & (frozen[1] == 1), shape)
        result = lax.select(is_identity, jnp.broadcast_to(operands[0], shape), result)
    return result


def _at_branch_point(name: str, operands: list[Array]) -> Array:
    if name == "pow":
        return (operands[0] == 0) & (operands[1] < 2) & (operands[1] != 0)
    if name == "atan2":
        return (operands[0] == 0) & (operands[1] == 0)
    return operands[0] == 0 if name in ("sqrt", "cbrt") else jnp.abs(operands[0]) == 1


def _scale_for(base: Array, raises_tiny: bool) -> Array:
    """A power of two that brings a number towards one, to where its cube is in range.

    The product stays on its own side of one, so a numerator that is scaled with it cannot leave the
    range before the quotient does.
    """
    size, quarter = jnp.abs(base), jnp.finfo(base.dtype).maxexp // 4
    size, scale = jnp.where(size == 0, jnp.ones_like(size), size), jnp.ones_like(size)
    for limit in (base.dtype.type(2.0 ** (k * quarter)) for k in (1, 2, 3)):
        scale = jnp.where(size > limit, 1 / limit, scale)
        if raises_tiny:
            scale = jnp.where(size < 1 / limit, limit, scale)
    return scale


def _rescaled(equation: JaxprEqn, operands: list[Array], scale: Array) -> Array:
    """The quotient as (sa)/(sb), or the power as (sb)ʸ(1/s)ʸ."""
    if equation.primitive.name == "div":
        return evaluate(equation, *(lax.mul(scale, operand) for operand in operands))[0]
    base, *exponent = operands
    factors = (evaluate(equation, b, *exponent)[0] for b in (lax.mul(scale, base), 1 / scale))
    return lax.mul(*factors)


def _finite_or_zero(array: Array, modes: tuple[bool, bool]) -> Array:
    return jnp.where(jnp.isfinite(array), array, jnp.zeros_like(array)) if modes[0] else array


# The identity on finite numbers, and so linear: JAX applies it to every derivative of its operand.
# `modes` says whether it zeroes the overflowed entries in forward mode, and in reverse mode.
_drop_overflow = Primitive("drop_overflow")
_drop_overflow.def_impl(_finite_or_zero)
_drop_overflow.def_abstract_eval(lambda array, modes: array)
ad.deflinear2(_drop_overflow, lambda u, _, modes: [_drop_overflow.bind(u, modes=modes[::-1])])
batching.defvectorized(_drop_overflow)
mlir.register_lowering(_drop_overflow, mlir.lower_fun(_finite_or_zero, multiple_results=False))
