"""Exponentials, logarithms, powers and the hyperbolic functions, each to within four ulp."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np

from .floats import DOUBLE, bits_of, exact_sum, halves, head
from .graph import Node, const
from .polynomials import fitted, series
from .scalars import (
    absolute,
    add,
    apply,
    bitcast,
    both,
    clip,
    convert,
    copysign,
    div,
    either,
    equal,
    fma,
    is_finite,
    less,
    minimum,
    mul,
    neg,
    select,
    sqrt,
    sub,
)

# ln 2 in two parts, of which the first has so few digits that its multiples are exact.
_LN2_HIGH = round(math.log(2) * 2**12) / 2**12
_LN2_LOW = float(Decimal(2).ln() - Decimal(_LN2_HIGH))
# Past this, x² ± 1 is x² in either precision.
_LARGE = 2.0**28

_EXP_TAIL = series(lambda n: Fraction(1, math.factorial(n + 2)))
_SINH_TAIL = series(lambda n: Fraction(1, math.factorial(2 * n + 3)))
_ATANH_TAIL = series(lambda n: Fraction(2, 2 * n + 3))
_LATER_ATANH_TAIL = series(lambda n: Fraction(2, 2 * n + 5))


def _shifter(x: Node) -> float:
    """Adding this rounds to a whole k, and leaves twice the exponent's bias plus k in the bits."""
    limits = np.finfo(x.dtype)
    return 1.5 * 2.0**limits.nmant + 2 * (limits.maxexp - 1)


def _reduced(x: Node) -> tuple[Node, Node]:
    """k after its shift, and r, where x = k ln 2 + r."""
    limits = np.finfo(x.dtype)
    x = clip(x, float(limits.minexp), float(limits.maxexp))
    shifted = fma(x, 1 / math.log(2), _shifter(x))
    k = sub(shifted, _shifter(x))
    return shifted, fma(k, -_LN2_LOW, fma(k, -_LN2_HIGH, x))


def _small_expm1(r: Node) -> Node:
    return fma(fitted(_EXP_TAIL, r, (-0.35, 0.35), (5, 11)), mul(r, r), r)


def _scaled(value: Node, shifted: Node) -> Node:
    """2ᵏ may be out of range where the result is not, so it is applied in two halves."""
    whole = bits_of(shifted)
    half = apply("shift_right", whole, 1)
    return mul(mul(value, _with_exponent(half, value)), _with_exponent(sub(whole, half), value))


def _with_exponent(biased: Node, like: Node) -> Node:
    return bitcast(apply("shift_left", biased, np.finfo(like.dtype).nmant), like.dtype)


def _small_exp(r: Node) -> Node:
    return fma(fitted(_EXP_TAIL, r, (-0.35, 0.35), (5, 10)), mul(r, r), add(r, 1))


def exp(x: Node, correction: Node | None = None) -> Node:
    """The exponential of x plus a correction, which is too small to be added to x itself."""
    shifted, r = _reduced(x)
    return _scaled(_small_exp(r if correction is None else add(r, correction)), shifted)


def exp2(x: Node) -> Node:
    most = 1.5 * np.finfo(x.dtype).maxexp
    shifted = add(x := clip(x, -most, most), _shifter(x))
    return _scaled(_small_exp(mul(sub(x, sub(shifted, _shifter(x))), math.log(2))), shifted)


def expm1(x: Node) -> Node:
    """2ᵏ(eʳ − 1) + (2ᵏ − 1), of which half is formed first, since 2ᵏ may overflow."""
    limits = np.finfo(x.dtype)
    shifted, r = _reduced(clip(x, -40, limits.maxexp * math.log(2) + 0.1))
    half = _with_exponent(sub(bits_of(shifted), limits.maxexp), x)
    value = mul(fma(half, _small_expm1(r), sub(half, 0.5)), 2)
    return select(less(absolute(x), limits.eps / 2), x, value)


def _half_exp(x: Node) -> Node:
    shifted, r = _reduced(x)
    return _scaled(mul(_small_exp(r), 0.5), shifted)


def cosh(x: Node) -> Node:
    half = _half_exp(absolute(x))
    return add(half, div(0.25, half))


def sinh(x: Node) -> Node:
    half, square = _half_exp(absolute(x)), mul(x, x)
    small = fma(mul(x, square), fitted(_SINH_TAIL, square, (0, 1), (3, 7)), x)
    return select(less(square, 1), small, copysign(sub(half, div(0.25, half)), x))


def tanh(x: Node) -> Node:
    grown = expm1(mul(minimum(absolute(x), 20), 2))
    return copysign(div(grown, add(grown, 2)), x)


def logistic(x: Node) -> Node:
    return div(1, add(exp(neg(x)), 1))


def _exponent_and_fraction(x: Node) -> tuple[Node, Node]:
    """k and f, where x = 2ᵏ(1 + f) and 1 + f is between √½ and √2."""
    dtype, limits = x.dtype, np.finfo(x.dtype)
    one, root, shifter = (
        int(bits_of(const(v, dtype)).value) for v in (1, 0.5**0.5, 2.0**limits.nmant)
    )
    # A GPU keeps subnormal numbers, which have no exponent of their own.
    is_subnormal, bias = less(x, limits.tiny), 2.0**limits.nmant + limits.maxexp - 1
    # This offset moves the step of the exponent from 1 to √½.
    moved = add(bits_of(select(is_subnormal, mul(x, 2.0**54), x)), one - root)
    exponent = bitcast(apply("or", apply("shift_right", moved, limits.nmant), shifter), dtype)
    k = sub(exponent, select(is_subnormal, const(bias + 54, dtype), bias))
    return k, sub(bitcast(add(apply("and", moved, 2**limits.nmant - 1), root), dtype), 1)


