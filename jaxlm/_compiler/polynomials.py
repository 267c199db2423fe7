"""Polynomials that stand for functions, fitted in decimal arithmetic when they are first needed."""

import decimal
import functools
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

from .graph import Node, const
from .scalars import fma, mul

_DIGITS = 60
# The reduction of the largest angle needs over a thousand bits of π.
_BITS_OF_PI = 1400


def _arccotangent(n: int) -> Fraction:
    one, powers = 1 << _BITS_OF_PI, range(1, int(_BITS_OF_PI / math.log2(n)), 2)
    return Fraction(sum((-1) ** (k // 2) * (one // (k * n**k)) for k in powers), one)


PI = 16 * _arccotangent(5) - 4 * _arccotangent(239)  # Machin's formula


def horner(x: Node, coefficients: Sequence[float | Node]) -> Node:
    """The polynomial with these coefficients, lowest power first."""
    last = coefficients[-1]
    total = last if isinstance(last, Node) else const(last, x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        total = fma(total, x, coefficient)
    return total


def fitted(
    function: Callable[[Decimal], Decimal],
    x: Node,
    interval: tuple[float, float],
    terms: tuple[int, int],
) -> Node:
    """Nearly the best polynomial for the function, with so many terms in float32 and in float64.

    It is evaluated in x², which halves the chain of dependent operations.
    """
    coefficients = _interpolant(function, *interval, terms[x.dtype.itemsize == 8])
    pairs = [horner(x, coefficients[k : k + 2]) for k in range(1, len(coefficients), 2)]
    return fma(horner(mul(x, x), pairs), x, coefficients[0])


def series(coefficient: Callable[[int], Fraction]) -> Callable[[Decimal], Decimal]:
    """The function with this Taylor series, for an argument of at most one."""

    def function(x: Decimal) -> Decimal:
        return sum((as_decimal(coefficient(n)) * x**n for n in range(40)), Decimal(0))

    return function


def as_decimal(number: Fraction) -> Decimal:
    return Decimal(number.numerator) / number.denominator


@functools.cache
def _interpolant(
    function: Callable[[Decimal], Decimal], low: float, high: float, terms: int
) -> list[float]:
    """By Newton's divided differences at the Chebyshev points."""
    cosines = (math.cos(math.pi * (k + 0.5) / terms) for k in range(terms))
    with decimal.localcontext(decimal.Context(prec=_DIGITS)):
        points = [Decimal((high + low) / 2 + (high - low) / 2 * cosine) for cosine in cosines]
        differences = list(map(function, points))
        for order in range(1, terms):
            for k in reversed(range(order, terms)):
                rise, run = differences[k] - differences[k - 1], points[k] - points[k - order]
                differences[k] = rise / run
        coefficients: list[Decimal] = []
        for point, difference in zip(reversed(points), reversed(differences), strict=True):
            pairs = zip([difference, *coefficients], [*coefficients, Decimal(0)], strict=True)
            coefficients = [lower - point * own for lower, own in pairs]
        return list(map(float, coefficients))
