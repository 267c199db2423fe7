"""A program that is not written until its target is known."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._backend import chosen_compiler, lowers_for_one, lowers_here_for
from .._tracing.context import full_precision
from .._tracing.traced import INNER_SOLVE
from .lanes import Batch, with_batch_rule


class Target(enum.Enum):
    THIS_CPU = enum.auto()  # one device of this process, so the program may call back to it
    ANY_CPU = enum.auto()  # The program is exported, or spread over devices.
    THIS_GPU = enum.auto()  # one of NVIDIA's devices, or each of a mesh on its own share
    THESE_GPUS = enum.auto()  # several, among which the work is yet to be shared
    ACCELERATOR = enum.auto()  # any other, or an export


def for_target(function: Callable[[Target, Any], Any], inputs: Any, like: Any) -> Any:
    """`function(target, inputs)`, which is traced only when the program is lowered.

    So the results' types must be given in `like`, and the function may not close over a traced
    value. It cannot be differentiated or batched. An array in `like` lends its sharding too.
    """
    leaves, structure = jax.tree.flatten(inputs)
    types, result_structure = jax.tree.flatten(like)
    x64, mesh = jax.enable_x64.value, jax.sharding.get_abstract_mesh()
    is_forced = chosen_compiler() == "lockstep"

    @full_precision()
    def run(target: Target, *leaves: Any) -> list[Any]:
        with jax.enable_x64(x64), jax.sharding.use_abstract_mesh(mesh):
            target = Target.ACCELERATOR if is_forced else target
            return jax.tree.leaves(function(target, jax.tree.unflatten(structure, leaves)))

    shapes = tuple(
        jax.typeof(a) if isinstance(a, jax.Array) else jax.core.ShapedArray(a.shape, a.dtype)
        for a in types
    )
    return jax.tree.unflatten(result_structure, _for_target.bind(*leaves, run=run, shapes=shapes))


def when_lowered(function: Callable[[Any], Any], inputs: Any, like: Any) -> Any:
    """`function(inputs)`, which is never traced if `by_platform` drops it. It can be batched."""
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)

    def many(batch: Batch) -> Any:
        return for_target(lambda _, batch: batch.map_all(function), batch, batch.types_for(types))

    return with_batch_rule(lambda a: for_target(lambda _, a: function(a), a, types), many, inputs)


def _target(platform: str | None, context: mlir.LoweringRuleContext) -> Target:
    if platform == "cpu":
        return Target.THIS_CPU if lowers_for_one(context, "cpu") else Target.ANY_CPU
    if lowers_for_one(context, "cuda"):
        return Target.THIS_GPU
    return Target.THESE_GPUS if lowers_here_for(context, "cuda") else Target.ACCELERATOR


def _lower(
    platform: str | None,
    context: mlir.LoweringRuleContext,
    *values: Any,
    run: Callable,
    shapes: Any,
) -> Any:
    function = functools.partial(run, _target(platform, context))
    return mlir.lower_fun(function, multiple_results=True)(context, *values)


_for_target = Primitive(INNER_SOLVE)
_for_target.multiple_results = True
_for_target.def_impl(lambda *leaves, run, shapes: run(Target.ANY_CPU, *leaves))
_for_target.def_abstract_eval(lambda *_, run, shapes: shapes)
mlir.register_lowering(_for_target, functools.partial(_lower, None))
mlir.register_lowering(_for_target, functools.partial(_lower, "cpu"), platform="cpu")
