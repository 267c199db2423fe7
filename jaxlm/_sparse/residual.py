"""A sparse problem's residual, as a function of the solver's vector."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

from .._problem.losses import Loss
from .._problem.manifold import Chart, Manifolds
from .._problem.residual import Coordinates, Residual, joined
from .._tracing.traced import Traced
from .._tracing.walk import primitives
from .._transforms.autodiff import Modes, find_modes
from .._util.arrays import Vector, divide
from .structure import Indices, Variable

Table = Float[Array, "rows width"]
# The indices were checked on the host, and a second check would cost time in every product.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(table: Array, rows: Array) -> Array:
    return table.at[rows].get(**IN_BOUNDS)


def tables_of(x: Array, variables: tuple[Variable, ...]) -> list[Table]:
    return [x[v.entries].reshape(v.rows, v.width) for v in variables]


def vector_of(tables: list[Array]) -> Vector:
    return jnp.concatenate([table.ravel() for table in tables])


class Model(eqx.Module):
    """A sparse problem after analysis: what the compiled solve receives in place of `fn`."""

    functions: list[Any]
    data: list[tuple[Any, ...]]
    losses: list[Loss | None]
    indices: Indices
    names: tuple[str, ...] = eqx.field(static=True)
    is_pose_graph: bool = eqx.field(static=True)

    @property
    def residual_types(self) -> list[Any]:
        """The shapes of `Solution.residual`, once the functions are recorded."""

        def stacked(length: int, row: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((length, *row.shape), row.dtype)

        pairs = zip(self.functions, self.indices.rows, strict=True)
        return [jax.tree.map(partial(stacked, len(rows[0])), f.shapes[0]) for f, rows in pairs]

    def observation(
        self, number: int, manifolds: Manifolds | None, args: Any, rows: list[Array], given: Any
    ) -> Any:
        """The residual of one observation of a term, from flat rows of its variables."""
        (data, charts), values = given, []
        for slot, row, chart in zip(self.indices.slots[number], rows, charts, strict=True):
            if manifolds is not None and (manifold := manifolds.parts[slot]) is not None:
                values.append(manifold.retract(chart[0], row - chart[1]))
            else:
                values.append(row.reshape(self.indices.variables[slot].row_shape))
        return self.functions[number](values, data, args)[0]

    def coordinates(self, dtype: DTypeLike) -> Coordinates:
        indices = self.indices

        def ravel(tree: dict[str, Array]) -> Vector:
            pairs = zip(indices.variables, indices.row_order, strict=True)
            return vector_of([take(jnp.asarray(tree[v.name], dtype), order) for v, order in pairs])

        def unravel(x: Vector) -> dict[str, Array]:
            parts = zip(
                indices.variables, tables_of(x, indices.variables), indices.row_rank, strict=True
            )
            return {v.name: take(t, rank).reshape(v.rows, *v.row_shape) for v, t, rank in parts}

        return Coordinates(ravel, unravel)


def _flat_result(function: Traced, data: Any, rows: list[Array]) -> Array:
    return joined(function(rows, data))


class SparseResidual(Residual):
    functions: list[Traced]
    data: list[Any]  # in the new order of the observations
    indices: Indices
    chart: Chart | None

    def __init__(
        self, model: Model, x: Vector, args: Any, manifolds: Manifolds | None, chart: Chart | None
    ) -> None:
        self.indices, self.chart, self.functions, modes = model.indices, chart, [], []
        pairs = zip(model.data, model.indices.observation_order, strict=True)
        self.data = [jax.tree.map(partial(take, rows=order), data) for data, order in pairs]
        for k in range(len(self.data)):
            rows, given = jax.tree.map(
                lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]),
                (self.gather(k, x), self._given(k)),
            )
            observation = partial(model.observation, k, manifolds, args)
            function = Traced(observation, rows, given, guard=True)
            operations = primitives(function.jaxpr)
            modes.append(find_modes(partial(_flat_result, function, given), rows, operations))
            self.functions.append(function)
        self.modes = Modes(all(m.forward for m in modes), all(m.reverse for m in modes))

    def _given(self, number: int) -> tuple[Any, list[Any]]:
        """Each observation's data and, for each slot on a manifold, its point and coordinates."""
        indices = self.indices
        charts: list[Any] = []
        for position, slot in enumerate(indices.slots[number]):
            if self.chart is None or self.chart.points[slot] is None:
                charts.append(None)
                continue
            rows = take(indices.row_order[slot], indices.rows[number][position])
            points = jax.tree.map(partial(take, rows=rows), self.chart.points[slot])
            charts.append((points, self.gather(number, self.chart.origin)[position]))
        return self.data[number], charts

    def gather(self, number: int, x: Vector) -> list[Table]:
        """For each slot of a term, the row of its variable that each observation sees."""
        tables = tables_of(x, self.indices.variables)
        pairs = zip(self.indices.slots[number], self.indices.rows[number], strict=True)
        found = [take(tables[slot], rows) for slot, rows in pairs]
        if self.indices.in_range is None:
            return found
        return [jnp.where(self.indices.in_range[number][:, None], a, jnp.nan) for a in found]

    def each(self, number: int, x: Vector, compute: Callable[..., Any], mapper: Any) -> Any:
        """`compute(residual, rows)` for each observation of a term, where both are its own."""

        def of_observation(given: Any, rows: list[Vector]) -> Any:
            function = partial(_flat_result, self.functions[number], given)
            return compute(lambda rows: function(rows).astype(x.dtype), rows)

        return mapper(of_observation)(self._given(number), self.gather(number, x))

    def pieces(self, x: Vector) -> list[Array]:
        return [self.each(k, x, operator.call, jax.vmap) for k in range(len(self.functions))]

    def outputs(self, x: Vector) -> tuple[Any, Any]:
        residuals = []
        for k, rank in enumerate(self.indices.observation_rank):
            values = jax.vmap(self.functions[k])(self.gather(k, x), self._given(k))
            residuals.append(jax.tree.map(lambda leaf, rank=rank: take(leaf, rank), values))
        return residuals, None

    def split(self, residual: Any) -> list[Array]:
        return [jax.vmap(joined)(values) for values in residual]

    def equalise_scales(self, column_norms: Vector) -> Vector:
        """Rows that are measured against each other get at least their variable's typical scale.

        Otherwise a point that happens to be weakly held in one direction swings far along it, and
        the damping that tames that one point slows all the others.
        """
        tables = tables_of(column_norms, self.indices.variables)
        for k, table in enumerate(tables):
            if any(slots.count(k) > 1 for slots in self.indices.slots):
                seen = table > 0
                logs = jnp.sum(jnp.log(jnp.where(seen, table, 1)), axis=0, keepdims=True)
                typical = jnp.exp(divide(logs, jnp.sum(seen, 0, table.dtype, keepdims=True)))
                tables[k] = jnp.maximum(table, typical)
        return vector_of(tables)

    @property
    def heights(self) -> list[int]:
        """The number of residuals in one observation of each term."""
        return [jax.eval_shape(joined, function.shapes).size for function in self.functions]

    @property
    def sizes(self) -> list[int]:
        pairs = zip(self.heights, self.indices.rows, strict=True)
        return [height * len(rows[0]) for height, rows in pairs]
