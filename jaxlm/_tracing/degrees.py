"""Whether a traced function is affine in some entries of its inputs, whatever the others are.

Each entry of each array gets a degree in those inputs: constant, affine or nonlinear. An operation
that is not understood makes all its results nonlinear, so an answer of "affine" is always right.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .interpret import ELEMENTWISE, REARRANGING, evaluate, interpret, rearrange_on_host

_CONSTANT, _AFFINE, _NONLINEAR = 0, 1, 2
# Each entry of the result is a sum of multiples of the operands' entries at its position.
_ADDING = frozenset("add add_any complex conj copy imag neg real sub".split())
# These move entries about. Their operands from this position on say where to.
_MOVING: dict[str, int | None] = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_MOVING |= dict.fromkeys(["concatenate", "pad", "stack", "tile"])
# These are affine in all their operands together, but for any indices.
_MIXING = frozenset([*_MOVING, "cumsum", "fft", "scatter", "scatter-add"])
# These run one body, which is the parameter of this name.
_BODIES = dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr")
_BODIES |= dict.fromkeys(["checkpoint", "remat2"], "jaxpr")


class _Degrees(NamedTuple):
    """What stands for an array whose value is not known."""

    entries: np.ndarray  # It broadcasts to the array's shape.


def is_affine(traced: Any, chosen: Sequence[np.ndarray | bool]) -> bool:
    """Whether a closed jaxpr is jointly affine in the entries that are marked in its inputs."""
    inputs = [_Degrees(np.asarray(mask, np.int8)) for mask in chosen]
    with jax.ensure_compile_time_eval():
        return all(_highest(result) <= _AFFINE for result in _run(traced, inputs))


def _run(traced: Any, inputs: list[Any]) -> list[Any]:
    return interpret(getattr(traced, "jaxpr", traced), getattr(traced, "consts", ()), inputs, _rule)


def _entries(value: Any) -> np.ndarray:
    return value.entries if isinstance(value, _Degrees) else np.zeros((), np.int8)


def _highest(value: Any) -> int:
    return int(_entries(value).max(initial=_CONSTANT))


def _uniform(degree: int) -> _Degrees:
    return _Degrees(np.asarray(min(degree, _NONLINEAR), np.int8))


def _is_known(value: Any) -> bool:
    return not isinstance(value, _Degrees | jax.core.Tracer)


def _types(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def _is_inexact(like: Any) -> bool:
    return jnp.issubdtype(like.dtype, jnp.inexact)


def _rule(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, params, results = equation.primitive.name, equation.params, _types(equation.outvars)
    if not any(map(_highest, operands)) and not equation.effects:
        # Indices are worked out, since they say which entry goes where.
        if all(map(_is_known, operands)) and not any(map(_is_inexact, results)):
            return evaluate(equation, *operands)
        return [_uniform(_CONSTANT)] * len(results)
    if name in _BODIES:
        return _run(params[_BODIES[name]], operands)
    if name == "scan":
        return _of_scan(equation, operands)
    if name == "cond" and not _highest(operands[0]):
        branches = [_run(branch, operands[1:]) for branch in params["branches"]]
        return [_uniform(max(map(_highest, same))) for same in zip(*branches, strict=True)]
    if name in ELEMENTWISE:
        return [_Degrees(_of_elementwise(equation, list(map(_entries, operands))))]
    if (found := _of_rearrangement(equation, operands)) is not None:
        return [_Degrees(np.asarray(entries)) for entries in found]
    return [_uniform(_of_mixture(name, list(map(_highest, operands))))] * len(results)


def _of_elementwise(equation: JaxprEqn, degrees: list[np.ndarray]) -> np.ndarray:
    name, largest = equation.primitive.name, functools.reduce(np.maximum, degrees)
    keeps_value = name == "convert_element_type" and _is_inexact(equation.outvars[0].aval)
    if name in _ADDING or keeps_value or (name == "integer_pow" and equation.params["y"] == 1):
        return largest
    if name == "mul":
        return np.minimum(degrees[0] + degrees[1], _NONLINEAR)
    steering = degrees[1] if name == "div" else degrees[0] if name == "select_n" else largest
    return np.where(steering > _CONSTANT, np.int8(_NONLINEAR), largest)


def _of_rearrangement(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any] | None:
    name, params = equation.primitive.name, equation.params
    if name not in {*REARRANGING, *_MOVING, "reduce_sum", "broadcast_in_dim"}:
        return None
    pairs = zip(operands, _types(equation.invars), strict=True)
    whole = [np.broadcast_to(_entries(operand), like.shape) for operand, like in pairs]
    if name in REARRANGING:
        return rearrange_on_host(name, params, whole[0])
    if name == "reduce_sum":
        return [whole[0].max(tuple(params["axes"]), initial=_CONSTANT)]
    if name == "broadcast_in_dim":
        new_axes = set(range(len(params["shape"]))) - set(params["broadcast_dimensions"])
        return [np.expand_dims(whole[0], tuple(new_axes))]
    arrays = whole[: _MOVING[name]]
    if not all(map(_is_known, indices := operands[len(arrays) :])):
        return None
    dtype = _types(equation.outvars)[0].dtype
    (moved,) = evaluate(equation, *[a.astype(dtype) for a in arrays], *indices)
    # A gather fills with NaN, or with any value of the user's, where an index is out of range.
    return [np.clip(np.nan_to_num(np.asarray(moved).real), _CONSTANT, _NONLINEAR).astype(np.int8)]


def _of_mixture(name: str, degrees: list[int]) -> int:
    if name in ("dot_general", "conv_general_dilated"):
        return degrees[0] + degrees[1]
    if name in ("polynomial", "triangular_solve"):
        return _NONLINEAR if degrees[0] else max(degrees)
    # An index that depends on the inputs is nonlinear already, since it was rounded.
    return max(degrees) if name in _MIXING else _NONLINEAR


def _of_scan(equation: JaxprEqn, operands: list[Any]) -> list[_Degrees]:
    """The carry's degrees rise from pass to pass until they settle."""
    body = equation.params["jaxpr"]

    def unstacked(inner: list[Any], outer: Sequence[Any]) -> int:
        """Stacked arrays come last, and have one more axis than the body sees."""
        return sum(a.ndim == b.ndim for a, b in zip(inner, _types(outer), strict=True))

    carried = unstacked(body.out_avals, equation.outvars)
    end = unstacked(body.in_avals, equation.invars)
    shared, rows = operands[: end - carried], [_uniform(_highest(row)) for row in operands[end:]]
    carry = list(map(_highest, operands[end - carried : end]))
    while True:
        results = list(map(_highest, _run(body, [*shared, *map(_uniform, carry), *rows])))
        if (raised := list(map(max, carry, results))) == carry:
            return list(map(_uniform, [*carry, *results[carried:]]))
        carry = raised
