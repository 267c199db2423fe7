"""Loops and functions of one problem, which `vmap` hands to the `Dispatcher` as a whole batch."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import max_dim, min_dim
from jax.custom_derivatives import SymbolicZero

from .._backend import chosen_compiler
from .._compiler.locations import location
from .._compiler.program import LoopJaxprs
from .._tracing.context import full_precision
from .._tracing.traced import names_devices
from .._util.arrays import Flag, Tree
from .dispatcher import ON_A_MESH, Dispatcher, LanePolicy, Many, log_xla
from .hoisting import with_invariants_hoisted
from .lanes import Batch, Loop, when, with_batch_rule
from .late_jvp import in_some, late_jvp

# Work that few problems need is done for one in so many at a time, or for a few.
_RARE, _FEW = 64, 16


def in_lanes(
    name: str, loop: Loop, alone: Callable[[Any], Any], many: Many, inputs: Any, lanes: LanePolicy
) -> Any:
    """The loop's result, from the compiler if it can. Otherwise `alone`, or `many` under `vmap`.

    No function may close over a traced value, and the result cannot be differentiated.
    """
    program, like = traced_loop(loop, inputs)
    if chosen_compiler() == "xla":
        lanes = lanes._replace(obstacle=lanes.obstacle or "JAXLM_COMPILER is xla")
    dispatcher = Dispatcher(name, loop, alone, many, lanes, program, like)
    if (reason := _obstacle_while_tracing(program, inputs)) is None:
        return with_batch_rule(
            lambda inputs: dispatcher.run(Batch((), [], inputs)), dispatcher.run, inputs
        )
    if reason is ON_A_MESH and not lanes.obstacle:
        return with_batch_rule(alone, dispatcher.run_on_mesh, inputs)
    log_xla(name, lanes.obstacle or reason)
    return with_batch_rule(alone, dispatcher.run_plainly, inputs)


def _obstacle_while_tracing(program: LoopJaxprs, inputs: Any) -> str | None:
    """JAX must know of effects and shardings while it traces, which is before the target is."""
    if any(part.effects for part in program):
        found = [n for n in program.nestings() if n[-1].effects]
        return f"it has side effects{location(max(found, key=len, default=()))}"
    if any(names_devices(part.jaxpr) for part in program):
        return "it spreads its own work over devices"
    # Inside a `shard_map` that checks nothing, a device's part is an array like any other.
    mesh, types = jax.sharding.get_abstract_mesh(), map(jax.typeof, jax.tree.leaves(inputs))
    if mesh.are_all_axes_manual:
        is_plain = not any(a.manual_axis_type.varying for a in types)
    else:
        is_plain = mesh.empty and all(a.sharding.mesh.empty for a in types)
    return None if is_plain else ON_A_MESH


def traced_loop(loop: Loop, inputs: Any) -> tuple[LoopJaxprs, Any]:
    """The loop's jaxprs, and the types of its result."""
    start, state = jax.make_jaxpr(loop.start, return_shape=True)(inputs)
    step, running = (jax.make_jaxpr(f)(inputs, state) for f in (loop.step, loop.running))
    result, like = jax.make_jaxpr(loop.result, return_shape=True)(inputs, state)
    return LoopJaxprs(start, step, running, result), like


def in_chunks(name: str, function: Callable[[Any], Any], inputs: Any, lanes: LanePolicy) -> Any:
    """`function(inputs)`, which `vmap` runs a few lanes at a time. Not for differentiation."""

    def run(inputs: Any) -> Any:
        arrays, static = eqx.partition(inputs, eqx.is_array)
        traced_once = jax.jit(lambda arrays: function(eqx.combine(arrays, static)))

        def many(batch: Batch, width: int) -> Any:
            return batch.map_in_chunks(traced_once, width)

        return in_lanes(name, Loop.once(traced_once), traced_once, many, arrays, lanes)

    return with_invariants_hoisted(run, inputs, lanes)


def where_needed(
    name: str,
    needed: Flag,
    function: Callable[[Any], Tree],
    inputs: Any,
    otherwise: Tree,
    lanes: LanePolicy,
) -> Tree:
    """`when` for work that is long and rare, which under `vmap` the other problems do not share."""
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), otherwise)

    def run(pair: tuple[Any, Flag]) -> Tree:
        arrays, static = eqx.partition(pair[0], eqx.is_array)

        @jax.jit
        def alone(pair: tuple[Any, Flag]) -> Tree:
            blank = jax.tree.map(jnp.zeros_like, types)
            return when(pair[1], lambda: function(eqx.combine(pair[0], static)), blank)

        def many(batch: Batch, width: int) -> Tree:
            flags = batch.map_all(lambda pair: pair[1])
            return batch.map_where(alone, flags, min_dim(width, max_dim(batch.size // _RARE, _FEW)))

        return in_lanes(name, Loop.once(alone), alone, many, (arrays, pair[1]), lanes)

    return when(needed, lambda: with_invariants_hoisted(run, (inputs, needed), lanes), otherwise)


def with_plain_derivative(
    fast: Callable[[list[Any]], Any], plain: Callable[[list[Any]], Any], inputs: list[Any]
) -> Any:
    """`fast(inputs)`, which JAX differentiates as it would the equal function `plain`."""

    @full_precision()
    def derivative(primals: Any, tangents: Any) -> Any:
        (inputs,), (changes,) = primals, tangents
        moving = {k: t for k, t in enumerate(changes) if not isinstance(t, SymbolicZero)}
        return late_jvp(*in_some(plain, inputs, moving), moving)

    run = jax.custom_jvp(fast)
    run.defjvp(derivative, symbolic_zeros=True)
    return run(inputs)


def in_one_lane(name: str, function: Callable[[Any], Any], inputs: Any, lanes: LanePolicy) -> Any:
    """`function(inputs)` from the compiler if it can, and otherwise just as JAX would run it."""
    loop = Loop.once(function)
    return in_lanes(name, loop, function, lambda batch, _: batch.map_all(function), inputs, lanes)
