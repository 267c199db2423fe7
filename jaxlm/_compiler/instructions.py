"""The LLVM instructions for one node.

A boolean is an integer of all ones or all zeros. Every node is a scalar here, and a target that has
vectors overrides the methods that take `varies`.
"""

import struct
from collections.abc import MutableMapping

import numpy as np

from .assembly import Assembly
from .graph import BOOL, Node

# For floats, signed integers and unsigned ones. `contract` allows a fused multiply-add, as in XLA.
_BINARY = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "", ""),
    "quotient": ("", "sdiv", "udiv"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shift_left": ("", "shl", "shl"),
    "shift_right": ("", "ashr", "lshr"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
}
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd"}


class Instructions:
    def __init__(self, mask_bytes: int) -> None:
        self.code, self._mask_bytes = Assembly(), mask_bytes
        # The name of each node's value and, under a pair, that of another form of it.
        self.values: MutableMapping[Node | tuple[Node, str], str] = {}

    def bytes_of(self, dtype: np.dtype) -> int:
        return self._mask_bytes if dtype == BOOL else dtype.itemsize

    def scalar(self, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            return "double" if dtype.itemsize == 8 else "float"
        return f"i{8 * self.bytes_of(dtype)}"

    def widened(self, scalar: str, varies: bool = True) -> str:
        return scalar

    def type(self, node: Node) -> str:
        return self.widened(self.scalar(node.dtype), node.varies)

    def suffix(self, dtype: np.dtype, varies: bool) -> str:
        """The type as it is spelt in the name of an intrinsic."""
        return f"{'f' if dtype.kind == 'f' else 'i'}{8 * self.bytes_of(dtype)}"

    def literal(self, value: float, dtype: np.dtype, varies: bool) -> str:
        if dtype.kind == "f":
            return "0x" + struct.pack(">d", value).hex()
        return str(-int(value) if dtype == BOOL else int(value))

    def operand(self, node: Node, varies: bool) -> str:
        if node.value is not None:
            return self.literal(node.value, node.dtype, varies)
        return self.values[node]

    def bits(self, flag: Node, varies: bool) -> str:
        """A boolean as LLVM's own type."""
        kind = self.widened(self.scalar(BOOL), varies)
        return self.code.let(f"icmp slt {kind} {self.operand(flag, varies)}, zeroinitializer")

    def any_lane(self, flag: Node) -> str:
        return self.bits(flag, False)

    def may_fuse(self, product: Node) -> bool:
        """For a CPU, LLVM fuses a product with a sum only if nothing else reads it."""
        return True

    def emit(self, node: Node) -> str:
        op, kind, let = node.op, self.type(node), self.code.let
        if op == "load":
            return self.load(*node.args)
        if op == "store":
            return self.store(*node.args)
        args = [self.operand(arg, node.varies) for arg in node.args]
        source = node.args[-1].dtype
        given, flags = (
            self.widened(self.scalar(source), node.varies),
            self.widened("i1", node.varies),
        )
        if op in _BINARY:
            instruction = _BINARY[op]["fiu".index(source.kind.replace("b", "u"))]
            if op == "mul" and not self.may_fuse(node):
                instruction = instruction.removesuffix(" contract")
            result = let(f"{instruction} {given} {args[0]}, {args[1]}")
            return let(f"sext {flags} {result} to {kind}") if "cmp" in instruction else result
        match op:
            case "select":
                flag = self.bits(node.args[0], node.varies)
                return let(f"select {flags} {flag}, {kind} {args[1]}, {kind} {args[2]}")
            case "neg" if source.kind == "f":
                return let(f"fneg contract {kind} {args[0]}")
            case "neg":
                return let(f"sub {kind} zeroinitializer, {args[0]}")
            case "not":
                ones = self.literal(1 if source == BOOL else -1, source, node.varies)
                return let(f"xor {kind} {args[0]}, {ones}")
            case "bitcast":
                return let(f"bitcast {given} {args[0]} to {kind}")
            case "convert":
                return self._convert(node, given, args[0])
        name = f"llvm.{_INTRINSICS.get(op, op)}.{self.suffix(node.dtype, node.varies)}"
        return self.code.call(kind, name, *((kind, arg) for arg in args))

    def _convert(self, node: Node, given: str, value: str) -> str:
        old, new = node.args[0].dtype, node.dtype
        if old.kind == "f" and new.kind != "f":
            types = ".".join(self.suffix(dtype, node.varies) for dtype in (new, old))
            name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{types}"
            return self.code.call(self.type(node), name, (given, value))
        if new.kind == "f" and old.kind != "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        elif new.itemsize == old.itemsize:
            return value
        elif new.itemsize < old.itemsize:
            instruction = "fptrunc" if new.kind == "f" else "trunc"
        else:
            instruction = {"f": "fpext", "i": "sext", "u": "zext"}[old.kind]
        return self.code.let(f"{instruction} {given} {value} to {self.type(node)}")

    def call(self, function: str, args: list[str], varies: bool) -> str:
        """A function of the module's own, on float64."""
        return self.code.let(f"call double @{function}({', '.join(f'double {a}' for a in args)})")

    def fetch(self, scalar: str, memory: Node, position: Node) -> str:
        kind = self.widened(scalar, memory.varies)
        return self.code.read(kind, self.values[memory], self.operand(position, False))

    def load(self, memory: Node, position: Node) -> str:
        if not _has_byte_flags(memory):
            return self.fetch(self.scalar(memory.dtype), memory, position)
        kind, flags, mask = (
            self.widened(k, position.varies) for k in ("i8", "i1", self.scalar(BOOL))
        )
        value = self.code.let(
            f"icmp ne {kind} {self.fetch('i8', memory, position)}, zeroinitializer"
        )
        return self.code.let(f"sext {flags} {value} to {mask}")

    def store(self, memory: Node, position: Node, value: Node) -> str:
        if _has_byte_flags(memory):
            kind, name = "i8", self.code.let(f"zext i1 {self.bits(value, False)} to i8")
        else:
            kind, name = self.type(memory), self.operand(value, memory.varies)
        self.code.write(kind, name, self.values[memory], self.operand(position, False))
        return ""


def _has_byte_flags(memory: Node) -> bool:
    """XLA's arrays and the constants hold a boolean in one byte."""
    return memory.dtype == BOOL and memory.op in ("shared", "table")
