"""The modified Bessel functions I₀ and I₁, times exp(−|x|)."""

import functools
from decimal import Decimal

from .exponentials import exp
from .graph import Node
from .polynomials import fitted
from .scalars import absolute, copysign, div, fma, less, mul, neg, select, sqrt

# Below this the power series is short. Above it, √x times the function is smooth in 1 / x.
_SWITCH = 8


def _series(order: int, square: Decimal) -> Decimal:
    """I(x) / x^order, as a function of x². All of its terms are positive."""
    total, term, k = Decimal(0), Decimal(1) / 2**order, 0
    while total + term != total:
        total, k = total + term, k + 1
        term *= square / (4 * k * (k + order))
    return total


def _level(order: int, t: Decimal) -> Decimal:
    """√x exp(−x) I(x), where t goes from −1 at infinity to 1 at the switch."""
    x = 2 * _SWITCH / (t + 1)
    return x.sqrt() * (-x).exp() * x**order * _series(order, x * x)


_SERIES, _LEVELS = ([functools.partial(f, order) for order in (0, 1)] for f in (_series, _level))


def _scaled(order: int, x: Node) -> Node:
    size = absolute(x)
    near = fitted(_SERIES[order], mul(x, x), (0, _SWITCH**2), (10, 16))
    near = mul(mul(near, size) if order else near, exp(neg(size)))
    far = fitted(_LEVELS[order], fma(div(1, size), 2 * _SWITCH, -1), (-1, 1), (7, 25))
    return select(less(size, _SWITCH), near, div(far, sqrt(size)))


def bessel_i0e(x: Node) -> Node:
    return _scaled(0, x)


def bessel_i1e(x: Node) -> Node:
    return copysign(_scaled(1, x), x)
