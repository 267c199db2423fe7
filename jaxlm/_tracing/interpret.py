"""Running a traced program one operation at a time, under a rule of our own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .source import at_source

# Operations whose result at each position depends only on the operands at that position.
ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div drop_overflow eq erf erf_inv erfc exp exp2 expm1
    floor ge gt imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not
    one_minus_square or pow real rem round rsqrt select_n sign sin sinh sqrt square stop_gradient
    sub tan tanh xor""".split()
)
# Operations that only move the entries of their one operand.
REARRANGING = frozenset("reshape rev slice split squeeze transpose unstack".split())

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def evaluate(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """The operation's ordinary results, under the settings that JAX had when it was traced."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def is_canonical(like: Any) -> bool:
    """False for 64 bits with x64 off. JAX would narrow any new operation on such a value."""
    dtype = getattr(like, "dtype", None)
    return not isinstance(dtype, np.dtype) or jax.dtypes.canonicalize_dtype(dtype) == dtype


def interpret(jaxpr: Jaxpr, captured: Sequence[Any], args: Sequence[Any], rule: Rule) -> list[Any]:
    """The program's results, with `rule(equation, operands)` for each operation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*captured, *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        with at_source(equation.source_info.traceback):
            if equation.primitive.name == "jit":
                inner = equation.params["jaxpr"]
                results: Sequence[Any] = interpret(inner.jaxpr, inner.consts, operands, rule)
            else:
                results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def rearrange_on_host(name: str, params: dict[str, Any], a: np.ndarray) -> list[np.ndarray]:
    """One of `REARRANGING` in NumPy, since JAX would compile a program for each."""
    match name:
        case "reshape":
            order = params["dimensions"] or range(a.ndim)
            return [a.transpose(order).reshape(params["new_sizes"])]
        case "rev":
            return [np.flip(a, params["dimensions"])]
        case "slice":
            ends = (
                params["start_indices"],
                params["limit_indices"],
                params["strides"] or [1] * a.ndim,
            )
            return [np.asarray(a[tuple(map(slice, *ends))])]
        case "split":
            return np.split(a, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "squeeze":
            return [a.squeeze(params["dimensions"])]
        case "transpose":
            return [a.transpose(params["permutation"])]
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(a, params["axis"], 0)]
    raise ValueError(f"{name} is no rearrangement.")
