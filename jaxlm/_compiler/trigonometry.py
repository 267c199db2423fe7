"""The circular functions and their inverses, each to within four ulp."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from .floats import DOUBLE, bits_of, exact_sum, halves, in_double, seldom
from .graph import INDEX, Node, const, node
from .polynomials import PI, fitted, series
from .scalars import (
    absolute,
    add,
    apply,
    bitcast,
    both,
    convert,
    copysign,
    div,
    either,
    equal,
    fma,
    is_finite,
    less,
    load,
    maximum,
    mul,
    neg,
    select,
    sqrt,
    sub,
)

# π/2 in three parts, of which the first two have exact multiples up to this angle.
_LARGEST_REDUCED = 1e6
_HALF_PI_HIGH, _HALF_PI_FINER = (Fraction(round(PI / 2 * 2**k), 2**k) for k in (32, 65))
_HALF_PI_PARTS = _HALF_PI_HIGH, _HALF_PI_FINER - _HALF_PI_HIGH, PI / 2 - _HALF_PI_FINER
_SHIFTER = 1.5 * 2.0**52  # Adding this rounds to a whole number, and leaves that in the last bits.
_WORD = 2**32 - 1

_SIN_TAIL = series(lambda n: Fraction((-1) ** (n + 1), math.factorial(2 * n + 3)))
_COS_TAIL = series(lambda n: Fraction((-1) ** (n + 1), math.factorial(2 * n + 2)))
_ATAN_TAIL = series(lambda n: Fraction((-1) ** (n + 1), 2 * n + 3))


def sin(x: Node) -> Node:
    return convert(_sine(x, 0), x.dtype)


def cos(x: Node) -> Node:
    return convert(_sine(x, 1), x.dtype)


def tan(x: Node) -> Node:
    return convert(div(_sine(x, 0), _sine(x, 1)), x.dtype)


def sinpi(x: Node) -> Node:
    value = _sine_of_half_turns(x, 0)
    return convert(select(equal(value, 0), mul(convert(x, DOUBLE), 0), value), x.dtype)


def cospi(x: Node) -> Node:
    return convert(add(_sine_of_half_turns(x, 1), 0), x.dtype)  # Its zeros are +0.


def tanpi(x: Node) -> Node:
    return div(sinpi(x), cospi(x))


def in_half_turns(angle: Callable[..., Node]) -> Callable[..., Node]:
    return in_double(lambda *args: div(angle(*args), math.pi))


def _sine_of_half_turns(given: Node, quarter_turns: int) -> Node:
    x = convert(given, DOUBLE)
    x = sub(x, mul(apply("roundeven", mul(x, 0.5)), 2))
    shifted = fma(x, 2, _SHIFTER)
    r = mul(fma(sub(shifted, _SHIFTER), -0.5, x), math.pi)
    return _in_quadrant(add(bits_of(shifted), quarter_turns), r, given.dtype)


def _sine(given: Node, quarter_turns: int) -> Node:
    """The sine of an angle so many quarter turns further on, in float64."""
    x = convert(given, DOUBLE)
    shifted = fma(x, 2 / math.pi, _SHIFTER)
    k, r = sub(shifted, _SHIFTER), x
    for part in _HALF_PI_PARTS:
        r = fma(k, -float(part), r)
    value = _in_quadrant(add(bits_of(shifted), quarter_turns), r, given.dtype)
    if not quarter_turns:  # The sums above lose the sign of a zero.
        value = select(equal(x, 0), x, value)
    is_huge = less(_LARGEST_REDUCED, absolute(x))
    return seldom(is_huge, value, _sine_of_huge_angle, x, const(quarter_turns, DOUBLE))


def _in_quadrant(k: Node, r: Node, precision: np.dtype) -> Node:
    """sin(kπ/2 + r), which is ±sin r or ±cos r."""
    square, terms = mul(r, r), 6 if precision == DOUBLE else 3
    sine = fma(mul(r, square), fitted(_SIN_TAIL, square, (0, 0.62), (0, terms)), r)
    cosine = fma(square, fitted(_COS_TAIL, square, (0, 0.62), (0, terms + 1)), 1)
    value = select(equal(apply("and", k, 1), 0), sine, cosine)
    return select(equal(apply("and", k, 2), 0), value, neg(value))


@functools.cache
def _words_of_two_over_pi() -> bytes:
    """Entry j has the 32 bits of 2/π that end at the place 8j − 90 after the point."""
    words = [math.floor(2 / PI * Fraction(2) ** (8 * j - 90)) & _WORD for j in range(160)]
    return np.array(words, np.uint64).tobytes()


def _sine_of_huge_angle(x: Node, quarter_turns: Node) -> Node:
    """Payne and Hanek's reduction, in whole numbers.

    With |x| = 256ʲm, the early bits of 2/π add only whole turns to 2|x|/π, and so are left out.
    """
    bits = bits_of(absolute(maximum(absolute(x), _LARGEST_REDUCED)))  # Other lanes come here too.
    exponent = sub(apply("shift_right", bits, 52), 1075 - 64)  # of m's last bit, plus 64
    digits = apply("or", apply("and", bits, 2**52 - 1), 2**52)
    m = apply("shift_left", digits, apply("and", exponent, 7))
    m_high, m_low = apply("shift_right", m, 32), apply("and", m, _WORD)
    table = node("table", bits.dtype, detail=_words_of_two_over_pi())
    start = add(convert(apply("shift_right", exponent, 3), INDEX), 7)
    # Long multiplication from the last word on. The first has two bits before the point.
    words, pending = [], const(0, bits.dtype)
    for place in reversed(range(6)):
        factor = load(table, add(start, 4 * place))
        column = add(mul(m_low, factor), apply("and", pending, _WORD))
        words.append(apply("and", column, _WORD))
        carries = add(apply("shift_right", column, 32), apply("shift_right", pending, 32))
        pending = add(mul(m_high, factor), carries)
    k = apply("shift_right", add(words[5], 2**29), 30)
    words[5] = bitcast(sub(words[5], apply("shift_left", k, 30)), INDEX)
    parts = [mul(convert(words[5 - j], DOUBLE), 2.0 ** (-30 - 32 * j)) for j in range(4)]
    high, lost = exact_sum(parts[0], parts[1])
    high, low = exact_sum(high, add(lost, parts[2]))
    (first, second), short = halves(high), float(Fraction(round(PI * 2**24), 2**25))
    rest = fma(
        add(second, add(low, parts[3])), math.pi / 2, mul(first, float(PI / 2 - Fraction(short)))
    )
    r, is_negative = fma(first, short, rest), less(x, 0)
    k = add(select(is_negative, neg(k), k), convert(quarter_turns, bits.dtype))
    return select(is_finite(x), _in_quadrant(k, select(is_negative, neg(r), r), DOUBLE), np.nan)


def _sorted_sizes(a: Node, b: Node) -> tuple[Node, Node, Node]:
    """The smaller and the larger absolute value, and whether the larger is a's."""
    a, b = absolute(a), absolute(b)
    return select(is_first := less(b, a), b, a), select(is_first, a, b), is_first


