"""Derivatives that stay finite where the chain rule gives 0·∞ or overflows.

In (dose / c)**h at a dose of zero, and in 1 / (1 + exp(z)) where the exponential overflows, some
intermediate value is stuck at zero or infinity, and the true derivative through it is zero. So such
entries are treated as constants. No value changes. That is wrong only if the unknowns themselves
sit on the singularity, which `_problem/singular_point.py` looks for.
"""

import functools
from collections.abc import Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from .control_flow import run_with_bodies, take_apart
from .interpret import evaluate

_GROWING = {"exp", "exp2", "expm1", "sinh", "cosh", "pow"}
_WITH_POLES = {"div", "log", "log1p", "rsqrt", "atanh"}
# These can turn an infinite operand into a finite result.
_SATURATING = {"div", "pow", "rsqrt", "exp", "exp2", "expm1", "tanh", "atan", "erf", "erfc"}
_SATURATING |= {"logistic"}
_SELECTING = {"select_n", "min", "max", "clamp"}
# These are finite at some point where their slope is not.
_WITH_BRANCH_POINTS = {"sqrt", "cbrt", "pow", "acos", "asin", "acosh", "atan2"}
_NONLINEAR = _GROWING | _WITH_POLES | _SATURATING | _WITH_BRANCH_POINTS
_NONLINEAR |= {"mul", "square", "integer_pow"}

# What a value may be: always ordinary, infinite or NaN at a pole, or also huge by overflow.
_ORDINARY, _POLE, _HUGE = range(3)


def guarded(jaxpr: Jaxpr, unknowns: Sequence[Any]) -> Jaxpr | None:
    """The program with guards, or None if it needs none. `unknowns` are among its inputs."""
    plan = _Plan(jaxpr, _ORDINARY, is_absorbed=False, parameters=_parameters(jaxpr, unknowns))
    if not plan.is_needed:
        return None
    traced = jax.make_jaxpr(plan.run)(*(v.aval for v in jaxpr.invars))
    return None if traced.consts else traced.jaxpr


def _parameters(jaxpr: Jaxpr, unknowns: Sequence[Any]) -> set[Any]:
    """The values that are made from the unknowns and from single numbers, such as 2σ²."""
    found = set(unknowns)
    for equation in jaxpr.eqns:
        others = [v for v in equation.invars if isinstance(v, Literal) or v not in found]
        if len(others) < len(equation.invars) and all(v.aval.size == 1 for v in others):  # type: ignore[attr-defined]
            found.update(equation.outvars)
    return found


