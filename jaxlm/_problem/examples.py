"""A residual made of independent examples, each of which gives its own rows of the Jacobian."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend import EXAMPLE_ENTRIES_AT_ONCE, GRAM_PANEL_ROWS, by_platform
from .._tracing.walk import primitives
from .._transforms.autodiff import Modes, find_modes, jacobian
from .._transforms.memory import even_width, map_in_pieces
from .._util.arrays import Vector, matmul
from .manifold import Chart, Charted
from .per_example import PerExample
from .residual import MOST_HELD_ENTRIES, Coordinates, Residual, joined


class Examples(eqx.Module):
    """`PerExample`s and plain functions: what the compiled solve receives in place of `fn`."""

    functions: list[Any]
    data: list[tuple[Any, ...]]  # empty for a plain function
    is_list: bool = eqx.field(static=True)

    @classmethod
    def of(cls, fn: PerExample | list[Any] | tuple[Any, ...]) -> "Examples":
        parts = [fn] if isinstance(fn, PerExample) else fn
        if not (parts and all(map(callable, parts))):
            kinds = [type(part).__name__ for part in parts]
            raise TypeError(
                f"Each residual in a list is a `PerExample` or a function, not {kinds}."
            )
        return cls(
            functions=[part.fn if isinstance(part, PerExample) else part for part in parts],
            data=[part.data if isinstance(part, PerExample) else () for part in parts],
            is_list=parts is fn,
        )

    @property
    def residual_types(self) -> Any:
        """The shapes of `Solution.residual`, once the functions are recorded."""

        def stacked(data: Any, row: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((_length(data), *row.shape), row.dtype) if data else row

        pairs = zip(self.functions, self.data, strict=True)
        parts = [jax.tree.map(partial(stacked, data), f.shapes[0]) for f, data in pairs]
        return parts if self.is_list else parts[0]


def _length(data: tuple[Any, ...]) -> int:
    return len(jax.tree.leaves(data)[0]) if data else 1


class _Rows(NamedTuple):
    values: Float[Array, "length height"]
    slopes: Float[Array, "length height n"]


class _Part(eqx.Module):
    """One function with its examples. A plain function has one example, with no data."""

    function: Charted  # (x, row of data) -> residual
    data: tuple[Any, ...]
    modes: Modes = eqx.field(static=True)
    height: int = eqx.field(static=True)  # the number of residuals in an example

    def __init__(
        self, function: Callable[..., Any], x: Vector, chart: Chart | None, data: Any
    ) -> None:
        self.data = jax.tree.map(jnp.asarray, data)
        row = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), self.data)
        self.function = charted = Charted(function, x, chart, row, guard=True)
        self.modes = find_modes(
            lambda x: joined(charted(x, row)), x, primitives(charted.traced.jaxpr)
        )
        self.height = jax.eval_shape(joined, charted.traced.shapes).size

    @property
    def length(self) -> int:
        return _length(self.data)

    def __call__(self, x: Vector) -> Any:
        return jax.vmap(partial(self.function, x))(self.data) if self.data else self.function(x, ())

    def rows(self, x: Vector, first: Array | int, length: int) -> _Rows:
        """For `length` examples, from number `first` on."""
        forward = self.modes.forward and not (self.modes.reverse and self.height < x.size)

        @jax.jit  # Both platforms then share one trace.
        def of_example(number: Array) -> _Rows:
            row = jax.tree.map(lambda leaf: leaf[first + number], self.data)
            values, columns = jacobian(lambda x: joined(self.function(x, row)), x, forward)
            return _Rows(values.astype(x.dtype), columns.T.astype(x.dtype))

        def in_pieces(entries: int) -> _Rows:
            width = even_width(length, entries // (self.height * x.size))
            return map_in_pieces(jax.vmap(of_example), length, width)

        sizes = EXAMPLE_ENTRIES_AT_ONCE, MOST_HELD_ENTRIES
        return by_platform(*(partial(in_pieces, entries) for entries in sizes))


class _Panels(NamedTuple):
    """A part's rows of the Jacobian, a few at a time. The last panel overlaps its neighbour."""

    read: Callable[[Array], Float[Array, "rows n"]]  # from the number of its first example
    firsts: np.ndarray
    places: np.ndarray  # of each panel's first row, in the whole Jacobian