def hypot(a: Node, b: Node) -> Node:
    low, high, _ = _sorted_sizes(a, b)
    ratio = select(equal(low, 0), low, div(low, high))
    is_infinite = either(equal(low, np.inf), equal(high, np.inf))
    return select(is_infinite, np.inf, mul(high, sqrt(fma(ratio, ratio, 1))))


def atan2(y: Node, x: Node) -> Node:
    """kπ/4 ± atan s, for an s of at most one half."""
    dtype, (low, high, is_steep) = x.dtype, _sorted_sizes(y, x)
    # Two infinities lie on the diagonal, two zeros on the axis, and no sum may overflow.
    is_diagonal, is_origin = equal(low, np.inf), equal(high, 0)
    scale = select(less(2, high), const(0.5, dtype), 1)
    is_far = less(mul(high, 0.5), low)
    near_diagonal = div(mul(sub(low, high), scale), fma(low, scale, mul(high, scale)))
    s = select(is_far, near_diagonal, div(low, high))
    s = select(either(both(is_diagonal, equal(low, high)), both(is_origin, equal(low, 0))), 0, s)
    angle = fma(mul(s, square := mul(s, s)), fitted(_ATAN_TAIL, square, (0, 0.25), (6, 13)), s)
    k = convert(either(is_far, is_diagonal), dtype)
    is_left = less(copysign(const(1, dtype), x), 0)
    for is_mirrored, mirror in ((is_steep, 2), (is_left, 4)):
        k, angle = select(is_mirrored, sub(mirror, k), k), select(is_mirrored, neg(angle), angle)
    short = Fraction(round(PI * 2**18), 2**20)
    return copysign(fma(k, float(short), fma(k, float(PI / 4 - short), angle)), y)


def atan(x: Node) -> Node:
    return atan2(x, const(1, x.dtype))


def _complement(x: Node) -> Node:
    return sqrt(mul(sub(1, x), add(1, x)))


def asin(x: Node) -> Node:
    return atan2(x, _complement(x))


def acos(x: Node) -> Node:
    return atan2(_complement(x), x)
