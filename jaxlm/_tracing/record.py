"""Recording what a user's function computes at the moment of the call.

No inspection of Python objects can tell whether a function has changed, so it is traced on every
call. The values that it read become arguments, and the rest is a `Program` that the cache compares.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .context import full_precision, is_staged, is_transformed
from .control_flow import run_with_bodies, take_apart
from .custom_rules import RULE_CALLS, CustomJvp, CustomVjp, UntracedRule, trace_rule
from .interpret import evaluate
from .program import Action, Bind, Fixed, Operand, Operation, Program, share_out
from .traced import primitives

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


def _convert(traced: Any, order: int | None, hoist: bool = True) -> tuple[Program, list[Any]]:
    """The program and its constants. Without `hoist`, every number stays in the program."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), list(getattr(traced, "consts", ()))
    numbers = {variable: -1 - k for k, variable in enumerate(jaxpr.constvars)}
    numbers |= {variable: k for k, variable in enumerate(jaxpr.invars)}
    count, operations = len(jaxpr.invars), []

    def constant(value: Any) -> int:
        constants.append(value)
        return -len(constants)

    def operand(atom: Any, is_exponent: bool = False) -> Operand:
        if not isinstance(atom, Literal):
            return numbers[atom]
        value = np.array(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        is_data = jnp.issubdtype(value.dtype, jnp.inexact) or value.ndim
        if hoist and is_data and not (is_exponent and not value.ndim and value in _CHEAP_EXPONENTS):
            return constant(value)
        own = atom.val.copy() if isinstance(atom.val, np.ndarray) else atom.val
        return Fixed((atom.aval, value.tobytes()), own)

    for equation in jaxpr.eqns:
        action, captured = _action(equation, order) if hoist else (_bind(equation), [])
        is_power = equation.primitive.name == "pow"
        operands = [constant(value) for value in captured]
        given = [operand(atom, is_power and k == 1) for k, atom in enumerate(equation.invars)]
        operations.append(Operation(action, (*operands, *given)))
        numbers |= {variable: count + k for k, variable in enumerate(equation.outvars)}
        count += len(equation.outvars)
    outputs = tuple(operand(atom) for atom in jaxpr.outvars)
    return Program(tuple(operations), outputs, len(constants)), constants


def _action(equation: JaxprEqn, order: int | None) -> tuple[Action, list[Any]]:
    """What the operation does, and the constants inside it, which become its first operands."""
    name, params = equation.primitive.name, equation.params

    def opened(make: Callable, bodies: list[Any], orders: list[Any]) -> tuple[Action, list[Any]]:
        programs, constants = zip(*map(_convert, bodies, orders), strict=True)
        return make(programs), [value for own in constants for value in own]

    if name == "axis_index":
        # The batch rule takes the place of the `vmap` that names the axis, so it is read now.
        return _Inline((_IDENTITY,)), evaluate(equation)
    if name == "check":
        return _Inline((_NOTHING,)), []
    if (
        name == "jit"
        and (params["jaxpr"].consts or _has_checks(params["jaxpr"]))
        and _is_plain_jit(params)
    ):
        return opened(_Inline, [params["jaxpr"]], [order])
    if parts := take_apart(equation):
        return opened(functools.partial(_ControlFlow, parts[1]), parts[0], [order] * len(parts[0]))
    if name in RULE_CALLS and order == 0:
        return opened(UntracedRule, [params["call_jaxpr"]], [0])
    if name in RULE_CALLS and order is not None and (rule := trace_rule(equation)):
        kind = CustomJvp if name == "custom_jvp_call" else CustomVjp
        bodies = [params["call_jaxpr"], *rule[0]]
        orders = [order] + [order - 1] * len(rule[0])
        return opened(functools.partial(kind, moving=rule[1]), bodies, orders)
    return _bind(equation), []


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


def _bind(equation: JaxprEqn) -> Bind:
    key = tuple((name, _key(value)) for name, value in equation.params.items())
    return Bind(equation.primitive, key, equation.ctx, equation.params)


def _key(value: Any) -> Any:
    """A stand-in for a parameter, equal to another's only if they have the same effect."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return type(value), *map(_key, value)
    try:
        hash(value)
    except TypeError:
        return object()  # It might be changed in place, so it equals nothing.
    return type(value), value


_jaxpr_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _jaxpr_key(traced: Any) -> Hashable:
    """JAX hands out one jaxpr again for a function that is under `jit`, so its key is kept."""
    if (key := _jaxpr_keys.get(traced)) is None:
        jaxpr = getattr(traced, "jaxpr", traced)
        if jaxpr.constvars or not primitives(jaxpr).isdisjoint(RULE_CALLS):
            key = object()  # Only the very same jaxpr is known to hold the same values and rules.
        else:
            key = tuple(v.aval for v in jaxpr.invars), _convert(traced, None, hoist=False)[0]
        key = _jaxpr_keys.setdefault(traced, key)
    return key
