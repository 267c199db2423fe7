"""A supernodal Cholesky factorisation and its solves, as LLVM's text.

It calls no BLAS, whose threads would fight XLA's for the cores over thousands of small products.
Panels and updates are stored by columns, and only their lower triangles mean anything.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from .._compiler.assembly import Assembly

# A tile of this many columns, and two vectors of rows, keeps its sums in the registers.
_TILE_COLUMNS = 6
# A tile reaches up to so many entries past the end of an array, and leaves them as they are.
OVERREAD = 32


class Columns(NamedTuple):
    """A row of the table that describes the supernodes."""

    pivots: str
    height: str  # the pivots and the boundary
    rows_at: str
    panel_at: str
    update_at: str
    children_at: str
    children: str


class _Code(Assembly):
    def integer(self, operation: str, a: str | int, b: str | int) -> str:
        return self.let(f"{operation} i64 {a}, {b}")

    def real(self, operation: str, a: str, b: str) -> str:
        return self.let(f"{operation} double {a}, {b}")

    def supernode(self, number: str) -> Columns:
        row = self.offset("i64", "%table", self.integer("mul", number, len(Columns._fields)))
        return Columns(*(self.read("i64", row, k) for k in range(len(Columns._fields))))

    def column(self, matrix: str, height: str, number: str) -> str:
        return self.offset("double", matrix, self.integer("mul", height, number))

    def change(self, operation: str, array: str, position: str, amount: str) -> str:
        value = self.real(operation, self.read("double", array, position), amount)
        self.write("double", value, array, position)
        return value

    def splat(self, lanes: int, kind: str, value: str) -> str:
        vector = f"<{lanes} x {kind}>"
        first = self.let(f"insertelement {vector} poison, {kind} {value}, i32 0")
        return self.let(
            f"shufflevector {vector} {first}, {vector} poison, <{lanes} x i32> zeroinitializer"
        )

    @contextlib.contextmanager
    def between(self, first: str | int, end: str, stride: int = 1) -> Iterator[str]:
        with self.loop(("i64", str(first))) as ((position,), following, after):
            self.leave_unless(self.integer("icmp slt", position, end), after)
            yield position
            following.append(self.integer("add", position, stride))

    def subtract(
        self, tile: int, target: tuple[str, str], source: tuple[str, str], *sizes: str
    ) -> None:
        """A call of `_subtract`'s function. Each matrix is an address and a height."""
        matrices = [f"ptr {address}, i64 {height}" for address, height in (target, source)]
        arguments = ", ".join([*matrices, *(f"i64 {size}" for size in sizes)])
        self.do(f"call i64 @subtract{tile}({arguments})")

    def function(self, header: str) -> str:
        self.do("ret i64 0")
        start = f'define {header} nounwind "min-legal-vector-width"="512" {{'
        return "\n".join([start, *self.lines, "}"])


def _subtract(tile: int, lanes: int) -> str:
    """C[i, j] −= Σ A[i, k] A[j, k], for j < columns, j ≤ i < rows and k < depth."""
    code, vector, mask = _Code(), f"<{lanes} x double>", f"<{lanes} x i1>"
    with code.between(0, "%columns", tile) as j, code.between(j, "%rows", lanes) as i:
        zeros = [(vector, "zeroinitializer")] * tile
        with code.loop(("i64", "0"), *zeros) as ((k, *sums), following, end):
            code.leave_unless(code.integer("icmp slt", k, "%depth"), end)
            column = code.column("%a", "%a_height", k)
            left = code.let(f"load {vector}, ptr {code.offset('double', column, i)}, align 8")
            following.append(code.integer("add", k, 1))
            for c, total in enumerate(sums):
                right = code.read("double", code.offset("double", column, j), c)
                terms = left, code.splat(lanes, "double", right), total
                operands = ", ".join(f"{vector} {term}" for term in terms)
                following.append(code.let(f"call {vector} @llvm.fmuladd.v{lanes}f64({operands})"))
        numbers = f"<{', '.join(f'i64 {lane}' for lane in range(lanes))}>"
        left_over = code.splat(lanes, "i64", code.integer("sub", "%rows", i))
        inside = code.let(f"icmp slt <{lanes} x i64> {numbers}, {left_over}")
        for c, total in enumerate(sums):
            with code.when(code.integer("icmp slt", own := code.integer("add", j, c), "%columns")):
                at = code.offset("double", code.column("%c", "%c_height", own), i)
                old = code.let(f"load {vector}, ptr {at}, align 8")
                new = code.let(f"fsub {vector} {old}, {total}")
                kept = code.let(f"select {mask} {inside}, {vector} {new}, {vector} {old}")
                code.do(f"store {vector} {kept}, ptr {at}, align 8")
    matrices = "ptr %c, i64 %c_height, ptr %a, i64 %a_height"
    return code.function(
        f"internal i64 @subtract{tile}({matrices}, i64 %rows, i64 %columns, i64 %depth)"
    )


def _factorise() -> str:
    """It returns zero if the matrix is positive definite."""
    code = _Code()
    with code.count_to("%count") as number:
        own = code.supernode(number)
        boundary = code.integer("sub", own.height, own.pivots)
        panel = code.offset("double", "%panels", own.panel_at)
        update = code.offset("double", "%updates", own.update_at)
        size = code.integer("mul", code.integer("mul", boundary, boundary), 8)
        code.do(f"call void @llvm.memset.p0.i64(ptr {update}, i8 0, i64 {size}, i1 false)")
        with code.between(own.children_at, code.integer("add", own.children_at, own.children)) as k:
            _add_update(code, code.supernode(code.read("i64", "%children", k)), own, panel, update)
        _factorise_panel(code, panel, own)
        below = code.offset("double", panel, own.pivots), own.height
        code.subtract(_TILE_COLUMNS, (update, boundary), below, boundary, boundary, own.pivots)
    arrays = "ptr %table, ptr %children, ptr %places, ptr %panels, ptr %updates"
    return code.function(f"i64 @jaxlm_factorise(i64 %count, {arrays})")


