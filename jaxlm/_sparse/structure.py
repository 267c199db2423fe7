"""The analysis of a sparse problem's graph, done once on the host."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .analysed import Analysed
from .terms import NamedArrays, SparseProblem, describe

Rows: TypeAlias = Int[Array, " rows"]


class Variable(NamedTuple):
    name: str
    rows: int
    row_shape: tuple[int, ...]
    first_node: int  # the graph has a node for each row of each variable
    first_entry: int  # in the solver's vector

    @property
    def width(self) -> int:
        return math.prod(self.row_shape)

    @property
    def nodes(self) -> slice:
        return slice(self.first_node, self.first_node + self.rows)

    @property
    def entries(self) -> slice:
        return slice(self.first_entry, self.first_entry + self.rows * self.width)

    @property
    def unknowns(self) -> np.ndarray:
        """The place of each row's unknowns in the solver's vector."""
        return np.arange(self.entries.start, self.entries.stop).reshape(self.rows, self.width)


class Indices(eqx.Module):
    """Rows and observations, renumbered so that neighbours are near each other in memory."""

    row_order: list[Rows]  # for each variable, the user's number of each row
    row_rank: list[Rows]  # the inverse of that
    observation_order: list[Rows]  # likewise, for each term
    observation_rank: list[Rows]
    rows: list[list[Rows]]  # for each term and slot, the row that each observation touches
    movable: Bool[Array, " n"] | None  # False where `fixed` holds a row, or no term touches it
    unobserved: Bool[Array, " n"] | None  # True where only the second is the case
    # If the indices are traced, whether all those of each observation of each term are in range.
    in_range: list[Bool[Array, " observations"]] | None
    variables: tuple[Variable, ...] = eqx.field(static=True)
    slots: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # the variable in each slot


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation), dtype=np.int32)
    return inverse


def on_device(tree: Any) -> Any:
    """Arrays that outlive the call, and so must belong neither to its trace nor to its mesh."""
    with jax.core.eval_context(), jax.set_mesh(None):
        return jax.tree.map(jnp.asarray, tree)


Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]


class ProblemGraph(Analysed):
    """What is known of a problem's graph without the values of its indices."""

    indices: Indices
    rows: list[list[Any]]  # as in `Indices`

    def __init__(self, terms: Sequence[tuple[str, NamedArrays]], shapes: Shapes) -> None:
        super().__init__()
        self.variables = variables = _variables(shapes)
        self.node_count, self.size = variables[-1].nodes.stop, variables[-1].entries.stop
        self.slots = tuple(self._slots(number, *term) for number, term in enumerate(terms))

    def number_of(self, name: str, where: str) -> int:
        names = [v.name for v in self.variables]
        if name not in names:
            raise ValueError(f"In {where}, {name!r} is not a variable of `x0`, which has {names}.")
        return names.index(name)

    def _slots(self, number: int, name: str, on: NamedArrays) -> tuple[int, ...]:
        where = describe(number, name)
        slots = tuple(self.number_of(variable, where) for variable, _ in on.pairs)
        for slot, (variable, index) in zip(slots, on.pairs, strict=True):
            rows = self.variables[slot].rows
            outside = (index < 0) | (index >= rows)
            if outside.any():
                raise ValueError(
                    f"In {where}, index {index[outside][0]} is out of range for {variable!r}, "
                    f"which has {rows} rows."
                )
        return slots

    def _free(self, fixed: NamedArrays, row_order: list[np.ndarray]) -> np.ndarray:
        free = np.ones(self.size, bool)
        for name, mask in fixed.pairs:
            number = self.number_of(name, "`fixed`")
            v = self.variables[number]
            if mask.dtype != bool or mask.shape not in ((), (v.rows,), (v.rows, *v.row_shape)):
                raise ValueError(
                    f"`fixed[{name!r}]` must be a boolean mask of shape ({v.rows},) or "
                    f"{(v.rows, *v.row_shape)}, not {mask.dtype}{list(mask.shape)}."
                )
            held = np.broadcast_to(mask.reshape(v.rows if mask.ndim else 1, -1), (v.rows, v.width))
            free[v.entries] = ~held[row_order[number]].ravel()
        return free

    @functools.cached_property
    def share_with_priors(self) -> float:
        """The part of the rows that have a term of their own, if no row has two."""
        return sum(len(rows[0]) for rows in self.rows if len(rows) == 1) / self.node_count