def _is_reciprocal(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "integer_pow" and equation.params["y"] < 0


def _saturates(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _SATURATING or _is_reciprocal(equation)


def _bodies(equation: JaxprEqn) -> list[Any]:
    if equation.primitive.name == "jit":
        return [equation.params["jaxpr"]]
    parts = take_apart(equation)
    return parts[0] if parts else []


class _Plan:
    """Which operations need a guard. An infinity matters only if a later one can absorb it."""

    def __init__(
        self, traced: Any, risk_of_inputs: int, is_absorbed: bool, parameters: Container[Any] = ()
    ) -> None:
        self._jaxpr, self._consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
        absorbed = self._absorbed(is_absorbed)
        # A logarithm brings a huge value back to where its derivative counts.
        flattened = self._absorbed(False, barriers=("log", "log1p"))
        selected = self._absorbed(is_absorbed, saturation=False)
        risks = dict.fromkeys(self._jaxpr.invars, risk_of_inputs)
        self._steps: list[tuple[JaxprEqn, list[_Plan], tuple[bool, ...]]] = []
        for equation in self._jaxpr.eqns:
            name = equation.primitive.name
            given = [
                _ORDINARY if isinstance(v, Literal) else risks.get(v, 0) for v in equation.invars
            ]
            incoming = max(given, default=_ORDINARY)
            matters = not absorbed.isdisjoint(equation.outvars)
            plans = [_Plan(body, incoming, matters) for body in _bodies(equation)]
            has_pole = name in _WITH_POLES or _is_reciprocal(equation)
            if name == "div":
                divisor, (result,) = equation.invars[1], equation.outvars
                # A model has no derivative where a width that all its entries share is zero.
                has_pole = not isinstance(divisor, Literal) and not (
                    divisor in parameters
                    and divisor.aval.size < result.aval.size  # type: ignore[attr-defined]
                    and result not in selected
                )
            own = _HUGE if name in _GROWING else _POLE if has_pole else _ORDINARY
            risk = max([incoming, own, *(plan.risk for plan in plans)])
            risks |= dict.fromkeys(equation.outvars, risk)
            is_real = name in _NONLINEAR and all(
                jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars
            )
            guards = (
                is_real and name in _WITH_BRANCH_POINTS,
                is_real and matters and risk > _ORDINARY,
                is_real
                and _saturates(equation)
                and incoming >= (_POLE if name == "pow" else _HUGE),
                is_real and name in _GROWING and not flattened.isdisjoint(equation.outvars),
            )
            self._steps.append((equation, plans, guards))
        self.risk: int = max(risks.values(), default=_ORDINARY)
        self.is_needed: bool = any(
            any(guards) or any(plan.is_needed for plan in plans) for _, plans, guards in self._steps
        )

    def _absorbed(
        self, outputs_are: bool, barriers: tuple[str, ...] = (), saturation: bool = True
    ) -> set[Any]:
        """The values that may be infinite although the final results are finite."""
        found = {v for v in self._jaxpr.outvars if outputs_are and not isinstance(v, Literal)}
        for equation in reversed(self._jaxpr.eqns):
            name, operands = equation.primitive.name, equation.invars
            if name in barriers:
                continue
            if found.isdisjoint(equation.outvars):
                if not (
                    (saturation and _saturates(equation)) or name in _SELECTING or _bodies(equation)
                ):
                    continue
                operands = operands[1:] if name == "div" else operands
            found |= {v for v in operands if not isinstance(v, Literal)}
        return found

    def run(self, *args: Any) -> list[Any]:
        variables = [*self._jaxpr.constvars, *self._jaxpr.invars]
        values = dict(zip(variables, [*self._consts, *args], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation, plans, guards in self._steps:
            operands = read(equation.invars)
            with equation.ctx.manager:
                if any(guards):
                    results = [_guard(equation, operands, *guards)]
                elif not any(plan.is_needed for plan in plans):
                    results = evaluate(equation, *operands)
                elif parts := take_apart(equation):
                    results = run_with_bodies(parts[1], [plan.run for plan in plans], operands)
                else:
                    results = plans[0].run(*operands)
            values.update(zip(equation.outvars, results, strict=True))
        return read(self._jaxpr.outvars)


def _at_branch_point(name: str, operands: list[Array]) -> Array:
    if name == "pow":
        return (operands[0] == 0) & (operands[1] < 2) & (operands[1] != 0)
    if name == "atan2":
        return (operands[0] == 0) & (operands[1] == 0)
    return operands[0] == 0 if name in ("sqrt", "cbrt") else jnp.abs(operands[0]) == 1


def _guard(
    equation: JaxprEqn,
    operands: list[Any],
    at_branch: bool,
    at_infinity: bool,
    at_overflow: bool,
    near_infinity: bool,
) -> Array:
    """The operation's result, with no derivative where it is singular."""
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    limits, shape = jnp.finfo(dtype), equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    operands = [jnp.asarray(operand) for operand in operands]
    frozen = lax.stop_gradient(operands)
    masks = [_at_branch_point(name, frozen)] if at_branch else []
    if at_infinity:
        # A second derivative multiplies by the first, which overflows before the value does.
        largest = float(limits.max) / (2**16 if near_infinity and limits.bits >= 32 else 1)
        masks.append(~(jnp.abs(evaluate(equation, *frozen)[0]) <= largest))
    if at_overflow:
        # A derivative overflows a little before its value does.
        masks.append(jnp.abs(frozen[name == "div"]) > 2.0 ** (3 * limits.maxexp // 4))
    mask = jnp.broadcast_to(functools.reduce(jnp.logical_or, masks), shape)

    def hold(value: Array) -> Array:
        value = jnp.broadcast_to(value, shape)
        return lax.select(mask, lax.stop_gradient(value), value)

    # Holding the result discards the NaN of forward mode, and holding the operands that of reverse.
    held = [hold(operand) for operand in operands]
    if name == "div" and at_overflow:
        # The quotient rule squares the denominator. Scaling by a power of two changes no digit.
        scale, eighth = jnp.ones_like(frozen[1]), limits.maxexp // 8
        for k in (2, 4):
            is_large = jnp.abs(frozen[1]) > 2.0 ** (k * eighth)
            scale = jnp.where(is_large, dtype.type(2.0 ** -((k + 1) * eighth)), scale)
        held = [jnp.broadcast_to(scale, shape) * operand for operand in held]
    result = hold(evaluate(equation, *held)[0])
    if name == "pow":  # A first power is smooth at zero, though its second derivative is 0·∞.
        is_identity = jnp.broadcast_to((frozen[0] == 0) & (frozen[1] == 1), shape)
        result = lax.select(is_identity, jnp.broadcast_to(operands[0], shape), result)
    return result
