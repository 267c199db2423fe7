"""Elementwise operations on complex numbers, each of which is a pair of real nodes.

The sign of a zero chooses the side of a later branch cut, so it is the one that XLA gives. That is
often not C's.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .elementwise import formula_for, integer_power
from .exponentials import cosh, exp, log, sinh, tanh
from .graph import Node, const
from .scalars import (
    absolute,
    add,
    apply,
    both,
    convert,
    copysign,
    div,
    either,
    equal,
    less,
    mul,
    neg,
    select,
    sqrt,
    sub,
)
from .trigonometry import atan2, cos, hypot, sin

Pair: TypeAlias = tuple[Node, Node]
# It takes the parts of each operand, and returns those of the result. A real number has one part.
Formula: TypeAlias = Callable[..., tuple[Node, ...]]


def _times(a: Pair, b: Pair) -> Pair:
    return sub(mul(a[0], b[0]), mul(a[1], b[1])), add(mul(a[0], b[1]), mul(a[1], b[0]))


def _is_infinite(x: Node) -> Node:
    return equal(absolute(x), np.inf)


def _over(a: Pair, b: Pair) -> Pair:
    """Smith's formula, which squares neither part of the divisor."""
    is_tall = less(absolute(b[0]), absolute(b[1]))
    larger, smaller = select(is_tall, b[1], b[0]), select(is_tall, b[0], b[1])
    ratio = select(_is_zero(b), 0, div(smaller, larger))
    size = select(_is_zero(b), larger, add(larger, mul(smaller, ratio)))
    direction = select(is_tall, ratio, 1), select(is_tall, 1, ratio)
    # 1 / 0 has a NaN for one part, and yet dividing by it gives zero, as for a capacitor at rest.
    is_infinite = either(*map(_is_infinite, b))
    real, imaginary = (
        select(is_infinite, copysign(convert(_is_infinite(x), x.dtype), x), part)
        for x, part in zip(b, direction, strict=True)
    )
    product, size = _times(a, (real, neg(imaginary))), select(is_infinite, np.inf, size)
    return div(product[0], size), div(product[1], size)


def _zero_with(x: Node, value: Node) -> Node:
    """The value, or +0 where x is a zero of either sign."""
    return select(equal(x, 0), 0, value)


def _polar(size: Node, angle: Node) -> Pair:
    return mul(size, cos(angle)), mul(size, sin(angle))


def _exp(z: Pair) -> Pair:
    real, imaginary = _polar(exp(z[0]), z[1])
    return real, _zero_with(z[1], imaginary)


def _log(z: Pair) -> Pair:
    return log(hypot(*z)), atan2(z[1], z[0])


def _root_sizes(z: Pair) -> Pair:
    """The absolute values of the parts of √z."""
    is_tall = _is_infinite(z[1])
    larger = sqrt(add(mul(hypot(*z), 0.5), mul(absolute(z[0]), 0.5)))
    smaller = select(equal(larger, 0), 0, div(absolute(z[1]), mul(larger, 2)))
    larger, smaller = select(is_tall, np.inf, larger), select(is_tall, np.inf, smaller)
    is_left = less(z[0], 0)
    return select(is_left, smaller, larger), select(is_left, larger, smaller)


def _sqrt(z: Pair) -> Pair:
    """On the cut, XLA takes the upper side whatever the sign of the zero, unlike NumPy."""
    real, imaginary = _root_sizes(z)
    return real, select(less(z[1], 0), neg(imaginary), imaginary)


def _rsqrt(z: Pair) -> Pair:
    """Here XLA does follow the sign of the zero."""
    real, imaginary = _over(_one(z[0]), _root_sizes(z))
    return absolute(real), copysign(imaginary, neg(z[1]))


def _one(like: Node) -> Pair:
    return const(1, like.dtype), const(0, like.dtype)


def _is_zero(z: Pair) -> Node:
    return both(equal(z[0], 0), equal(z[1], 0))


def _pow(z: Pair, power: tuple[Node, ...]) -> Pair:
    exponent = _converted(power, z[0].dtype)
    growth, angle = _times(_log(z), exponent)
    real, imaginary = _polar(exp(growth), angle)
    vanishes = both(_is_zero(z), both(less(0, exponent[0]), equal(exponent[1], 0)))
    is_one = either(_is_zero(exponent), _equal(z, _one(z[0])))
    is_real = either(vanishes, is_one)
    return select(is_one, 1, select(vanishes, 0, real)), select(is_real, 0, imaginary)