class TracedGraph(ProblemGraph):
    """A graph whose indices are traced. It keeps the user's numbering."""

    def __init__(self, problem: SparseProblem, shapes: Shapes) -> None:
        super().__init__([(term.name, term.on) for term in problem.terms], shapes)
        self.rows, in_range = [], []
        touched = [jnp.zeros(v.rows, bool) for v in self.variables]
        for slots, term in zip(self.slots, problem.terms, strict=True):
            given = [jnp.asarray(index) for _, index in term.indices]
            limits = [self.variables[slot].rows for slot in slots]
            rows = [
                jnp.clip(a.astype(np.int32), 0, n - 1) for a, n in zip(given, limits, strict=True)
            ]
            in_range.append(
                jnp.all(jnp.stack(rows) == jnp.stack([a.astype(int) for a in given]), 0)
            )
            self.rows.append(rows)
            for slot, index in zip(slots, rows, strict=True):
                touched[slot] = touched[slot].at[index].set(True)
        is_touched = jnp.concatenate(
            [a.repeat(v.width) for a, v in zip(touched, self.variables, strict=True)]
        )
        row_order = [jnp.arange(v.rows, dtype=np.int32) for v in self.variables]
        observation_order = [jnp.arange(len(rows[0]), dtype=np.int32) for rows in self.rows]
        is_free = jnp.asarray(
            self._free(problem.fixed, [np.arange(v.rows) for v in self.variables])
        )
        self.indices = Indices(
            row_order=row_order,
            row_rank=row_order,
            observation_order=observation_order,
            observation_rank=observation_order,
            rows=self.rows,
            movable=is_free & is_touched,
            unobserved=is_free & ~is_touched,
            in_range=in_range,
            variables=self.variables,
            slots=self.slots,
        )


