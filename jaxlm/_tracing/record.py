"""Recording what a user's function computes at the moment of the call.

No inspection of Python objects can tell whether a function has changed, so it is traced on every
call. The values that it read become arguments, and the rest is a `Program` that the cache compares.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .._util.arrays import is_traced
from .callbacks import CALLBACKS, WideCallback, is_x64_local
from .context import full_precision, is_staged, is_transformed
from .control_flow import run_with_bodies, take_apart
from .custom_rules import (
    RULE_CALLS,
    CustomJvp,
    CustomVjp,
    FixedClosure,
    UntracedRule,
    closure_of,
    inexact_operands,
    trace_rule,
)
from .interpret import evaluate, is_canonical
from .keys import parameters_key
from .program import Action, Bind, Fixed, Operand, Operation, Program, share_out
from .walk import equations, primitives

# The order to which custom rules are traced. A solve differentiates its residual at most twice,
# and each derivative of the solve does so once more.
_ORDER_ALONE, _ORDER_TRANSFORMED = 2, 4
# XLA turns these powers into products and roots, if it can see them.
_CHEAP_EXPONENTS = (-2, -1, -0.5, 0.5, 1, 2, 3)
_NOTHING = Program(operations=(), outputs=(), constant_count=0)
_IDENTITY = Program(operations=(), outputs=(-1,), constant_count=1)


class Recording(eqx.Module):
    """A function as a pytree. Its leaves are the program and the values that the function read."""

    constants: list[Array]
    program: Program
    result_types: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    result_structure: Any = eqx.field(static=True)
    # A `checkify.check` cannot run inside the solve, so it is left out for the caller to run.
    has_checks: bool = eqx.field(static=True)

    @property
    def shapes(self) -> PyTree[jax.ShapeDtypeStruct]:
        return jax.tree.unflatten(self.result_structure, self.result_types)

    def returns_inputs(self, inputs: int, results: int) -> bool:
        """Whether so many of its first inputs are all among so many of its first results."""
        return set(range(inputs)) <= set(self.program.outputs[:results])

    def __call__(self, *args: PyTree[Array]) -> PyTree[Array]:
        results = self.program(*self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.result_structure, map(jnp.asarray, results))


def record(function: Callable[..., Any], *examples: PyTree) -> Recording:
    """Trace the function on arrays, or on `jax.ShapeDtypeStruct`s, like the examples."""
    with full_precision():
        # A fresh wrapper, since JAX would reuse an earlier trace of the same function object.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        order: int | None = _ORDER_ALONE
        if is_transformed():
            # The caller's own `jit` keeps its program, so there the rules can stay as they are.
            order = None if is_staged() else _ORDER_TRANSFORMED
        program, constants = _convert(traced, order)
    types, structure = jax.tree.flatten(shapes)
    return Recording(
        constants=constants,
        program=program,
        result_types=tuple(types),
        result_structure=structure,
        has_checks=_has_checks(traced),
    )


def _has_checks(traced: Any) -> bool:
    return bool(traced.effects) and "check" in primitives(traced.jaxpr)


def _convert(traced: Any, order: int | None) -> tuple[Program, list[Any]]:
    """The program and its constants."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), list(getattr(traced, "consts", ()))
    numbers = {variable: -1 - k for k, variable in enumerate(jaxpr.constvars)}
    numbers |= {variable: k for k, variable in enumerate(jaxpr.invars)}
    known = {v for v, value in zip(jaxpr.constvars, constants, strict=True) if not is_traced(value)}
    count, operations = len(jaxpr.invars), []

    def constant(value: Any) -> int:
        constants.append(value)
        return -len(constants)

    def operand(atom: Any, is_exponent: bool = False) -> Operand:
        if not isinstance(atom, Literal):
            return numbers[atom]
        value = np.array(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        is_data = jnp.issubdtype(value.dtype, jnp.inexact) or value.ndim
        # An argument would lose the 64 bits that it has from a `jax.enable_x64` of the function's.
        is_data = is_data and is_canonical(value)
        if is_data and not (is_exponent and not value.ndim and value in _CHEAP_EXPONENTS):
            return constant(value)
        own = atom.val.copy() if isinstance(atom.val, np.ndarray) else atom.val
        return Fixed((atom.aval, value.tobytes()), own)

    for equation in jaxpr.eqns:
        action, captured = _action(equation, order, known)
        is_power = equation.primitive.name == "pow"
        operands = [constant(value) for value in captured]
        given = [operand(atom, is_power and k == 1) for k, atom in enumerate(equation.invars)]
        operations.append(Operation(action, (*operands, *given), equation.source_info.traceback))
        numbers |= {variable: count + k for k, variable in enumerate(equation.outvars)}
        count += len(equation.outvars)
    outputs = tuple(operand(atom) for atom in jaxpr.outvars)
    return Program(tuple(operations), outputs, len(constants)), constants


def _action(equation: JaxprEqn, order: int | None, known: set[Any]) -> tuple[Action, list[Any]]:
    """What the operation does, and the constants inside it, which become its first operands.

    `known` holds the variables whose values no transformation traces.
    """
    name, params = equation.primitive.name, equation.params
    if name == "axis_index":
        # The batch rule takes the place of the `vmap` that names the axis, so it is read now.
        return _Inline((_IDENTITY,)), evaluate(equation)
    if name == "check":
        return _Inline((_NOTHING,)), []
    if name == "jit" and _must_be_opened(params["jaxpr"]) and _is_plain_jit(params):
        return _opened(_Inline, [params["jaxpr"]], [order])
    if parts := take_apart(equation):
        return _opened(functools.partial(_ControlFlow, parts[1]), parts[0], [order] * len(parts[0]))
    if name in CALLBACKS and is_x64_local():
        return WideCallback.of(equation), []
    if name in RULE_CALLS:
        return _rule_action(equation, order, known)
    return _bind(equation, order), []


def _opened(make: Callable, bodies: list[Any], orders: list[Any]) -> tuple[Action, list[Any]]:
    programs, constants = zip(*map(_convert, bodies, orders), strict=True)
    return make(programs), [value for own in constants for value in own]


def _rule_action(equation: JaxprEqn, order: int | None, known: set[Any]) -> tuple[Action, list]:
    def variables(places: Iterable[int]) -> list[int]:
        atoms = ((k, equation.invars[k]) for k in places)
        return [k for k, atom in atoms if not (isinstance(atom, Literal) or atom in known)]

    body, closed = equation.params["call_jaxpr"], variables(closure_of(equation))
    if order is None and closed:  # By the time JAX traced this rule, its tracers would be stale.
        order = _ORDER_TRANSFORMED
    if order == 0:
        action, constants = _opened(UntracedRule, [body], [0])
    elif order is not None and (rule := trace_rule(equation)):
        (jaxprs, moving), is_forward = rule, equation.primitive.name == "custom_jvp_call"
        closed = variables(k for k in inexact_operands(equation) if k not in moving)
        make = functools.partial(CustomJvp if is_forward else CustomVjp, moving=moving)
        action, constants = _opened(make, [body, *jaxprs], [order] + [order - 1] * len(jaxprs))
    else:
        action, constants = _bind(equation, order), []
    if closed:
        action = FixedClosure(action, tuple(len(constants) + k for k in closed))
    return action, constants


def _must_be_opened(traced: Any) -> bool:
    """Whether a function under `jit` holds values, or operations that cannot stay as they are."""
    if traced.consts:
        return True
    if (found := _contents.get(traced)) is None:
        inside = list(equations(traced.jaxpr))
        found = _contents[traced] = _Contents(
            has_check_or_closure=_has_checks(traced) or any(map(closure_of, inside)),
            has_callback=any(equation.primitive.name in CALLBACKS for equation in inside),
        )
    return found.has_check_or_closure or (found.has_callback and is_x64_local())


class _Contents(NamedTuple):
    has_check_or_closure: bool
    has_callback: bool


_contents: weakref.WeakKeyDictionary[Any, _Contents] = weakref.WeakKeyDictionary()


def _is_plain_jit(params: dict[str, Any]) -> bool:
    shardings = *params["in_shardings"], *params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


@dataclasses.dataclass(frozen=True)
class _Inline:
    programs: tuple[Program, ...]

    def __call__(self, operands: list[Any]) -> Sequence[Any]:
        return self.programs[0](*operands)


@dataclasses.dataclass(frozen=True)
class _ControlFlow:
    settings: tuple[Any, ...]
    programs: tuple[Program, ...]

    def __call__(self, operands: list[Any]) -> Sequence[Any]:
        shares, inputs = share_out(self.programs, operands)
        bodies = [functools.partial(p, *own) for p, own in zip(self.programs, shares, strict=True)]
        return run_with_bodies(self.settings, bodies, inputs)


def _bind(equation: JaxprEqn, order: int | None) -> Bind:
    key = parameters_key(equation, _convert, order)
    return Bind(equation.primitive, key, equation.ctx, equation.params)
