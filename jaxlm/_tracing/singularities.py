"""Derivatives that stay finite where the chain rule gives 0·∞ or overflows.

In (dose / c)**h at a dose of zero, and in 1 / (1 + exp(z)) where the exponential overflows, some
intermediate value is stuck at zero or infinity, and the true derivative through it is zero. So such
entries are treated as constants. No value changes. That is wrong only if the unknowns themselves
sit on the singularity, which `_problem/singular_point.py` looks for.

This file decides which operations need a guard, and `guards.py` has the guards.
"""

import itertools
from collections.abc import Container, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .control_flow import run_with_bodies, scan_counts, take_apart
from .guards import Guards, guarded_result
from .interpret import evaluate, is_canonical
from .source import at_source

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


def guarded(jaxpr: Jaxpr, unknowns: Sequence[Any]) -> tuple[Jaxpr, bool]:
    """The program with its guards, and whether the unknowns can sit on a singularity.

    `unknowns` are among its inputs.
    """
    moving = [variable in set(unknowns) for variable in jaxpr.invars]
    plan = _Plan(jaxpr, _ORDINARY, False, moving, _parameters(jaxpr, unknowns))
    if not plan.is_needed:
        return jaxpr, False
    traced = jax.make_jaxpr(plan.run)(*(v.aval for v in jaxpr.invars))
    return (jaxpr, False) if traced.consts else (traced.jaxpr, plan.is_singular and plan.has_cause)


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


def _moving_inside(equation: JaxprEqn, moves: list[bool]) -> Iterable[bool]:
    """Which inputs of the operation's bodies depend on the unknowns, given which operands do."""
    if equation.primitive.name == "jit":
        return moves
    if equation.primitive.name != "scan" or equation.effects or not take_apart(equation):
        return itertools.repeat(any(moves))
    # Whatever moves can reach the carry, but not the other operands.
    fixed, carried = scan_counts(equation)
    return [*moves[:fixed], *[any(moves)] * carried, *moves[fixed + carried :]]


class _Plan:
    """Which operations need a guard. An infinity matters only if a later one can absorb it.

    `moving_inputs` says which inputs depend on the unknowns.
    """

    def __init__(
        self,
        traced: Any,
        risk_of_inputs: int,
        is_absorbed: bool,
        moving_inputs: Iterable[bool],
        parameters: Container[Any] = (),
    ) -> None:
        self._jaxpr, self._consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
        absorbed = self._absorbed(is_absorbed)
        # A logarithm brings a huge value back to where its derivative counts.
        flattened = self._absorbed(False, barriers=("log", "log1p"))
        selected = self._absorbed(is_absorbed, saturation=False)
        risks = dict.fromkeys(self._jaxpr.invars, risk_of_inputs)
        moving = set(itertools.compress(self._jaxpr.invars, moving_inputs))
        self._steps: list[tuple[JaxprEqn, list[_Plan], Guards]] = []
        self.has_cause = False  # whether the unknowns reach a pole, an overflow or a branch point
        for equation in self._jaxpr.eqns:
            name = equation.primitive.name
            given = [
                _ORDINARY if isinstance(v, Literal) else risks.get(v, 0) for v in equation.invars
            ]
            incoming = max(given, default=_ORDINARY)
            matters = not absorbed.isdisjoint(equation.outvars)
            moves = [not isinstance(v, Literal) and v in moving for v in equation.invars]
            if any(moves):
                # An operation with an effect may write into a `jax.Ref` among its operands.
                written = equation.invars if equation.effects else []
                moving.update(equation.outvars, (v for v in written if not isinstance(v, Literal)))
            inner = _moving_inside(equation, moves)
            plans = [_Plan(body, incoming, matters, inner) for body in _bodies(equation)]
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
            is_cause = own > _ORDINARY or name in _WITH_BRANCH_POINTS
            self.has_cause |= is_cause and (moves[1] if name == "div" else any(moves))
            self.has_cause |= any(plan.has_cause for plan in plans)
            risk = max(plan.risk for plan in plans) if plans else max(incoming, own)
            if name == "fft":  # One infinity makes a whole transform NaN, so none gets past it.
                risk = _ORDINARY
            risks |= dict.fromkeys(equation.outvars, risk)
            is_real = name in _NONLINEAR and all(
                jnp.issubdtype(v.aval.dtype, jnp.floating) and is_canonical(v.aval)
                for v in equation.outvars
            )
            # Ordinary units can take float32, but not float64, to where a square overflows.
            is_wide = is_real and equation.outvars[0].aval.dtype == jnp.float64
            guards = Guards(
                branch_point=is_real and name in _WITH_BRANCH_POINTS,
                infinity=is_real and matters and risk > _ORDINARY,
                absorbs_overflow=is_real
                and _saturates(equation)
                and given[name == "div"] >= (_POLE if name == "pow" else _HUGE),
                feeds_overflow=is_real
                and risk == _HUGE
                and not flattened.isdisjoint(equation.outvars),
                extreme_base=is_real
                and (name in ("div", "pow", "rsqrt") or _is_reciprocal(equation))
                and moves[name == "div"]
                and (incoming == _HUGE or not is_wide),
            )
            self._steps.append((equation, plans, guards))
        results = [v for v in self._jaxpr.outvars if not isinstance(v, Literal)]
        # A body with an effect may pass a value on through a `jax.Ref`.
        passed_on = risks if self._jaxpr.effects else results
        self.risk: int = max((risks.get(v, _ORDINARY) for v in passed_on), default=_ORDINARY)
        self.is_needed: bool = any(
            any(guards) or any(plan.is_needed for plan in plans) for _, plans, guards in self._steps
        )
        self.is_singular: bool = any(
            guards.is_singular or any(plan.is_singular for plan in plans)
            for _, plans, guards in self._steps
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
            with equation.ctx.manager, at_source(equation.source_info.traceback):
                if any(guards):
                    results = [guarded_result(equation, operands, guards)]
                elif not any(plan.is_needed for plan in plans):
                    results = evaluate(equation, *operands)
                elif parts := take_apart(equation):
                    results = run_with_bodies(parts[1], [plan.run for plan in plans], operands)
                else:
                    results = plans[0].run(*operands)
            values.update(zip(equation.outvars, results, strict=True))
        return read(self._jaxpr.outvars)
