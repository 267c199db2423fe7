"""What the analyses have in common that follow a jaxpr without the values of its inputs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .control_flow import scan_counts
from .interpret import REARRANGING, Rule, evaluate, interpret, rearrange_on_host

# These move entries about. Their operands from this position on say where to.
_MOVING: dict[str, int | None] = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_MOVING |= dict.fromkeys([*REARRANGING, "broadcast_in_dim", "concatenate", "pad", "stack", "tile"])
MOVES = frozenset(_MOVING)
# These run one body, which is the parameter of this name.
BODIES = dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr")
BODIES["remat2"] = "jaxpr"


class Unknown:
    """It stands for an array whose value is not known. An analysis adds what it does know."""


def run(traced: Any, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """`interpret`, for a jaxpr that is open or closed."""
    with jax.ensure_compile_time_eval():
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        return interpret(jaxpr, constants, inputs, rule)


def is_known(value: Any) -> bool:
    return not isinstance(value, Unknown | jax.core.Tracer)


def types_of(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def is_inexact(like: Any) -> bool:
    return jnp.issubdtype(like.dtype, jnp.inexact)


def indices_or_unknown(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    """Integers are worked out if they can be, since they may say which entry goes where."""
    results = types_of(equation.outvars)
    if equation.effects or not all(map(is_known, operands)) or any(map(is_inexact, results)):
        return [Unknown() for _ in results]
    return evaluate(equation, *operands)


def moved_operands(equation: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    """The operands whose entries the operation moves, if it only moves them to known places."""
    if (name := equation.primitive.name) not in MOVES:
        return None
    arrays = operands[: _MOVING[name]]
    return arrays if all(map(is_known, operands[len(arrays) :])) else None


def move(equation: JaxprEqn, labels: list[np.ndarray], operands: list[Any]) -> list[np.ndarray]:
    """The operation on integer labels in place of those operands. It fills any gaps with zero."""
    name, params = equation.primitive.name, equation.params
    pairs = zip(labels, types_of(equation.invars), strict=False)
    labels = [np.broadcast_to(own, like.shape) for own, like in pairs]
    if name in REARRANGING:
        return rearrange_on_host(name, params, labels[0])
    if name == "broadcast_in_dim":
        new_axes = set(range(len(params["shape"]))) - set(params["broadcast_dimensions"])
        return [np.broadcast_to(np.expand_dims(labels[0], tuple(new_axes)), params["shape"])]
    if name == "concatenate":
        return [np.concatenate(labels, params["dimension"])]
    if name == "gather":
        equation = equation.replace(params=params | {"fill_value": 0})
    return list(map(np.asarray, evaluate(equation, *labels, *operands[len(labels) :])))


def scan_operands(equation: JaxprEqn, operands: list[Any]) -> tuple[list, list, list]:
    """What all iterations share, the first carry, and the arrays that have a row for each."""
    first, carried = scan_counts(equation)
    end = first + carried
    return operands[:first], operands[first:end], operands[end:]