def _integer_pow(z: Pair, n: int) -> Pair:
    power = integer_power(z, abs(n), _times, _one(z[0]))
    return _over(_one(z[0]), power) if n < 0 else power


def _converted(parts: tuple[Node, ...], dtype: np.dtype) -> Pair:
    return convert(parts[0], dtype), convert(parts[1], dtype) if parts[1:] else const(0, dtype)


def _hyperbolic(is_sine: bool, z: Pair) -> Pair:
    first, second = (sinh, cosh) if is_sine else (cosh, sinh)
    return mul(first(z[0]), cos(z[1])), _zero_with(z[1], mul(second(z[0]), sin(z[1])))


def _without_negative_zeros(z: Pair) -> Pair:
    return add(z[0], 0), add(z[1], 0)


def _tanh(z: Pair) -> Pair:
    """In terms of the real tanh and sech, neither of which overflows."""
    real, sech = tanh(z[0]), div(1, cosh(z[0]))
    sine, cosine = mul(sech, sin(z[1])), mul(sech, cos(z[1]))
    size = add(mul(real, real), mul(cosine, cosine))
    return div(real, size), _zero_with(z[1], div(mul(sine, cosine), size))


def _circular(odd: Callable[[Pair], Pair], z: Pair) -> Pair:
    """−i odd(iz), which turns sinh into sin, and tanh into tan."""
    real, imaginary = odd((neg(z[1]), z[0]))
    return imaginary, neg(real)


def _polynomial(z: Pair, *coefficients: Pair) -> Pair:
    def step(total: Pair, coefficient: Pair) -> Pair:
        real, imaginary = _times(total, z)
        return add(real, coefficient[0]), add(imaginary, coefficient[1])

    return functools.reduce(step, reversed(coefficients))


def _equal(a: Pair, b: Pair) -> Node:
    return both(equal(a[0], b[0]), equal(a[1], b[1]))


_FORMULAS: dict[str, Formula] = {
    "abs": lambda z: (hypot(*z),),
    "complex": lambda real, imaginary: (*real, *imaginary),
    "conj": lambda z: (z[0], neg(z[1]) if z[1:] else const(0, z[0].dtype)),
    "cos": lambda z: _hyperbolic(False, (neg(z[1]), z[0])),
    "cosh": lambda z: _without_negative_zeros(_hyperbolic(False, z)),
    "div": _over,
    "eq": lambda a, b: (_equal(a, b),),
    "exp": _exp,
    "imag": lambda z: z[1:],
    "log": _log,
    "mul": _times,
    "one_minus_square": lambda z: _times((add(1, z[0]), z[1]), (sub(1, z[0]), neg(z[1]))),
    "ne": lambda a, b: (apply("not", _equal(a, b)),),
    "polynomial": _polynomial,
    "pow": _pow,
    "real": lambda z: z[:1],
    "rsqrt": _rsqrt,
    "sin": functools.partial(_circular, functools.partial(_hyperbolic, True)),
    "sinh": lambda z: _without_negative_zeros(_hyperbolic(True, z)),
    "sqrt": _sqrt,
    "square": lambda z: _times(z, z),
    "tan": functools.partial(_circular, _tanh),
    "tanh": _tanh,
}


def complex_formula(name: str, params: dict[str, Any], dtype: np.dtype) -> Formula | None:
    """`dtype` is that of the result."""
    if name in ("add", "add_any", "sub", "neg", "select_n"):
        formula = formula_for(name, params, dtype)
        assert formula is not None
        return lambda *operands: tuple(formula(*(z[k] for z in operands)) for k in (0, -1))
    if name == "integer_pow":
        return lambda z: _integer_pow(z, params["y"])
    if name == "convert_element_type" and dtype.kind == "c":
        return lambda z: _converted(z, np.finfo(dtype).dtype)
    if name == "convert_element_type":
        return lambda z: (convert(z[0], dtype),)
    return None if params.get("out_dtype") is not None else _FORMULAS.get(name)
