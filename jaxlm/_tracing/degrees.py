"""Whether a traced function is affine in some entries of its inputs, whatever the others are.

Each entry of each array gets a degree in those inputs: constant, affine or nonlinear. An operation
that is not understood makes all its results nonlinear, so an answer of "affine" is always right.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from .abstract import (
    BODIES,
    MOVES,
    Unknown,
    indices_or_unknown,
    is_inexact,
    move,
    moved_operands,
    run,
    scan_operands,
    types_of,
)
from .interpret import ELEMENTWISE

_CONSTANT, _AFFINE, _NONLINEAR = 0, 1, 2
# Each entry of the result is a sum of multiples of the operands' entries at its position.
_ADDING = frozenset("add add_any complex conj copy imag neg real sub".split())
# These are affine in all their operands together, but for any indices.
_MIXING = MOVES | {"cumsum", "fft", "scatter", "scatter-add"}


@dataclasses.dataclass
class _Degrees(Unknown):
    entries: np.ndarray  # It broadcasts to the array's shape.


def is_affine(traced: Any, chosen: Sequence[np.ndarray | bool]) -> bool:
    """Whether a closed jaxpr is jointly affine in the entries that are marked in its inputs."""
    inputs = [_Degrees(np.asarray(mask, np.int8)) for mask in chosen]
    return all(_highest(result) <= _AFFINE for result in run(traced, inputs, _rule))


def _entries(value: Any) -> np.ndarray:
    return value.entries if isinstance(value, _Degrees) else np.zeros((), np.int8)


def _highest(value: Any) -> int:
    return int(_entries(value).max(initial=_CONSTANT))


def _uniform(degree: int) -> _Degrees:
    return _Degrees(np.asarray(min(degree, _NONLINEAR), np.int8))


def _rule(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if not any(map(_highest, operands)) and not equation.effects:
        return indices_or_unknown(equation, operands)
    if name in BODIES:
        return run(params[BODIES[name]], operands, _rule)
    if name == "scan":
        return _of_scan(equation, operands)
    if name == "cond" and not _highest(operands[0]):
        branches = [run(branch, operands[1:], _rule) for branch in params["branches"]]
        return [_uniform(max(map(_highest, same))) for same in zip(*branches, strict=True)]
    if name in ELEMENTWISE:
        return [_Degrees(_of_elementwise(equation, list(map(_entries, operands))))]
    if name == "reduce_sum":
        whole = np.broadcast_to(_entries(operands[0]), types_of(equation.invars)[0].shape)
        return [_Degrees(np.asarray(whole.max(tuple(params["axes"]), initial=_CONSTANT)))]
    if (arrays := moved_operands(equation, operands)) is not None:
        return list(map(_Degrees, move(equation, list(map(_entries, arrays)), operands)))
    return [_uniform(_of_mixture(name, list(map(_highest, operands))))] * len(equation.outvars)


def _of_elementwise(equation: JaxprEqn, degrees: list[np.ndarray]) -> np.ndarray:
    name, largest = equation.primitive.name, functools.reduce(np.maximum, degrees)
    keeps_value = name == "convert_element_type" and is_inexact(equation.outvars[0].aval)
    if name in _ADDING or keeps_value or (name == "integer_pow" and equation.params["y"] == 1):
        return largest
    if name == "mul":
        return np.minimum(degrees[0] + degrees[1], _NONLINEAR)
    steering = degrees[1] if name == "div" else degrees[0] if name == "select_n" else largest
    return np.where(steering > _CONSTANT, np.int8(_NONLINEAR), largest)


def _of_mixture(name: str, degrees: list[int]) -> int:
    if name in ("dot_general", "conv_general_dilated"):
        return degrees[0] + degrees[1]
    if name in ("polynomial", "triangular_solve"):
        return _NONLINEAR if degrees[0] else max(degrees)
    # An index that depends on the inputs is nonlinear already, since it was rounded.
    return max(degrees) if name in _MIXING else _NONLINEAR


def _of_scan(equation: JaxprEqn, operands: list[Any]) -> list[_Degrees]:
    """The carry's degrees rise from pass to pass until they settle."""
    shared, first, stacked = scan_operands(equation, operands)
    carry, rows = list(map(_highest, first)), [_uniform(_highest(array)) for array in stacked]
    while True:
        inputs = [*shared, *map(_uniform, carry), *rows]
        results = list(map(_highest, run(equation.params["jaxpr"], inputs, _rule)))
        if (raised := list(map(max, carry, results))) == carry:
            return list(map(_uniform, [*carry, *results[len(carry) :]]))
        carry = raised