def _at_ends(x: Node, logarithm: Node) -> Node:
    logarithm = select(less(x, np.inf), logarithm, x)
    return select(less(x, 0), np.nan, select(equal(x, 0), -np.inf, logarithm))


def _log_near_one(f: Node) -> Node:
    """ln(1 + f) = 2 atanh s, where s = f / (2 + f)."""
    s = div(f, add(f, 2))
    tail = mul(square := mul(s, s), fitted(_ATANH_TAIL, square, (0, 0.03), (3, 7)))
    return fma(s, sub(tail, f), f)  # since 2s = f − sf


def log(x: Node) -> Node:
    k, f = _exponent_and_fraction(x)
    return _at_ends(x, fma(k, _LN2_HIGH, fma(k, _LN2_LOW, _log_near_one(f))))


def log2(x: Node) -> Node:
    k, f = _exponent_and_fraction(x)
    return _at_ends(x, fma(_log_near_one(f), 1 / math.log(2), k))


def log2p1(x: Node) -> Node:
    return select(less(absolute(x), 1), mul(log1p(x), 1 / math.log(2)), log2(add(x, 1)))


def exp2m1(x: Node) -> Node:
    return select(less(absolute(x), 1), expm1(mul(x, math.log(2))), sub(exp2(x), 1))


def log1p(x: Node) -> Node:
    """The logarithm of the rounded sum, with the first order of what the rounding lost."""
    total = add(x, 1)
    logarithm = log(total)
    value = add(logarithm, div(sub(x, sub(total, 1)), total))
    return select(equal(total, 1), x, select(is_finite(logarithm), value, logarithm))


def _log1p_or_log_of_twice(small: Node, x: Node) -> Node:
    is_large = less(_LARGE, x)
    logarithm = log1p(select(is_large, x, small))
    return select(is_large, add(logarithm, math.log(2)), logarithm)


def asinh(x: Node) -> Node:
    size, square = absolute(x), mul(x, x)
    excess = add(size, div(square, add(sqrt(add(square, 1)), 1)))
    return copysign(_log1p_or_log_of_twice(excess, size), x)


def acosh(x: Node) -> Node:
    above = sub(x, 1)
    excess = add(above, sqrt(mul(above, add(above, 2))))
    return select(less(x, 1), np.nan, _log1p_or_log_of_twice(excess, x))


def atanh(x: Node) -> Node:
    size = absolute(x)
    return mul(log1p(div(mul(size, 2), sub(1, size))), copysign(const(0.5, x.dtype), x))


def cbrt(x: Node) -> Node:
    """A step of Newton's method mends the digits that the logarithm loses."""
    size = absolute(x)
    rough = exp(mul(log(size), 1 / 3))
    root = fma(sub(div(size, mul(rough, rough)), rough), 1 / 3, rough)
    return select(both(is_finite(x), less(0, size)), copysign(root, x), x)


def _log_in_two_parts(x: Node) -> tuple[Node, Node]:
    """ln x to 64 bits, of which the first part has 26.

    It is k ln 2 + 2 atanh s + 2 atanh δ, where s is so short that its first terms are exact.
    """
    k, f = _exponent_and_fraction(x)
    s, (f_high, f_low) = head(div(f, add(f, 2)), 13), halves(f)
    missed = sub(sub(sub(f, mul(s, 2)), mul(s, f_high)), mul(s, f_low))
    delta = div(missed, sub(add(f, 2), mul(s, f)))
    cube, two_thirds = mul(s, square := mul(s, s)), Fraction(2**14 // 3, 2**13)
    high, first_loss = exact_sum(mul(k, _LN2_HIGH), mul(s, 2))
    high, second_loss = exact_sum(high, mul(cube, float(two_thirds)))
    tail = fitted(_LATER_ATANH_TAIL, square, (0, 0.03), (0, 8))
    low = mul(cube, fma(square, tail, float(Fraction(2, 3) - two_thirds)))
    low = fma(delta, fma(mul(delta, delta), 2 / 3, 2), add(low, add(first_loss, second_loss)))
    low = fma(k, _LN2_LOW, low)
    short = head(add(high, low), 26)
    return _at_ends(x, short), add(sub(high, short), low)


def _power_of_size(size: Node, y: Node) -> Node:
    if size.dtype != DOUBLE:
        return convert(exp(mul(convert(y, DOUBLE), log(convert(size, DOUBLE)))), size.dtype)
    # Any larger exponent takes even the neighbours of 1 out of range.
    y, (high, low) = clip(y, -(2.0**64), 2.0**64), _log_in_two_parts(size)
    y_high, y_low = halves(y)
    product, correction = mul(y_high, high), fma(y_low, high, mul(y, low))
    return exp(product, select(less(absolute(product), 2000), correction, 0))


def power(x: Node, y: Node) -> Node:
    """As in C. A negative base needs a whole exponent."""
    size, is_whole = absolute(x), equal(apply("floor", y), y)
    value = select(both(equal(size, 1), is_whole), 1, _power_of_size(size, y))
    is_odd = both(is_whole, apply("ne", apply("floor", mul(y, 0.5)), mul(y, 0.5)))
    is_real = either(is_whole, either(apply("le", 0, x), equal(size, np.inf)))
    value = select(is_real, select(is_odd, copysign(value, x), value), np.nan)
    return select(either(equal(y, 0), equal(x, 1)), 1, value)
