"""The transcendental functions.

Those that fits spend their time in are inline and work on all lanes at once. The others call the C
library for each lane, in double precision.
"""

import functools
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .graph import Node, const, is_written_back, merge, node
from .scalars import (
    add,
    apply,
    bitcast,
    convert,
    div,
    equal,
    less,
    maximum,
    minimum,
    mul,
    select,
    sub,
)

IN_C_LIBRARY = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt cosh erf erfc exp2 expm1 lgamma log1p pow
    sinh tan tanh""".split()
)
# These are worth a loop of their own, and memory for their results.
TRANSCENDENTAL = IN_C_LIBRARY | {"cos", "exp", "log", "logistic", "sin"}
_DOUBLE = np.dtype(np.float64)
# ln 2 in two parts, of which the first has so few digits that its multiples are exact.
_LN2_HIGH = round(math.log(2) * 2**12) / 2**12
_LN2_LOW = float(Decimal(2).ln() - Decimal(_LN2_HIGH))
# π/2 in three parts, of which the first two have exact multiples up to this angle.
_LARGEST_REDUCED = 1e6
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_HALF_PI_HIGH, _HALF_PI_FINER = (Fraction(round(_HALF_PI * 2**k), 2**k) for k in (32, 65))
_HALF_PI_PARTS = _HALF_PI_HIGH, _HALF_PI_FINER - _HALF_PI_HIGH, _HALF_PI - _HALF_PI_FINER


def from_library(name: str, *args: Node) -> Node:
    dtype = args[0].dtype if is_written_back() else _DOUBLE
    result = node("call", dtype, *(convert(a, dtype) for a in args), detail=name)
    return convert(result, args[0].dtype)


def _unless_written_back(formula: Callable[[Node], Node]) -> Callable[[Node], Node]:
    """XLA has the function, and would simplify away the roundings on which the formula rests."""

    @functools.wraps(formula)
    def function(x: Node) -> Node:
        return from_library(formula.__name__, x) if is_written_back() else formula(x)

    return function


def horner(x: Node, coefficients: Sequence[float | Node]) -> Node:
    """The polynomial with these coefficients, lowest power first."""
    last = coefficients[-1]
    total = last if isinstance(last, Node) else const(last, x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        total = apply("fma", total, x, coefficient)
    return total


def _estrin(x: Node, coefficients: Sequence[float]) -> Node:
    """The same polynomial as one in x², whose chain of dependent operations is half as long."""
    pairs = [horner(x, coefficients[k : k + 2]) for k in range(0, len(coefficients), 2)]
    return horner(mul(x, x), pairs)


@functools.cache
def _economised(series: tuple[float, ...], terms: int, low: float, high: float) -> list[float]:
    """Nearly the best polynomial with so few terms, between `low` and `high`."""
    shorter = Polynomial(series).convert(kind=Chebyshev, domain=[low, high]).truncate(terms)
    return list(map(float, shorter.convert(kind=Polynomial).coef))


def _bits_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"uint{8 * dtype.itemsize}")


@_unless_written_back
def exp(x: Node) -> Node:
    """2ᵏ eʳ, where x = k ln 2 + r."""
    dtype, info, bits = x.dtype, np.finfo(x.dtype), _bits_type(x.dtype)
    x = minimum(maximum(x, float(info.minexp)), float(info.maxexp))
    # Adding this rounds to a whole number, and leaves twice the exponent's bias plus k in the bits.
    shifter = 1.5 * 2.0**info.nmant + 2 * (info.maxexp - 1)
    shifted = apply("fma", x, 1 / math.log(2), shifter)
    k = sub(shifted, shifter)
    r = apply("fma", k, -_LN2_LOW, apply("fma", k, -_LN2_HIGH, x))
    series = tuple(1 / math.factorial(n) for n in range(2, 20))
    tail = _estrin(r, _economised(series, 10 if info.bits == 64 else 5, -0.35, 0.35))
    near_one = apply("fma", tail, mul(r, r), add(r, 1))
    # 2ᵏ may be out of range where the result is not, so it is applied in two halves.
    whole = bitcast(shifted, bits)
    half = apply("shift_right", whole, 1)
    for part in (half, sub(whole, half)):
        near_one = mul(near_one, bitcast(apply("shift_left", part, info.nmant), dtype))
    return near_one


@_unless_written_back
def log(x: Node) -> Node:
    """k ln 2 + 2 atanh s, where x = 2ᵏ(1 + f) and s = f / (2 + f)."""
    dtype, info, bits = x.dtype, np.finfo(x.dtype), _bits_type(x.dtype)
    one, root, shifter = (int(dtype.type(v).view(bits)) for v in (1, 0.5**0.5, 2.0**info.nmant))
    # This offset moves the step of the exponent from 1 to √½.
    moved = add(bitcast(x, bits), one - root)
    exponent = apply("or", apply("shift_right", moved, info.nmant), shifter)
    k = sub(bitcast(exponent, dtype), 2.0**info.nmant + info.maxexp - 1)
    f = sub(bitcast(add(apply("and", moved, 2**info.nmant - 1), root), dtype), 1)
    s = div(f, add(f, 2))
    square, series = mul(s, s), tuple(2 / (2 * n + 3) for n in range(20))
    tail = mul(square, _estrin(square, _economised(series, 7 if info.bits == 64 else 3, 0, 0.03)))
    near_zero = apply("fma", s, sub(tail, f), f)  # since 2s = f − sf
    result = apply("fma", k, _LN2_HIGH, apply("fma", k, _LN2_LOW, near_zero))
    result = select(less(x, np.inf), result, x)
    # XLA runs with subnormal numbers taken for zero, and so does this comparison.
    return select(less(x, 0), np.nan, select(equal(x, 0), -np.inf, result))


def logistic(x: Node) -> Node:
    return div(1, add(exp(apply("neg", x)), 1))


@_unless_written_back
def sin(x: Node) -> Node:
    return _circular(x, "sin", 0)


@_unless_written_back
def cos(x: Node) -> Node:
    return _circular(x, "cos", 1)


def _circular(given: Node, name: str, quarter_turns: int) -> Node:
    """With x = kπ/2 + r, it is ±sin r or ±cos r. A huge angle needs the C library."""
    x, shifter = convert(given, _DOUBLE), 1.5 * 2.0**52
    shifted = apply("fma", x, 2 / math.pi, shifter)
    k, r = sub(shifted, shifter), x
    for part in _HALF_PI_PARTS:
        r = apply("fma", k, -float(part), r)
    square, terms = mul(r, r), 6 if given.dtype == _DOUBLE else 3

    def tail(power: int) -> Node:
        series = tuple((-1) ** (n + 1) / math.factorial(power + 2 * n) for n in range(12))
        return _estrin(square, _economised(series, terms + (power == 2), 0, 0.62))

    sine, cosine = apply("fma", mul(r, square), tail(3), r), apply("fma", square, tail(2), 1)
    quadrant = add(bitcast(shifted, _bits_type(_DOUBLE)), quarter_turns)
    value = select(equal(apply("and", quadrant, 1), 0), sine, cosine)
    value = select(equal(apply("and", quadrant, 2), 0), value, apply("neg", value))
    if name == "sin":  # The sums above lose the sign of a zero.
        value = select(equal(x, 0), x, value)
    is_huge = less(_LARGEST_REDUCED, apply("abs", x))
    slow = select(is_huge, from_library(name, x), value)
    return convert(merge(is_huge, slow, value, branch=-x.number), given.dtype)
