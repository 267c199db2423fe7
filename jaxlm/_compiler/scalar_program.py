"""A function, or a loop's step, as JAX operations on scalars. `vmap` makes each one a vector."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from .arrays import Array, is_small, of_entries
from .graph import BOOL, Node, Unsupported, const, new_graph, node, without_branches
from .reader import part_types, read, reading, shared_input
from .scalars import apply, both, load, select
from .worker import Program
from .write_back import write_back


def scalar_function(traced: Any, longest_unrolled: int) -> Callable[..., list[Any]]:
    """The function of a closed jaxpr whose results are small. Or `Unsupported`.

    It returns all their entries, in order.
    """
    with reading([traced]), new_graph(longest_unrolled, is_written_back=True):
        return write_back(_entries(traced, _inputs(traced)))


class ScalarStep(NamedTuple):
    """A loop whose state is a few variables. Entries that are always equal share one."""

    sources: list[Any]  # for each entry of the state, its variable's number or its constant value
    # From the inputs and the variables to the next variables, and then whether the loop goes on.
    # The variables of a loop that has ended do not change.
    function: Callable[..., list[Any]]

    def variables(self, entries: Sequence[Any]) -> list[Any]:
        pairs = zip(self.sources, entries, strict=True)
        return list({source: entry for source, entry in pairs if type(source) is int}.values())

    def entries(self, variables: Sequence[Any]) -> list[Any]:
        return [variables[source] if type(source) is int else source for source in self.sources]


def scalar_step(program: Program, longest_unrolled: int, takes_branches: bool) -> ScalarStep:
    """Or `Unsupported`. Without branches, the loop ends before a step that needs one."""
    with reading(program), new_graph(longest_unrolled, is_written_back=True):
        inputs = _inputs(program.start)

        def given(entries: list[Node]) -> list[Array]:
            source = iter(entries)
            return inputs + [
                of_entries(like.shape, like.dtype, list(itertools.islice(source, like.size)))
                for like in program.start.out_avals
            ]

        # Assume that what is equal or constant at the start stays so, until a step shows otherwise.
        first = _entries(program.start, inputs)
        state = _as_variables(first, first, [e.value is not None for e in first], len(inputs))
        while True:
            with without_branches(not takes_branches) as flags:
                following = _entries(program.step, given(state))
            pairs = list(zip(state, following, strict=True))
            are_constant = [old.value is not None and new is old for old, new in pairs]
            if (refined := _as_variables(state, pairs, are_constant, len(inputs))) == state:
                break
            state = refined

        branches = functools.reduce(functools.partial(apply, "or"), flags, const(False, BOOL))
        moves = both(_entries(program.running, given(state))[0], apply("not", branches))
        goes_on = both(moves, _entries(program.running, given(following))[0])
        updates = {old: select(moves, new, old) for old, new in pairs if old.value is None}
    numbers = {variable: k for k, variable in enumerate(updates)}
    sources = [numbers.get(entry, entry.value) for entry in state]
    return ScalarStep(sources, write_back([*updates.values(), goes_on]))


def _as_variables(
    entries: list[Node], keys: Sequence[Hashable], are_constant: list[bool], inputs: int
) -> list[Node]:
    """A variable for each distinct key, as a further input. Constant entries stay as they are."""
    numbers: dict[Hashable, int] = {}

    def variable(entry: Node, key: Hashable) -> Node:
        number = inputs + numbers.setdefault(key, len(numbers))
        return load(node("shared", entry.dtype, detail=number), 0)

    triples = zip(entries, keys, are_constant, strict=True)
    return [entry if is_constant else variable(entry, key) for entry, key, is_constant in triples]


def _inputs(traced: Any) -> list[Array]:
    if any(len(part_types(like)) == 2 for like in [*traced.in_avals, *traced.out_avals]):
        raise Unsupported("it takes or returns complex numbers")
    return [shared_input(k, like)[0] for k, like in enumerate(traced.in_avals)]


def _entries(traced: Any, inputs: list[Array]) -> list[Node]:
    if not all(is_small(like.shape) for like in traced.out_avals):
        raise Unsupported("it has too many results to write out in scalars")
    return [entry for result in read(traced, inputs) for entry in result.entries()]
