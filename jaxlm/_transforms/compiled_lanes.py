"""The choice, for a batch of problems, between jaxlm's own compiler and XLA."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero

from .._backend import uses_own_compiler
from .._compiler.graph import Unsupported
from .._compiler.kernel import run_in_lanes
from .._compiler.worker import Program
from .lanes import Batch, with_batch_rule
from .target import on_one_cpu

_LOG = logging.getLogger("jaxlm")
# Beyond this, XLA solves a single problem as quickly and compiles it sooner.
_LONGEST_ALONE = 21
_ELSEWHERE = "the program is exported, or is not for a single CPU device"


class Lanes(NamedTuple):
    """How the problems of a batch run side by side."""

    width: int = 1  # how many step in lockstep through XLA
    longest_unrolled: int = 0  # the longest axis that the compiler writes out
    obstacle: str | None = None  # why the compiler is not to be tried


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


def in_lanes(
    name: str,
    loop: Loop,
    alone: Callable[[Any], Any],
    many: Callable[[Batch], Any],
    inputs: Any,
    lanes: Lanes,
) -> Any:
    """The loop's result, from the compiler if it can. Otherwise `alone`, or `many` under `vmap`.

    No function may close over a traced value, and the result cannot be differentiated.
    """

    def by_xla(reason: object) -> None:
        _LOG.info("%s goes through XLA, since %s.", name, reason)

    obstacle = lanes.obstacle or _obstacle_in_context(inputs)
    if obstacle is None:
        program, like = traced_loop(loop, inputs)
        obstacle = "it has side effects" if any(part.effects for part in program) else None
    if obstacle is not None:
        by_xla(obstacle)
        return with_batch_rule(alone, many, inputs)

    def compiled(batch: Batch, otherwise: Callable[[Batch], Any]) -> Any:
        leaves, shape = jax.tree.leaves(batch.inputs), batch.shape or (1,)
        levels = batch.axes if batch.shape else [(False,)] * len(leaves)
        try:
            if not batch.shape and lanes.longest_unrolled > _LONGEST_ALONE:
                raise Unsupported("one problem of this size would not repay its compilation")
            results = run_in_lanes(program, leaves, levels, shape, lanes.longest_unrolled)
        except Unsupported as reason:
            by_xla(reason)
            return otherwise(batch)
        _LOG.info("%s is compiled to SIMD lanes.", name)
        return [a.reshape(_flat_shape(batch) + a.shape[len(shape) :]) for a in results]

    def at_lowering(batch: Batch, otherwise: Callable[[Batch], Any]) -> Any:
        def elsewhere(batch: Batch) -> Any:
            by_xla(_ELSEWHERE)
            return otherwise(batch)

        likes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(_flat_shape(batch) + a.shape, a.dtype), like
        )
        return on_one_cpu(lambda batch: compiled(batch, otherwise), elsewhere, batch, likes)

    return with_batch_rule(
        lambda inputs: at_lowering(Batch((), [], inputs), lambda batch: alone(batch.inputs)),
        lambda batch: at_lowering(batch, many),
        inputs,
    )


def _flat_shape(batch: Batch) -> tuple[int, ...]:
    return (batch.size,) if batch.shape else ()


def _obstacle_in_context(inputs: Any) -> str | None:
    if not uses_own_compiler():
        return "JAXLM_COMPILER is xla"
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    if not all(mesh.empty for mesh in [jax.sharding.get_abstract_mesh(), *meshes]):
        return "its arrays belong to a mesh of devices"
    return None


def traced_loop(loop: Loop, inputs: Any) -> tuple[Program, Any]:
    """The loop's jaxprs, and the types of its result."""
    start, state = jax.make_jaxpr(loop.start, return_shape=True)(inputs)
    step, running = (jax.make_jaxpr(f)(inputs, state) for f in (loop.step, loop.running))
    result, like = jax.make_jaxpr(loop.result, return_shape=True)(inputs, state)
    return Program(start, step, running, result), like


def in_chunks(name: str, function: Callable[[Any], Any], inputs: Any, lanes: Lanes) -> Any:
    """`function(inputs)`, which `vmap` runs a few lanes at a time. Not for differentiation."""
    arrays, static = eqx.partition(inputs, eqx.is_array)
    traced_once = jax.jit(lambda arrays: function(eqx.combine(arrays, static)))

    def many(batch: Batch) -> Any:
        return batch.map_in_chunks(traced_once, lanes.width)

    return in_lanes(name, Loop.once(traced_once), traced_once, many, arrays, lanes)


def with_plain_derivative(
    fast: Callable[[list[Any]], Any], plain: Callable[[list[Any]], Any], inputs: list[Any]
) -> Any:
    """`fast(inputs)`, which JAX differentiates as it would the equal function `plain`."""

    def derivative(primals: Any, tangents: Any) -> Any:
        (inputs,), (changes,) = primals, tangents
        moving = {k: t for k, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

        def of_moving(given: dict[int, Any]) -> Any:
            return plain([given.get(k, value) for k, value in enumerate(inputs)])

        return jax.jvp(of_moving, ({k: inputs[k] for k in moving},), (moving,))

    run = jax.custom_jvp(fast)
    run.defjvp(derivative, symbolic_zeros=True)
    return run(inputs)


def in_one_lane(name: str, function: Callable[[Any], Any], inputs: Any, lanes: Lanes) -> Any:
    """`function(inputs)` from the compiler if it can, and otherwise just as JAX would run it."""
    loop = Loop.once(function)
    return in_lanes(name, loop, function, lambda batch: batch.map_all(function), inputs, lanes)
