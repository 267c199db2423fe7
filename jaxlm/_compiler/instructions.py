"""The LLVM instructions for one node.

A node that varies is a vector with an entry for each lane, and any other is a scalar. A boolean is
an integer of all ones or all zeros, as wide as the floats that it selects. Without mask registers,
LLVM would pack and unpack a vector of single bits wherever it crosses a branch.
"""

import struct
from collections.abc import MutableMapping

import numpy as np

from .assembly import Assembly
from .graph import BOOL, INDEX, Node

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
    def __init__(self, code: Assembly, width: int, mask_bytes: int) -> None:
        self.code, self.width, self._mask_bytes = code, width, mask_bytes
        # The name of each node's value and, under a pair, that of a scalar's copy in every lane.
        self.values: MutableMapping[Node | tuple[Node, str], str] = {}

    def bytes_of(self, dtype: np.dtype) -> int:
        return self._mask_bytes if dtype == BOOL else dtype.itemsize

    def scalar(self, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            return "double" if dtype.itemsize == 8 else "float"
        return f"i{8 * self.bytes_of(dtype)}"

    def widened(self, scalar: str, varies: bool = True) -> str:
        return f"<{self.width} x {scalar}>" if varies else scalar

    def type(self, node: Node) -> str:
        return self.widened(self.scalar(node.dtype), node.varies)

    def _suffix(self, dtype: np.dtype, varies: bool) -> str:
        """The type as it is spelt in the name of an intrinsic."""
        lanes = f"v{self.width}" if varies else ""
        return f"{lanes}{'f' if dtype.kind == 'f' else 'i'}{8 * self.bytes_of(dtype)}"

    def literal(self, value: float, dtype: np.dtype, varies: bool) -> str:
        if dtype.kind == "f":
            text = "0x" + struct.pack(">d", value).hex()
        else:
            text = str(-int(value) if dtype == BOOL else int(value))
        return f"splat ({self.scalar(dtype)} {text})" if varies else text

    def operand(self, node: Node, varies: bool) -> str:
        if node.value is not None:
            return self.literal(node.value, node.dtype, varies)
        if node.varies or not varies:
            return self.values[node]
        if (node, "vector") not in self.values:
            scalar, let = self.scalar(node.dtype), self.code.let
            kind, zeros = self.widened(scalar), f"{self.widened('i32')} zeroinitializer"
            first = let(f"insertelement {kind} poison, {scalar} {self.values[node]}, i32 0")
            self.values[node, "vector"] = let(
                f"shufflevector {kind} {first}, {kind} poison, {zeros}"
            )
        return self.values[node, "vector"]

    def bits(self, flag: Node, varies: bool) -> str:
        """A boolean as LLVM's own type."""
        kind = self.widened(self.scalar(BOOL), varies)
        return self.code.let(f"icmp slt {kind} {self.operand(flag, varies)}, zeroinitializer")

    def packed(self, flag: Node) -> str:
        """An integer with a bit for each lane."""
        return self.code.let(
            f"bitcast {self.widened('i1')} {self.bits(flag, True)} to i{self.width}"
        )

    def any_lane(self, flag: Node) -> str:
        if not flag.varies:
            return self.bits(flag, False)
        return self.code.let(f"icmp ne i{self.width} {self.packed(flag)}, 0")

    def emit(self, node: Node) -> str:
        op, kind, let = node.op, self.type(node), self.code.let
        if op == "load":
            return self._load(node)
        if op == "store":
            return self._store(*node.args)
        args = [self.operand(arg, node.varies) for arg in node.args]
        source = node.args[-1].dtype
        given, flags = (
            self.widened(self.scalar(source), node.varies),
            self.widened("i1", node.varies),
        )
        if op in _BINARY:
            instruction = _BINARY[op]["fiu".index(source.kind.replace("b", "u"))]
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
            case "call":
                return self._call(node, args)
        name = f"llvm.{_INTRINSICS.get(op, op)}.{self._suffix(node.dtype, node.varies)}"
        return self.code.call(kind, name, *((kind, arg) for arg in args))

    def _convert(self, node: Node, given: str, value: str) -> str:
        old, new = node.args[0].dtype, node.dtype
        if old.kind == "f" and new.kind != "f":
            types = ".".join(self._suffix(dtype, node.varies) for dtype in (new, old))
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

    def _call(self, node: Node, args: list[str]) -> str:
        kind, let, result = self.type(node), self.code.let, "poison"
        if kind == "double":
            return self.code.call(kind, node.detail, *((kind, arg) for arg in args))
        for lane in range(self.width):
            own = [("double", let(f"extractelement {kind} {arg}, i32 {lane}")) for arg in args]
            value = self.code.call("double", node.detail, *own)
            result = let(f"insertelement {kind} {result}, double {value}, i32 {lane}")
        return result

    def _load(self, node: Node) -> str:
        memory, position = node.args
        pointer, place = self.values[memory], self.operand(position, position.varies)
        # Inputs and constants hold a boolean in one byte.
        is_byte = node.dtype == BOOL and memory.op in ("shared", "table")
        scalar, let = "i8" if is_byte else self.scalar(node.dtype), self.code.let
        kind = self.widened(scalar, node.varies)
        if not position.varies:
            value = self.code.read(kind, pointer, place)
        else:  # On many processors, separate loads are quicker than a gather.
            value, row = "poison", self.width if memory.varies else 1
            for lane in range(self.width):
                own = let(f"extractelement {self.widened(self.scalar(INDEX))} {place}, i32 {lane}")
                where = f"[{row} x {scalar}], ptr {pointer}, i64 {own}, i64 {lane % row}"
                entry = let(f"load {scalar}, ptr {let(f'getelementptr {where}')}")
                value = let(f"insertelement {kind} {value}, {scalar} {entry}, i32 {lane}")
        if not is_byte:
            return value
        flags = let(f"icmp ne {kind} {value}, zeroinitializer")
        return let(f"sext {self.widened('i1', node.varies)} {flags} to {self.type(node)}")

    def _store(self, memory: Node, position: Node, value: Node) -> str:
        pointer, place = self.values[memory], self.operand(position, False)
        self.code.write(self.type(memory), self.operand(value, memory.varies), pointer, place)
        return ""
