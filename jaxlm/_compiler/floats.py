"""The parts of floating-point numbers, for formulas that must not round.

LLVM may fuse a product with a sum, or may not. So a formula that depends on its roundings uses only
products that are exact.
"""

import functools
from collections.abc import Callable

import numpy as np

from .graph import ENTRIES, Node, const, counter, merge, node
from .scalars import (
    absolute,
    add,
    apply,
    bitcast,
    both,
    convert,
    copysign,
    div,
    equal,
    is_finite,
    less,
    maximum,
    mul,
    select,
    sub,
)

DOUBLE = np.dtype(np.float64)
# A step of a long division gains 24 bits at least, and two numbers differ by under 2,100.
_DIVISION_STEPS = 88


def bits_of(x: Node) -> Node:
    return bitcast(x, np.dtype(f"u{x.dtype.itemsize}"))


def head(x: Node, digits: int) -> Node:
    """x with only so many leading binary digits."""
    limits = np.finfo(x.dtype)
    mask = 2**limits.bits - 2 ** (limits.nmant + 1 - digits)
    return bitcast(apply("and", bits_of(x), mask), x.dtype)


def halves(x: Node) -> tuple[Node, Node]:
    """Two numbers whose sum is x. The first has so few digits that its square is exact."""
    high = head(x, (np.finfo(x.dtype).nmant + 1) // 2)
    return high, sub(x, high)


def exact_sum(larger: Node, smaller: Node) -> tuple[Node, Node]:
    """The rounded sum, and what it lost."""
    total = add(larger, smaller)
    return total, sub(smaller, sub(total, larger))


def in_double(formula: Callable[..., Node]) -> Callable[..., Node]:
    """A formula for float64, which serves float32 too."""

    @functools.wraps(formula)
    def function(*args: Node) -> Node:
        return convert(formula(*(convert(a, DOUBLE) for a in args)), args[0].dtype)

    return function


def seldom(is_needed: Node, usual: Node, formula: Callable[..., Node], *args: Node) -> Node:
    """`formula(*args)` in float64 where it is needed. A program holds its code only once."""
    rare = select(is_needed, node("call", DOUBLE, *args, detail=formula), usual)
    return merge(is_needed, rare, usual, branch=-is_needed.number)


@in_double
def remainder(a: Node, b: Node) -> Node:
    """C's `fmod`, which is exact."""
    size, divisor = absolute(a), absolute(b)
    is_valid = both(is_finite(a), less(0, divisor))
    is_long = both(is_valid, less(2.0**25, div(size, divisor)))
    rest = seldom(is_long, _short_division(size, divisor), _long_division, size, divisor)
    return select(is_valid, copysign(select(less(size, divisor), size, rest), a), np.nan)


def _short_division(a: Node, b: Node) -> Node:
    """The remainder, where the quotient has at most 26 bits."""
    # The low half of a tiny divisor would underflow.
    scale = select(less(b, 2.0**-900), const(2.0**200, DOUBLE), 1)
    quotient, a, b = apply("floor", div(a, b)), mul(a, scale), mul(b, scale)
    high, low = halves(b)
    rest = sub(sub(a, mul(quotient, high)), mul(quotient, low))
    return div(select(less(rest, 0), add(rest, b), rest), scale)


def _long_division(a: Node, b: Node) -> Node:
    """Each step divides by b times the power of two that leaves a short quotient."""
    step = counter(_DIVISION_STEPS, (ENTRIES, 0))
    rest = node("partial", DOUBLE, step, detail=("remainder",))
    normal = select(equal(head(b, 1), 0), mul(b, 2.0**54), b)
    digits = apply("and", bits_of(normal), const(2**52 - 1, bits_of(b).dtype))
    multiple = bitcast(apply("or", bits_of(head(mul(rest, 2.0**-24), 1)), digits), DOUBLE)
    divisor = select(less(multiple, np.finfo(DOUBLE).tiny), b, maximum(multiple, b))
    return node("fold", DOUBLE, step, rest, a, _short_division(rest, divisor))
