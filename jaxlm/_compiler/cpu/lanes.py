"""Code in which a node that varies is a vector, with an entry for each lane."""

import numpy as np

from ..emitter import Emitter
from ..graph import INDEX, Node


class Lanes(Emitter):
    """A boolean is as wide as the floats that it selects.

    Without mask registers, LLVM would pack and unpack a vector of single bits wherever it crosses a
    branch.
    """

    def __init__(self, width: int, mask_bytes: int) -> None:
        super().__init__(mask_bytes)
        self.width = width

    def widened(self, scalar: str, varies: bool = True) -> str:
        return f"<{self.width} x {scalar}>" if varies else scalar

    def suffix(self, dtype: np.dtype, varies: bool) -> str:
        return f"v{self.width}" * varies + super().suffix(dtype, varies)

    def literal(self, value: float, dtype: np.dtype, varies: bool) -> str:
        text = super().literal(value, dtype, varies)
        return f"splat ({self.scalar(dtype)} {text})" if varies else text

    def operand(self, node: Node, varies: bool) -> str:
        if node.value is not None or node.varies or not varies:
            return super().operand(node, varies)
        if (node, "vector") not in self.values:
            scalar, let = self.scalar(node.dtype), self.code.let
            kind, zeros = self.widened(scalar), f"{self.widened('i32')} zeroinitializer"
            first = let(f"insertelement {kind} poison, {scalar} {self.values[node]}, i32 0")
            self.values[node, "vector"] = let(
                f"shufflevector {kind} {first}, {kind} poison, {zeros}"
            )
        return self.values[node, "vector"]

    def entry_bytes(self, memory: Node) -> int:
        return super().entry_bytes(memory) * (self.width if memory.varies else 1)

    def packed(self, flag: Node) -> str:
        """An integer with a bit for each lane."""
        bits = self.bits(flag, True)
        return self.code.let(f"bitcast {self.widened('i1')} {bits} to i{self.width}")

    def any_lane(self, flag: Node) -> str:
        if not flag.varies:
            return super().any_lane(flag)
        return self.code.let(f"icmp ne i{self.width} {self.packed(flag)}, 0")

    def call(self, function: str, args: list[str], varies: bool) -> str:
        if not varies:
            return super().call(function, args, varies)
        kind, let, result = self.widened("double"), self.code.let, "poison"
        for lane in range(self.width):
            own = [let(f"extractelement {kind} {arg}, i32 {lane}") for arg in args]
            value = super().call(function, own, False)
            result = let(f"insertelement {kind} {result}, double {value}, i32 {lane}")
        return result

    def fetch(self, scalar: str, memory: Node, position: Node) -> str:
        """On many processors, separate loads are quicker than a gather."""
        if not position.varies:
            return super().fetch(scalar, memory, position)
        let, kind, places = self.code.let, self.widened(scalar), self.operand(position, True)
        value, row = "poison", self.width if memory.varies else 1
        for lane in range(self.width):
            own = let(f"extractelement {self.widened(self.scalar(INDEX))} {places}, i32 {lane}")
            where = f"[{row} x {scalar}], ptr {self.values[memory]}, i64 {own}, i64 {lane % row}"
            entry = let(f"load {scalar}, ptr {let(f'getelementptr {where}')}")
            value = let(f"insertelement {kind} {value}, {scalar} {entry}, i32 {lane}")
        return value
