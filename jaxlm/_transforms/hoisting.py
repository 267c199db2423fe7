"""Work that does not depend on the unknowns, done by XLA before a compiled loop."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .._tracing.invariants import Hoisted, split_invariants
from .._tracing.traced import Traced
from .dispatcher import LanePolicy
from .lanes import Batch, with_batch_rule
from .memory import even_width, largest_array

# A batch is taken in pieces if an array of that work would be larger than this, and than the data.
_MOST_ENTRIES = 2**27


def with_invariants_hoisted(run: Callable[[Any], Any], inputs: Any, lanes: LanePolicy) -> Any:
    """`run(inputs)`, where each `Traced` among them holds the results of its invariant work.

    Neither the result nor anything inside `run` may be differentiated in what they capture.
    """
    parts = jax.tree.leaves(inputs, is_leaf=_is_traced)
    functions = [] if lanes.obstacle else list(filter(_is_traced, parts))
    splits = {f.jaxpr: split_invariants(f.jaxpr, len(f.captured)) for f in functions}
    if not any(splits.values()):
        return run(inputs)
    arrays, static = eqx.partition(inputs, eqx.is_array)

    def mapped(change: Callable[[Traced, Hoisted], Any], arrays: Any) -> Any:
        def each(part: Any) -> Any:
            split = splits[part.jaxpr] if _is_traced(part) else None
            return part if split is None else change(part, split)

        return jax.tree.map(each, eqx.combine(arrays, static), is_leaf=_is_traced)

    def only_invariants(arrays: Any) -> None:
        mapped(_kept, arrays)

    @jax.jit
    def single(arrays: Any) -> Any:
        return run(mapped(lambda f, split: f.with_jaxpr(split.rest, _kept(f, split)), arrays))

    def many(batch: Batch) -> Any:
        if any(map(jax.export.is_symbolic_dim, batch.shape)):
            return batch.map_all(single)
        traced = jax.make_jaxpr(lambda batch: batch.map_all(only_invariants))(batch)
        most = max(_MOST_ENTRIES, *(leaf.size for leaf in jax.tree.leaves(batch)))
        if (pieces := math.ceil(largest_array(traced.jaxpr) / most)) <= 1:
            return batch.map_all(single)
        return batch.map_in_chunks(single, even_width(batch.size, batch.size // pieces))

    return with_batch_rule(single, many, arrays)


def _is_traced(part: Any) -> bool:
    return isinstance(part, Traced)


def _kept(function: Traced, split: Hoisted) -> list[Any]:
    return jax.core.eval_jaxpr(split.once, [], *function.captured)
