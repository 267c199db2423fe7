"""JAX's elementwise operations on real numbers, integers and booleans."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from . import bessel, exponentials, special, trigonometry
from .arrays import Array, Index, derived
from .floats import remainder
from .graph import BOOL, Node, absent, const
from .polynomials import horner
from .scalars import (
    add,
    apply,
    bitcast,
    both,
    clip,
    convert,
    div,
    equal,
    is_finite,
    less,
    maximum,
    minimum,
    mul,
    select,
    sub,
)

Formula = Callable[..., Node]


def _abs(x: Node) -> Node:
    return apply("abs", x) if x.dtype.kind == "f" else select(less(x, 0), sub(0, x), x)


def _sign(x: Node) -> Node:
    return select(less(0, x), 1, x if x.dtype.kind == "u" else select(less(x, 0), -1, x))


def _whole_quotient(a: Node, b: Node) -> Node:
    """As XLA defines it where the processor would trap: a / 0 is all ones, and a / −1 is −a."""
    ones = apply("not", const(0, a.dtype))
    is_negation = equal(b, ones) if a.dtype.kind == "i" else const(False, BOOL)
    quotient = apply("quotient", a, select(apply("or", equal(b, 0), is_negation), 1, b))
    return select(equal(b, 0), ones, select(is_negation, sub(0, a), quotient))


def _div(a: Node, b: Node) -> Node:
    return div(a, b) if a.dtype.kind == "f" else _whole_quotient(a, b)


def _rem(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return remainder(a, b)
    return sub(a, mul(_whole_quotient(a, b), b))


def _pow(a: Node, b: Node) -> Node:
    if b.value in (0, 1, 2):
        return integer_power(a, int(b.value), mul, const(1, a.dtype))
    return exponentials.power(a, convert(b, a.dtype))


def integer_power(x: Any, n: int, times: Callable[[Any, Any], Any], one: Any) -> Any:
    """xⁿ for n ≥ 0, by squaring."""
    if n < 2:
        return x if n else one
    power = integer_power(times(x, x), n // 2, times, one)
    return times(x, power) if n % 2 else power


def _select_n(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    found = cases[0]
    for k, case in enumerate(cases[1:]):
        found = select(less(k, which), case, found)
    return found


def _shift(op: str, kind: str, a: Node, count: Node) -> Node:
    """LLVM leaves a shift by the whole width undefined, and XLA does not."""
    width, dtype = 8 * a.dtype.itemsize, np.dtype(f"{kind}{a.dtype.itemsize}")
    count = bitcast(count, np.dtype(f"u{a.dtype.itemsize}"))
    shifted = apply(op, bitcast(a, dtype), bitcast(minimum(count, width - 1), dtype))
    return bitcast(shifted if kind == "i" else select(less(count, width), shifted, 0), a.dtype)


def _in_total_order(op: str, a: Node, b: Node) -> Node:
    def key(x: Node) -> Node:
        if x.dtype.kind != "f":
            return x
        bits = bitcast(x, np.dtype(f"i{x.dtype.itemsize}"))
        return select(less(bits, 0), apply("xor", bits, np.iinfo(bits.dtype).max), bits)

    return apply(op, key(a), key(b))


def _compare(op: str, a: Node, b: Node) -> Node:
    if a.dtype == BOOL:
        a, b = convert(a, np.dtype(np.int32)), convert(b, np.dtype(np.int32))
    return apply(op, a, b)


# These are worth a loop of their own, and memory for their results.
TRANSCENDENTAL: dict[str, Formula] = {
    name: getattr(module, name)
    for module, names in {
        bessel: "bessel_i0e bessel_i1e",
        exponentials: """acosh asinh atanh cbrt cosh exp exp2 exp2m1 expm1 log log1p log2 log2p1
            logistic sinh tanh""",
        trigonometry: "acos asin atan atan2 cos cospi sin sinpi tan tanpi",
        special: "erf erfc lgamma",
    }.items()
    for name in names.split()
} | {"pow": _pow}
TRANSCENDENTAL |= {
    f"{name}pi": trigonometry.in_half_turns(TRANSCENDENTAL[name])
    for name in ("acos", "asin", "atan", "atan2")
}
_FORMULAS: dict[str, Formula] = {
    **{op: functools.partial(apply, op) for op in "sub neg and or xor not".split()},
    **{op: functools.partial(apply, op) for op in "sqrt floor ceil".split()},
    **{op: functools.partial(_compare, op) for op in "eq ne lt le".split()},
    **TRANSCENDENTAL,
    "add": lambda a, b: apply("or" if a.dtype == BOOL else "add", a, b),
    "mul": lambda a, b: apply("and" if a.dtype == BOOL else "mul", a, b),
    "max": lambda a, b: apply("or", a, b) if a.dtype == BOOL else maximum(a, b),
    "min": lambda a, b: both(a, b) if a.dtype == BOOL else minimum(a, b),
    "add_any": add,
    "abs": _abs,
    "clamp": lambda low, x, high: clip(x, low, high),
    "div": _div,
    "fmuladd": lambda a, b, c: add(mul(a, b), c),
    "ge": lambda a, b: _compare("le", b, a),
    "gt": lambda a, b: _compare("lt", b, a),
    "is_finite": is_finite,
    "le_to": functools.partial(_in_total_order, "le"),
    "lt_to": functools.partial(_in_total_order, "lt"),
    "one_minus_square": lambda x: mul(add(1, x), sub(1, x)),
    "polynomial": lambda x, *coefficients: horner(x, coefficients),
    "rem": _rem,
    "rsqrt": lambda x: div(1, apply("sqrt", x)),
    "select_n": _select_n,
    "shift_left": functools.partial(_shift, "shift_left", "u"),
    "shift_right_arithmetic": functools.partial(_shift, "shift_right", "i"),
    "shift_right_logical": functools.partial(_shift, "shift_right", "u"),
    "sign": _sign,
    "square": lambda x: mul(x, x),
}


def formula_for(name: str, params: dict[str, Any], dtype: np.dtype) -> Formula | None:
    """The operation on single entries, if it is elementwise. `dtype` is that of its result."""
    match name:
        case "convert_element_type":
            return lambda x: convert(x, dtype)
        case "bitcast_convert_type":
            return lambda x: bitcast(x, dtype)
        case "integer_pow":
            return lambda x: _integer_pow(x, params["y"])
        case "round":
            is_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
            return functools.partial(apply, "roundeven" if is_even else "round")
        case "drop_overflow":
            return lambda x: select(is_finite(x), x, 0) if params["modes"][0] else x
        case "mul" if params.get("out_dtype") is not None:
            return lambda a, b: mul(convert(a, dtype), convert(b, dtype))
    return _FORMULAS.get(name)


def _integer_pow(x: Node, n: int) -> Node:
    power = integer_power(x, abs(n), mul, const(1, x.dtype))
    return _div(const(1, x.dtype), power) if n < 0 else power


def zero_as_absent(x: Node) -> Node:
    return absent(x.dtype) if x.value == 0 else x


def times_reciprocal(a: Node, b: Node) -> Node:
    """The derivatives of a quotient share one division, which is far slower than a product.

    The reciprocal of a number near the dtype's largest underflows, and a quarter's does not.
    """
    scale = select(less(1, apply("abs", b)), const(0.25, b.dtype), 1)
    return mul(mul(a, scale), div(1, mul(b, scale)))


def entry_of(operand: Array, index: Index) -> Node:
    """The operand's entry for this index of a result, to whose shape it is broadcast."""
    if not operand.shape:
        return operand.at(())
    if 1 not in operand.shape:
        return operand.at(index)
    own = [0 if length == 1 else k for length, k in zip(operand.shape, index, strict=True)]
    return operand.shared_at(own, index)


def mapped(
    formula: Formula, shape: Sequence[int], dtype: np.dtype, operands: Sequence[Array]
) -> Array:
    return derived(shape, dtype, lambda i: formula(*[entry_of(a, i) for a in operands]), operands)
