"""Operations that see across the lanes of `jax.vmap`, and are plain outside it."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .._tracing.context import full_precision
from .._util.arrays import Flag, Tree, select
from .memory import map_in_pieces


@custom_vmap
def any_lane(flag: Flag) -> Flag:
    """Whether the flag is set in any lane. The result is the same for all lanes."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Flag) -> tuple[Flag, bool]:
    return any_lane(jnp.any(flag)), False


def when(needed: Flag | bool, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where needed. Unlike `lax.cond` under `vmap`, free if no lane needs it."""
    if isinstance(needed, bool):
        return compute() if needed else otherwise
    return lax.cond(
        any_lane(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


@custom_vmap
def _copy_valid_lane(valid: Flag, value: Array) -> Array:
    return value


@_copy_valid_lane.def_vmap
def _copy_valid_lane_batched(size: int, batched: list[bool], valid: Flag, value: Array) -> Any:
    if all(batched) and size:
        value = select(valid, value, value[jnp.argmax(valid)][None])
    return _copy_valid_lane(jnp.any(valid), value), batched[1]


@jax.custom_jvp
def replace_invalid_lanes(valid: Flag, value: Array) -> Array:
    """Give each invalid lane the value of a valid one.

    A zero cotangent times a NaN is still NaN, so masking outputs cannot protect a parameter that
    the lanes share. Masking that parameter in each lane would store a gradient for each lane.
    """
    return _copy_valid_lane(valid, value)


@replace_invalid_lanes.defjvp
def _replace_invalid_lanes_jvp(primals: Any, tangents: Any) -> Any:
    valid, value = primals
    any_valid = any_lane(valid)
    return replace_invalid_lanes(valid, value), jnp.where(any_valid, tangents[1], 0)


class Loop(NamedTuple):
    """One problem. Each function takes its inputs, and all but `start` then its state."""

    start: Callable[[Any], Any]
    step: Callable[[Any, Any], Any]
    running: Callable[[Any, Any], Any]
    result: Callable[[Any, Any], Any]

    @classmethod
    def once(cls, function: Callable[[Any], Any]) -> "Loop":
        return cls(
            lambda _: (), lambda *_: (), lambda *_: False, lambda inputs, _: function(inputs)
        )

    def run(self, inputs: Any) -> Any:
        running, step = (functools.partial(f, inputs) for f in (self.running, self.step))
        return self.result(inputs, lax.while_loop(running, step, self.start(inputs)))


class Batch(eqx.Module):
    """The inputs of one or more nested `vmap`s, numbered as one batch."""

    shape: tuple[int, ...] = eqx.field(static=True)
    # For each leaf of the inputs, whether it has the axis of each level.
    axes: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    inputs: Any

    def __init__(self, shape: tuple[int, ...], mapped: list[Any], inputs: Any) -> None:
        self.shape, self.inputs = shape, inputs
        self.axes = tuple(zip(*map(jax.tree.leaves, mapped), strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def types_for(self, like: Any) -> Any:
        """The types of all the results, given one problem's. A batch of no axes is one problem."""
        shape = (self.size,) if self.shape else ()
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(shape + a.shape, a.dtype), like)

    def _take(self, number: Array) -> Any:
        """The inputs of one problem."""
        position = jnp.unravel_index(number, self.shape) if len(self.shape) > 1 else (number,)
        leaves, structure = jax.tree.flatten(self.inputs)

        def take(leaf: Array, axes: tuple[bool, ...]) -> Array:
            if not (place := tuple(itertools.compress(position, axes))):
                return leaf
            return leaf.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return jax.tree.unflatten(structure, map(take, leaves, self.axes))

    def map(self, function: Callable[..., Any], lanes: Array, *extra: Any) -> Any:
        """`function(inputs, *extra)` for the problems numbered `lanes`."""
        return jax.vmap(lambda k, *rest: function(self._take(k), *rest))(lanes, *extra)

    def some(self, lanes: Array) -> "Batch":
        """The problems with these numbers."""
        structure = jax.tree.structure(self.inputs)
        mapped = jax.tree.unflatten(structure, map(any, self.axes))
        out_axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped)
        return Batch(lanes.shape, [mapped], jax.vmap(self._take, out_axes=out_axes)(lanes))

    def map_all(self, function: Callable[..., Any], *extra: Any) -> Any:
        """`function(inputs, *extra)` for every problem at once, as plain `vmap` has it.

        Only a batch of one level can have the other arguments.
        """
        structure = jax.tree.structure(self.inputs)
        for level in reversed(range(len(self.shape))):
            axes = jax.tree.unflatten(structure, [0 if own[level] else None for own in self.axes])
            in_axes = axes, *[0] * len(extra)
            function = jax.vmap(function, in_axes, axis_size=self.shape[level])
        results = function(self.inputs, *extra)
        if len(self.shape) == 1:
            return results
        return jax.tree.map(lambda a: a.reshape(self.size, *a.shape[len(self.shape) :]), results)

    def map_one_by_one(self, function: Callable[[Any], Any]) -> Any:
        return lax.map(lambda k: function(self._take(k)), jnp.arange(self.size, dtype=jnp.int32))

    def map_in_chunks(self, function: Callable[[Any], Any], width: int) -> Any:
        """`function(inputs)` for every problem, `width` at a time."""
        return map_in_pieces(lambda lanes: self.map(function, lanes), self.size, width)

    def map_where(self, function: Callable[[Any], Any], needed: Array, width: int) -> Any:
        """The same for the few problems that need it. The others' results mean nothing."""
        width = jax.core.min_dim(width, self.size)
        order, function = jnp.argsort(~needed), jax.jit(function)

        def chunk(number: Array, results: Any) -> Any:
            lanes = lax.dynamic_slice_in_dim(order, number * width, width)
            return put(results, lanes, self.map(function, lanes))

        blank = allocate(self.size, jax.eval_shape(lambda: function(self._take(order[0]))))
        return lax.fori_loop(0, (jnp.sum(needed) + width - 1) // width, chunk, blank)


def put(results: Tree, problems: Array, theirs: Tree) -> Tree:
    """The results with those of some problems replaced. A number past the end is ignored."""
    return jax.tree.map(
        lambda whole, part: whole.at[problems].set(part, mode="drop", wrap_negative_indices=False),
        results,
        theirs,
    )


def allocate(size: int, like: Tree) -> Tree:
    """Room for the results of `size` problems, given the type of one's."""
    return jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), like)


def with_batch_rule(single: Callable[[Any], Any], many: Callable[[Batch], Any], inputs: Any) -> Any:
    """`single(inputs)`, which `vmap` replaces by `many(batch)`.

    Neither function may close over a traced value.
    """

    def level(shape: tuple[int, ...], mapped: list[Any]) -> Callable[[Any], Any]:
        @custom_vmap
        def run(inputs: Any) -> Any:
            if not shape:
                return single(inputs)
            if 0 in shape:
                one = jax.tree.map(
                    lambda a, *m: jnp.zeros_like(a, shape=a.shape[sum(m) :]), inputs, *mapped
                )
                likes = jax.eval_shape(single, one)
                return jax.tree.map(lambda like: jnp.zeros(shape + like.shape, like.dtype), likes)
            outputs = many(Batch(shape, mapped, inputs))
            return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), outputs)

        @run.def_vmap
        @full_precision()
        def rule(size: int, batched: list[Any], inputs: Any) -> Any:
            outputs = level((size, *shape), [batched[0], *mapped])(inputs)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return run

    return level((), [])(inputs)