def _factorise_panel(code: _Code, panel: str, own: Columns) -> None:
    """Each tile of columns takes what the earlier tiles owe it, and each column its own tile's."""

    def corner(row: str, column: str) -> tuple[str, str]:
        return code.offset("double", code.column(panel, own.height, column), row), own.height

    with code.between(0, own.pivots, _TILE_COLUMNS) as first:
        left_over = code.integer("sub", own.pivots, first)
        width = code.let(f"call i64 @llvm.smin.i64(i64 {left_over}, i64 {_TILE_COLUMNS})")
        rows = code.integer("sub", own.height, first)
        code.subtract(_TILE_COLUMNS, corner(first, first), corner(first, "0"), rows, width, first)
        with code.count_to(width) as depth:
            j = code.integer("add", first, depth)
            rows, column = code.integer("sub", own.height, j), corner(j, j)
            code.subtract(1, column, corner(j, first), rows, "1", depth)
            pivot = code.read("double", column[0])
            with code.when(code.real("fcmp ule", pivot, "0.0")):
                code.do("ret i64 1")
                code.label(code.name("b"))
            root = code.let(f"call double @llvm.sqrt.f64(double {pivot})")
            scale = code.real("fdiv", "1.0", root)
            with code.count_to(rows) as i:
                code.change("fmul", column[0], i, scale)


def _add_update(code: _Code, child: Columns, parent: Columns, panel: str, update: str) -> None:
    """Add a child's Schur complement to its parent's panel and update."""
    size = code.integer("sub", child.height, child.pivots)
    places = code.offset("i64", "%places", code.integer("add", child.rows_at, child.pivots))
    source = code.offset("double", "%updates", child.update_at)
    boundary = code.integer("sub", parent.height, parent.pivots)
    with code.count_to(size) as j:
        place, column = code.read("i64", places, j), code.column(source, size, j)
        in_panel = code.column(panel, parent.height, place)
        # The update has no rows or columns for the pivots, so both of its indices are shifted.
        in_update = code.column(update, boundary, code.integer("sub", place, parent.pivots))
        in_update = code.offset("double", in_update, code.integer("sub", 0, parent.pivots))
        is_pivot = code.integer("icmp slt", place, parent.pivots)
        target = code.let(f"select i1 {is_pivot}, ptr {in_panel}, ptr {in_update}")
        with code.between(j, size) as i:
            code.change("fadd", target, code.read("i64", places, i), code.read("double", column, i))


def _substitute(is_forward: bool) -> str:
    """The solve with L or with Lᵀ, in place. Each supernode's part of x is copied to `near`."""
    code = _Code()

    def in_order(iteration: str, count: str) -> str:
        return (
            iteration
            if is_forward
            else code.integer("sub", code.integer("sub", count, 1), iteration)
        )

    with code.count_to("%count") as iteration:
        own = code.supernode(in_order(iteration, "%count"))
        rows = code.offset("i64", "%rows", own.rows_at)
        panel = code.offset("double", "%panels", own.panel_at)
        with code.count_to(own.height) as i:
            code.write("double", code.read("double", "%x", code.read("i64", rows, i)), "%near", i)
        with code.count_to(own.pivots) as inner_iteration:
            j = in_order(inner_iteration, own.pivots)
            column, below = code.column(panel, own.height, j), code.integer("add", j, 1)
            if is_forward:
                solved = code.change("fdiv", "%near", j, code.read("double", column, j))
                with code.between(below, own.height) as i:
                    share = code.real("fmul", code.read("double", column, i), solved)
                    code.change("fsub", "%near", i, share)
            else:
                with code.loop(("i64", below), ("double", "0.0")) as ((i, total), following, end):
                    code.leave_unless(code.integer("icmp slt", i, own.height), end)
                    share = code.real(
                        "fmul", *(code.read("double", a, i) for a in (column, "%near"))
                    )
                    following += code.integer("add", i, 1), code.real("fadd", total, share)
                code.change("fsub", "%near", j, total)
                code.change("fdiv", "%near", j, code.read("double", column, j))
        with code.count_to(own.height) as i:
            code.write("double", code.read("double", "%near", i), "%x", code.read("i64", rows, i))
    name = "jaxlm_forward" if is_forward else "jaxlm_backward"
    return code.function(
        f"i64 @{name}(i64 %count, ptr %table, ptr %rows, ptr %panels, ptr %x, ptr %near)"
    )


def module_text(register_bytes: int) -> str:
    lanes = register_bytes // 4
    vector = f"<{lanes} x double>"
    return "\n".join(
        [
            "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
            "declare i64 @llvm.smin.i64(i64, i64)",
            "declare double @llvm.sqrt.f64(double)",
            f"declare {vector} @llvm.fmuladd.v{lanes}f64({vector}, {vector}, {vector})",
            *(_subtract(tile, lanes) for tile in (1, _TILE_COLUMNS)),
            _factorise(),
            *map(_substitute, (True, False)),
        ]
    )
