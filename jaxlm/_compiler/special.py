"""The error function and the logarithm of the gamma function."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np

from .exponentials import exp, log
from .floats import exact_sum, halves, in_double, seldom
from .graph import Node, const
from .polynomials import PI, as_decimal, fitted, horner, series
from .scalars import (
    absolute,
    add,
    apply,
    both,
    copysign,
    div,
    equal,
    fma,
    less,
    minimum,
    mul,
    neg,
    select,
    sub,
)
from .trigonometry import sin

# Past the first, erf is one. Past the second, erfc is zero.
_ERF_END, _ERFC_END = 6, 28
# Stirling's series for ln Γ, in odd powers of 1/x, and the x from which it is accurate.
_STIRLING = [
    Fraction(term)
    for term in "1/12 -1/360 1/1260 -1/1680 1/1188 -691/360360 1/156 -3617/122400".split()
]
_STIRLING_START = 8
# Below minus this, no float64 lies near a zero of ln |Γ|.
_LAST_ZERO = 20

_ERF_SERIES = series(lambda n: Fraction((-1) ** n, math.factorial(n) * (2 * n + 1)))


def _erf_over_x_less_one(square: Decimal) -> Decimal:
    return 2 * _ERF_SERIES(square) / as_decimal(PI).sqrt() - 1


def _erfcx(x: Decimal) -> Decimal:
    """exp(x²) erfc x, from one on by Laplace's continued fraction."""
    if x < 1:
        return (x * x).exp() * (1 - x * (1 + _erf_over_x_less_one(x * x)))
    fraction = x
    for k in range(400, 0, -1):
        fraction = x + k / (2 * fraction)
    return 1 / (fraction * as_decimal(PI).sqrt())


def _mapped_erfcx(t: Decimal) -> Decimal:
    return _erfcx(3 * (1 + t) / (1 - t))


def _level_erfcx_less_one(t: Decimal) -> Decimal:
    """Shepherd and Laframboise's form, which stays near one for every x."""
    return (1 + 6 * (1 + t) / (1 - t)) * _mapped_erfcx(t) - 1


def _mapped(x: Node) -> Node:
    return div(sub(x, 3), add(x, 3))


def _small_erf(x: Node) -> Node:
    return fma(fitted(_erf_over_x_less_one, mul(x, x), (0, 1), (7, 12)), x, x)


def erf(x: Node) -> Node:
    """Past one, it is so near one that erfc needs fewer digits."""
    size = minimum(absolute(x), _ERF_END)
    scaled = fitted(_mapped_erfcx, _mapped(size), (-1 / 2, 1 / 3), (7, 15))
    large = sub(1, mul(exp(neg(mul(x, x))), scaled))  # Its derivative may share this exponential.
    return copysign(select(less(size, 1), _small_erf(size), large), x)


def erfc(x: Node) -> Node:
    size = minimum(absolute(x), _ERFC_END)
    high, low = halves(size)
    gaussian = exp(neg(mul(high, high)), neg(mul(low, add(size, high))))
    level = fitted(_level_erfcx_less_one, _mapped(size), (-3 / 4, 25 / 31), (11, 22))
    large = div(fma(gaussian, level, gaussian), fma(size, 2, 1))
    value = select(less(size, 1 / 2), sub(1, _small_erf(size)), large)
    return select(less(x, 0), sub(2, value), value)


def _exact_lgamma(x: Decimal) -> Decimal:
    far = x + 40
    tail = sum(as_decimal(term) / far ** (2 * k + 1) for k, term in enumerate(_STIRLING))
    stirling = (far - Decimal("0.5")) * far.ln() - far + (2 * as_decimal(PI)).ln() / 2 + tail
    return stirling - math.prod(x + k for k in range(40)).ln()  # type: ignore[union-attr]


def _lgamma_without_zeros(logarithm: Decimal) -> Decimal:
    x = logarithm.exp()
    return _exact_lgamma(x) / ((x - 1) * (x - 2))


def _lgamma_without_pole(x: Decimal) -> Decimal:
    return _exact_lgamma(1 + x) / x


def _positive_lgamma(x: Node) -> Node:
    logarithm, inverse = log(x), div(1, x)
    small = sub(mul(x, fitted(_lgamma_without_pole, x, (0, 0.5), (0, 18))), logarithm)
    interval = math.log(0.5), math.log(_STIRLING_START)
    middle = mul(
        mul(sub(x, 1), sub(x, 2)), fitted(_lgamma_without_zeros, logarithm, interval, (0, 24))
    )
    middle = add(middle, 0)  # Its zeros are +0.
    tail = horner(mul(inverse, inverse), list(map(float, _STIRLING)))
    large = fma(sub(x, 0.5), sub(logarithm, 1), fma(inverse, tail, (math.log(2 * math.pi) - 1) / 2))
    return select(less(x, 0.5), small, select(less(x, _STIRLING_START), middle, large))


def _negative_lgamma(x: Node) -> Node:
    """By Euler's reflection, except among the zeros, where its two terms cancel."""
    sine = sin(mul(absolute(sub(x, apply("roundeven", x))), math.pi))
    is_among_zeros = both(less(-_LAST_ZERO, x), less(x, -1))
    fraction = sub(x, apply("floor", x))
    positive = _positive_lgamma(select(is_among_zeros, add(fraction, 1), neg(x)))
    reflected = sub(log(div(math.pi, mul(neg(x), sine))), positive)
    value = select(is_among_zeros, sub(positive, _log_of_rising_product(x)), reflected)
    value = select(less(-(2.0**-60), x), neg(log(neg(x))), value)
    return select(equal(apply("floor", x), x), np.inf, value)


def _log_of_rising_product(x: Node) -> Node:
    """ln |x(x + 1)(x + 2)…|, over the factors below one. The product is kept in two parts."""
    high, low = const(1, x.dtype), const(0, x.dtype)
    for k in range(_LAST_ZERO + 1):
        factor = select(less(add(x, k), 1), absolute(add(x, k)), 1)
        first, second = halves(factor)
        rest = fma(high, second, mul(low, factor))
        high, lost = halves(mul(high, first))
        low = add(rest, lost)
    high, low = exact_sum(high, low)
    return add(log(high), div(low, high))


@in_double
def lgamma(x: Node) -> Node:
    return seldom(less(x, 0), _positive_lgamma(x), _negative_lgamma, x)