class Structure(ProblemGraph):
    """A concrete graph, in a new numbering. `row_order` leads back to the user's."""

    def __init__(
        self, terms: tuple[tuple[str, NamedArrays], ...], fixed: NamedArrays, shapes: Shapes
    ) -> None:
        super().__init__(terms, shapes)
        variables = self.variables
        given = [[index.astype(np.int32) for _, index in on.pairs] for _, on in terms]
        ordering = self._ordering(self._graph(given))

        row_order = [np.argsort(ordering[v.nodes]).astype(np.int32) for v in variables]
        row_rank = [_inverse(order) for order in row_order]
        self.ordering = np.concatenate(
            [ordering[v.nodes][order] for v, order in zip(variables, row_order, strict=True)]
        )
        self.rows, observation_order = [], []
        for slots, indices in zip(self.slots, given, strict=True):
            renumbered = [row_rank[v][index] for v, index in zip(slots, indices, strict=True)]
            longest = int(np.argmax([variables[slot].rows for slot in slots]))
            order = np.argsort(renumbered[longest]).astype(np.int32)
            observation_order.append(order)
            self.rows.append([rows[order] for rows in renumbered])
        self.row_order = row_order
        is_free, is_touched = self._free(fixed, row_order), self._touched()
        movable, unobserved = is_free & is_touched, is_free & ~is_touched
        self.indices = Indices(
            row_order=on_device(row_order),
            row_rank=on_device(row_rank),
            observation_order=on_device(observation_order),
            observation_rank=on_device([_inverse(order) for order in observation_order]),
            rows=on_device(self.rows),
            movable=on_device(None if movable.all() else movable),
            unobserved=on_device(unobserved if unobserved.any() else None),
            in_range=None,
            variables=variables,
            slots=self.slots,
        )

    def nodes(self, rows: list[list[np.ndarray]] | None = None) -> list[list[np.ndarray]]:
        """For each term and slot, the node that each observation touches."""
        return [
            [self.variables[v].first_node + index for v, index in zip(slots, indices, strict=True)]
            for slots, indices in zip(self.slots, rows or self.rows, strict=True)
        ]

    def unknowns(self) -> list[np.ndarray]:
        """For each term, the unknowns that each observation touches, slot after slot."""
        return [
            np.hstack([self.variables[v].unknowns[r] for v, r in zip(slots, rows, strict=True)])
            for slots, rows in zip(self.slots, self.rows, strict=True)
        ]

    def _graph(self, rows: list[list[np.ndarray]] | None = None) -> scipy.sparse.csr_array:
        pairs = [p for nodes in self.nodes(rows) for p in itertools.permutations(nodes, 2)]
        i, j = np.concatenate([np.zeros((2, 0), np.int32), *pairs], axis=1)
        i, j = i[i != j], j[i != j]
        return scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), (self.node_count,) * 2)

    @functools.cached_property
    def graph(self) -> scipy.sparse.csr_array:
        """Joins the nodes that share a residual."""
        return self._graph()

    def _ordering(self, graph: scipy.sparse.csr_array) -> np.ndarray:
        """Each node's place in a reverse Cuthill-McKee ordering of the graph."""
        # Through a node that touches most others, such as a shared calibration, all nodes are near
        # each other, and the ordering would learn nothing. So its edges are left out.
        hub = np.diff(graph.indptr) > max(self.node_count // 4, 64)
        if hub.any():
            keep = scipy.sparse.diags_array(~hub, dtype=bool)
            graph = (keep @ graph @ keep).tocsr()
        return _inverse(reverse_cuthill_mckee(graph, symmetric_mode=True))

    @property
    def widths(self) -> np.ndarray:
        """The number of unknowns in each node."""
        return np.repeat([v.width for v in self.variables], [v.rows for v in self.variables])

    def _touched(self) -> np.ndarray:
        touched = np.zeros(self.node_count, bool)
        for nodes in itertools.chain.from_iterable(self.nodes()):
            touched[nodes] = True
        return np.repeat(touched, self.widths)

    @functools.cached_property
    def share_with_priors(self) -> float:
        has_prior = np.zeros(self.node_count, bool)
        for nodes in itertools.chain.from_iterable(n for n in self.nodes() if len(n) == 1):
            has_prior[nodes] = True
        return float(has_prior.mean())


def _variables(shapes: Shapes) -> tuple[Variable, ...]:
    variables: list[Variable] = []
    for name, shape in shapes:
        node, entry = (
            (variables[-1].nodes.stop, variables[-1].entries.stop) if variables else (0, 0)
        )
        variables.append(
            Variable(
                name=name, rows=shape[0], row_shape=shape[1:], first_node=node, first_entry=entry
            )
        )
    return tuple(variables)


_cached_structure = functools.lru_cache(maxsize=8)(Structure)


def structure_of(problem: SparseProblem, x0: Any) -> ProblemGraph:
    if not (isinstance(x0, dict) and all(getattr(a, "ndim", 0) for a in x0.values())):
        raise TypeError(
            "For a SparseProblem, the unknowns must be a dict of arrays, each a table of rows. A "
            "table that is a pytree, such as a batch of poses, needs an entry in `manifolds`."
        )
    shapes = tuple((k, x0[k].shape) for k in sorted(x0))
    if any(term.traced_indices is not None for term in problem.terms):
        return TracedGraph(problem, shapes)
    terms = tuple((term.name, term.on) for term in problem.terms)
    return _cached_structure(terms, problem.fixed, shapes)