class ExampleResidual(Residual):
    parts: list[_Part]
    is_list: bool = eqx.field(static=True)

    def __init__(
        self, model: Examples, coordinates: Coordinates, x: Vector, chart: Chart | None, args: Any
    ) -> None:
        def example(function: Any, x: Vector, chart: Chart | None, row: Any) -> Any:
            return function(coordinates.unknowns(x, chart), row, args)[0]

        pairs = zip(model.functions, model.data, strict=True)
        self.parts = [_Part(partial(example, function), x, chart, data) for function, data in pairs]
        self.modes = Modes(*map(all, zip(*(part.modes for part in self.parts), strict=True)))
        self.is_list = model.is_list

    def outputs(self, x: Vector) -> tuple[Any, Any]:
        residuals = [part(x) for part in self.parts]
        return residuals if self.is_list else residuals[0], None

    def split(self, residual: Any) -> list[Array]:
        pairs = zip(self.parts, residual if self.is_list else [residual], strict=True)
        return [jax.vmap(joined)(r) if part.data else joined(r)[None] for part, r in pairs]

    @property
    def sizes(self) -> list[int]:
        return [part.length * part.height for part in self.parts]

    def jacobian(self, x: Vector, forward: bool) -> tuple[list[Array], list[Array]]:
        rows = self._rows(x)
        return [r.values for r in rows], [jnp.moveaxis(r.slopes, 2, 0) for r in rows]

    def _rows(self, x: Vector) -> list[_Rows]:
        return [part.rows(x, 0, part.length) for part in self.parts]

    def _can_hold(self, x: Vector) -> bool:
        return sum(self.sizes) * x.size <= MOST_HELD_ENTRIES

    def only_near(self, x: Vector) -> Residual:
        return _Held(self.modes, self, self._rows(x)) if self._can_hold(x) else self

    def row_products(self, x: Vector, weights: Vector) -> Float[Array, "m m"]:
        if self._can_hold(x):
            return self.only_near(x).row_products(x, weights)
        return self.by_panels(x, weights, [None] * len(self.parts))

    def by_panels(self, x: Vector, weights: Vector, held: list[Any]) -> Float[Array, "m m"]:
        """Only the products of panels on or below the diagonal are computed."""
        *offsets, m = np.cumsum([0, *self.sizes]).tolist()
        panels = [_panels(*own, x, weights) for own in zip(self.parts, offsets, held, strict=True)]
        products = jnp.zeros((m, m), x.dtype)
        for above, below in itertools.combinations_with_replacement(panels, 2):
            products = _fill(products, above, below)
        return products


class _Held(Residual):
    """A residual with its Jacobian at one point, whose products then need no pass of their own."""

    whole: ExampleResidual
    rows: list[_Rows]

    def outputs(self, x: Vector) -> tuple[Any, Any]:
        return self.whole.outputs(x)

    def split(self, residual: Any) -> list[Array]:
        return self.whole.split(residual)

    @property
    def sizes(self) -> list[int]:
        return self.whole.sizes

    def linearised(self, x: Vector) -> tuple[list[Array], Any, Any]:
        def pull(pieces: list[Array]) -> Vector:
            pairs = zip(pieces, self.rows, strict=True)
            parts = [matmul(u.ravel(), r.slopes.reshape(-1, x.size)) for u, r in pairs]
            return sum(parts[1:], parts[0])

        values = [r.values for r in self.rows]
        return values, lambda v: [matmul(r.slopes, v) for r in self.rows], pull

    def row_products(self, x: Vector, weights: Vector) -> Float[Array, "m m"]:
        held = [r.slopes for r in self.rows]

        def at_once() -> Array:
            rows = jnp.concatenate([some.reshape(-1, x.size) for some in held]) * weights[None]
            return matmul(rows, rows.T)

        return by_platform(partial(self.whole.by_panels, x, weights, held), at_once)


def _panels(part: _Part, offset: int, held: Array | None, x: Vector, weights: Vector) -> _Panels:
    """Unless the part's rows are held, a panel is computed afresh whenever it is read."""
    most = MOST_HELD_ENTRIES // x.size if held is None else GRAM_PANEL_ROWS
    length = even_width(part.length, most // part.height)
    firsts = np.minimum(length * np.arange(math.ceil(part.length / length)), part.length - length)

    def read(first: Array) -> Array:
        if held is None:
            rows = part.rows(x, first, length).slopes
        else:
            rows = lax.dynamic_slice_in_dim(held, first, length)
        return rows.reshape(-1, x.size) * weights[None]

    places = offset + firsts * part.height
    return _Panels(read=read, firsts=firsts.astype(np.int32), places=places.astype(np.int32))


def _fill(products: Array, above: _Panels, below: _Panels) -> Array:
    """Put in the products between two parts' rows, on both sides of the diagonal."""

    def with_panel(products: Array, panel: Any) -> tuple[Array, None]:
        left, i = below.read(panel[0]), panel[1]

        def with_other(products: Array, other: Any) -> tuple[Array, None]:
            def put(products: Array) -> Array:
                block = matmul(left, above.read(other[0]).T)
                products = lax.dynamic_update_slice(products, block, (i, other[1]))
                return lax.dynamic_update_slice(products, block.T, (other[1], i))

            return lax.cond(other[1] <= i, put, lambda same: same, products), None

        return lax.scan(with_other, products, (above.firsts, above.places))[0], None

    return lax.scan(with_panel, products, (below.firsts, below.places))[0]
