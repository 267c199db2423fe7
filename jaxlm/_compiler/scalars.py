"""Arithmetic on the nodes of a graph. Only what cannot change a result is simplified."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .graph import BOOL, INDEX, Node, absent, const, is_absent, node

Position: TypeAlias = int | Node  # along one axis, or in memory

_COMPARISONS = frozenset({"eq", "ne", "lt", "le"})
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne", "maximum", "minimum"})
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
}


def apply(op: str, *operands: Any) -> Node:
    """An operation on nodes of one dtype. Numbers among the operands take that dtype."""
    dtype = next(a.dtype for a in operands if isinstance(a, Node))
    args = [a if isinstance(a, Node) else const(a, dtype) for a in operands]
    if any(a.value is not None for a in args) and (simpler := _with_constant(op, args)):
        return simpler
    if op in _COMMUTATIVE and args[0].number > args[1].number:
        args.reverse()  # Both triangles of a symmetric product are then the same nodes.
    if op in ("and", "or", "maximum", "minimum") and args[0] is args[1]:
        return args[0]
    if op in ("not", "neg") and args[0].op == op:
        return args[0].args[0]
    return node(op, BOOL if op in _COMPARISONS else dtype, *args)


def _with_constant(op: str, args: list[Node]) -> Node | None:
    first, last, dtype = args[0], args[-1], args[0].dtype
    if (is_absent(first) and op in ("mul", "div", "neg")) or (is_absent(last) and op == "mul"):
        return absent(dtype)
    if op in ("add", "sub") and _is_neutral(last, is_subtracted=op == "sub"):
        return first
    if op in ("add", "sub") and _is_neutral(first):
        return last if op == "add" else apply("neg", last)
    if op in _ON_CONSTANTS and all(a.value is not None for a in args):
        with np.errstate(all="ignore"):
            value = _ON_CONSTANTS[op](*(a.value for a in args))
        return const(value, BOOL if op in _COMPARISONS else dtype)
    if op in ("div", "quotient") and last.value == 1:
        return first
    known, other = (first, last) if last.value is None else (last, first)
    if op == "mul" and known.value == 1:
        return other
    if op in ("maximum", "minimum") and known.value == (np.inf if op == "minimum" else -np.inf):
        return other
    if op in ("maximum", "minimum") and abs(known.value) > 0:
        # With no zero to order and no NaN of its own to pass on, this is one instruction.
        beats = less(other, known) if op == "maximum" else less(known, other)
        return select(beats, known, other)
    if op in ("and", "or") and dtype == BOOL:
        return other if known.value == (op == "and") else known
    return None


def _is_neutral(term: Node, is_subtracted: bool = False) -> bool:
    """Whether the term leaves any other as it is. Adding +0 does not, since it turns −0 into +0.

    The sign of a zero matters, because it chooses the side of a branch cut.
    """
    if term.value != 0:
        return False
    return term.dtype.kind != "f" or is_absent(term) or np.signbit(term.value) != is_subtracted


def add(a: Any, b: Any) -> Node:
    return apply("add", a, b)


def sub(a: Any, b: Any) -> Node:
    return apply("sub", a, b)


def mul(a: Any, b: Any) -> Node:
    return apply("mul", a, b)


def div(a: Any, b: Any) -> Node:
    return apply("div", a, b)


def fma(a: Node, b: Any, c: Any) -> Node:
    """ab + c, with one rounding or two."""
    return apply("fma", a, b, c)


def neg(a: Node) -> Node:
    return apply("neg", a)


def absolute(a: Node) -> Node:
    return apply("abs", a)


def sqrt(a: Node) -> Node:
    return apply("sqrt", a)


def copysign(size: Node, sign: Node) -> Node:
    return apply("copysign", size, sign)


def less(a: Any, b: Any) -> Node:
    return apply("lt", a, b)


def equal(a: Any, b: Any) -> Node:
    return apply("eq", a, b)


def both(a: Node, b: Node) -> Node:
    return apply("and", a, b)


def either(a: Node, b: Node) -> Node:
    return apply("or", a, b)


def is_finite(a: Node) -> Node:
    return less(absolute(a), np.inf)


def is_nan(a: Node) -> Node:
    return apply("ne", a, a)


def select(flag: Node, on_true: Any, on_false: Any) -> Node:
    dtype = (on_true if isinstance(on_true, Node) else on_false).dtype
    a, b = (v if isinstance(v, Node) else const(v, dtype) for v in (on_true, on_false))
    if flag.op == "not":
        flag, a, b = flag.args[0], b, a
    if flag.value is not None:
        return a if flag.value else b
    a = a.args[1] if a.op == "select" and a.args[0] is flag else a
    b = b.args[2] if b.op == "select" and b.args[0] is flag else b
    if a is b:
        return a
    # Beside an absent derivative, a zero is one that JAX has filled in for another.
    if a.value == 0 and b.value == 0 and (is_absent(a) or is_absent(b)):
        return absent(dtype)
    return node("select", dtype, flag, a, b)


def maximum(a: Node, b: Any) -> Node:
    """NaN if either is, and +0 counts as above −0."""
    return apply("maximum", a, b) if a.dtype.kind == "f" else select(less(b, a), a, b)


def minimum(a: Node, b: Any) -> Node:
    return apply("minimum", a, b) if a.dtype.kind == "f" else select(less(a, b), a, b)


def clip(a: Node, low: Any, high: Any) -> Node:
    return minimum(maximum(a, low), high)


def convert(a: Node, dtype: np.dtype) -> Node:
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return apply("ne", a, 0)
    if is_absent(a):
        return absent(dtype)
    if a.dtype == BOOL:
        return select(a, const(1, dtype), 0)
    # NumPy does not saturate a float that is too large for an integer.
    if a.value is not None and (dtype.kind == "f" or a.dtype.kind != "f"):
        return const(a.value, dtype)
    return node("convert", dtype, a)


def bitcast(a: Node, dtype: np.dtype) -> Node:
    if a.value is not None:
        return const(a.value.view(dtype), dtype)
    return a if a.dtype == dtype else node("bitcast", dtype, a)


def as_node(position: Position) -> Node:
    return position if isinstance(position, Node) else const(position, INDEX)


def as_position(value: Position) -> Position:
    """A Python integer if it is known."""
    if not isinstance(value, Node):
        return int(value)
    return value if value.value is None else int(value.value)


def scaled(position: Position, factor: int, offset: Position = 0) -> Position:
    """position · factor + offset."""
    if isinstance(position, Node) or isinstance(offset, Node):
        return add(mul(as_node(position), factor), as_node(offset))
    return position * factor + offset


def split(position: Position, length: int) -> tuple[Position, Position]:
    """`divmod` of a position that is not negative."""
    if not isinstance(position, Node):
        return divmod(position, length)
    if length == 1:
        return position, 0
    whole = apply("quotient", position, length)
    return whole, scaled(whole, -length, position)


def clamped(position: Position, last: int) -> Position:
    if not isinstance(position, Node):
        return min(max(position, 0), last)
    return as_position(clip(convert(position, INDEX), 0, last)) if last else 0


def load(memory: Node, position: Position) -> Node:
    return node("load", memory.dtype, memory, as_node(position))


def store(memory: Node, position: Position, value: Node) -> Node:
    return node("store", BOOL, memory, as_node(position), value)
