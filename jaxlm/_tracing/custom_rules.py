"""Custom derivative rules, traced at once.

JAX traces such a rule only when it is first needed. A cached program would then keep the rule of
the call that made it, with whatever values that rule had read.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from .abstract import is_inexact
from .interpret import evaluate
from .program import Action, Program, share_out

RULE_CALLS = ("custom_jvp_call", "custom_vjp_call")


def inexact_operands(equation: JaxprEqn) -> list[int]:
    return [k for k, atom in enumerate(equation.invars) if is_inexact(atom.aval)]


def closure_of(equation: JaxprEqn) -> list[int]:
    """The real or complex operands that a function with a custom rule closes over."""
    count = equation.params["num_consts"] if equation.primitive.name in RULE_CALLS else 0
    return [k for k in inexact_operands(equation) if k < count]


def trace_rule(equation: JaxprEqn) -> tuple[list[Any], tuple[int, ...]] | None:
    """The jaxprs of the rule, and the operands that it differentiates. None if it is unusual."""
    if equation.params["symbolic_zeros"] or not all(is_inexact(v.aval) for v in equation.outvars):
        return None
    inexact = inexact_operands(equation)
    for first in range(len(closure_of(equation)), len(inexact) + 1):
        try:
            return _rule_in(equation, tuple(inexact[first:])), tuple(inexact[first:])
        except Exception as error:  # A rule may raise anything to refuse a derivative.
            # Within another rule, only this error shows which of the operands are closed over.
            if "closed-over" not in str(error):
                break
    return None


def _rule_in(equation: JaxprEqn, moving: tuple[int, ...]) -> list[Any]:
    types = [atom.aval for atom in equation.invars]

    def of_moving(operands: Sequence[Any], *new: Any) -> list[Any]:
        replaced = dict(zip(moving, new, strict=True))
        return evaluate(equation, *(replaced.get(k, old) for k, old in enumerate(operands)))

    def push(operands: list[Any], tangents: list[Any]) -> Any:
        primals = [operands[k] for k in moving]
        return jax.jvp(functools.partial(of_moving, operands), primals, tangents)

    def forward(operands: list[Any]) -> Any:
        return jax.vjp(functools.partial(of_moving, operands), *(operands[k] for k in moving))

    if equation.primitive.name == "custom_jvp_call":
        return [jax.make_jaxpr(push)(types, [types[k] for k in moving])]
    first, (results, pullback) = jax.make_jaxpr(forward, return_shape=True)(types)
    return [first, jax.make_jaxpr(lambda pull, u: pull(u))(pullback, results)]


@dataclasses.dataclass(frozen=True)
class CustomJvp:
    programs: tuple[Program, ...]  # the function and its rule
    moving: tuple[int, ...]

    def __call__(self, operands: list[Any]) -> Sequence[Any]:
        primal, rule = self.programs

        @jax.custom_jvp
        def function(*operands: Any) -> list[Any]:
            (own, _), inputs = share_out(self.programs, operands)
            return primal(*own, *inputs)

        @functools.partial(function.defjvp, symbolic_zeros=True)
        def push(operands: Sequence[Any], tangents: Sequence[Any]) -> Any:
            (_, own), inputs = share_out(self.programs, operands)
            changes = share_out(self.programs, tangents)[1]
            given = [
                jnp.zeros_like(inputs[k]) if isinstance(changes[k], SymbolicZero) else changes[k]
                for k in self.moving
            ]
            results = rule(*own, *inputs, *given)
            return results[: len(primal.outputs)], results[len(primal.outputs) :]

        return function(*operands)


@dataclasses.dataclass(frozen=True)
class CustomVjp:
    programs: tuple[Program, ...]  # the function, its forward pass and its backward pass
    moving: tuple[int, ...]

    def __call__(self, operands: list[Any]) -> Sequence[Any]:
        primal, first, second = self.programs
        count = len(primal.outputs)
        offset = sum(program.constant_count for program in self.programs)

        @jax.custom_vjp
        def function(*operands: Any) -> list[Any]:
            (own, _, _), inputs = share_out(self.programs, operands)
            return primal(*own, *inputs)

        def forward(*operands: Any) -> Any:
            (_, own, later), inputs = share_out(self.programs, operands)
            results = first(*own, *inputs)
            return results[:count], [*later, *results[count:]]

        def backward(saved: list[Any], cotangents: list[Any]) -> tuple[Any, ...]:
            found = dict(zip(self.moving, second(*saved, *cotangents), strict=True))
            return tuple(found.get(k - offset) for k in range(size))

        size = len(operands)
        function.defvjp(forward, backward)
        return function(*operands)


@dataclasses.dataclass(frozen=True)
class UntracedRule:
    """A function whose rule is of a higher order than any that was traced."""

    programs: tuple[Program, ...]

    def __call__(self, operands: list[Any]) -> Sequence[Any]:
        function = jax.custom_jvp(lambda *inputs: self.programs[0](*inputs))

        @function.defjvp
        def refuse(*_: Any) -> Any:
            raise NotImplementedError(
                "Take a derivative of so high an order inside `jax.jit`, since the residual has a "
                "custom derivative rule."
            )

        return function(*operands)


@dataclasses.dataclass(frozen=True)
class FixedClosure:
    """A call that refuses a derivative in the values that its function closes over.

    The rule says nothing of those, and under `jit` JAX would take their derivatives to be zero.
    """

    call: Action
    closed: tuple[int, ...]  # their places among the operands

    def __call__(self, operands: list[Any]) -> Sequence[Any]:
        return self.call([_fixed(a) if k in self.closed else a for k, a in enumerate(operands)])


def refusing_derivatives(kind: type[Exception], message: str) -> Callable[[Any], Any]:
    """The identity on pytrees, which raises an error if it is differentiated."""
    identity = jax.custom_jvp(lambda tree: tree)

    @identity.defjvp
    def refuse(*_: Any) -> Any:
        raise kind(message)

    return identity


_fixed = refusing_derivatives(
    RuntimeError,
    "A function with a custom_jvp or custom_vjp rule closes over a value that is being "
    "differentiated, and its rule does not cover that closure. Pass the value as an argument.",
)
