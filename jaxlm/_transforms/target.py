"""A choice between two programs that waits until the target is known."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._backend import lowers_for_one_cpu


def on_one_cpu(
    fast: Callable[[Any], Any], otherwise: Callable[[Any], Any], inputs: Any, like: Any
) -> Any:
    """`fast(inputs)` if the program is compiled for one CPU device, else `otherwise(inputs)`.

    That is known only when the program is lowered, and only the side that is used is ever traced.
    So the results' types must be given in `like`, and neither side may close over a traced value.
    It cannot be differentiated or batched.
    """
    leaves, structure = jax.tree.flatten(inputs)
    types, result_structure = jax.tree.flatten(like)
    x64 = jax.enable_x64.value

    def run(is_fast: bool, *leaves: Any) -> list[Any]:
        with jax.enable_x64(x64):
            side = fast if is_fast else otherwise
            return jax.tree.leaves(side(jax.tree.unflatten(structure, leaves)))

    shapes = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in types)
    return jax.tree.unflatten(result_structure, _on_one_cpu.bind(*leaves, run=run, shapes=shapes))


def _lower(context: mlir.LoweringRuleContext, *values: Any, run: Callable, shapes: Any) -> Any:
    side = functools.partial(run, lowers_for_one_cpu(context))
    return mlir.lower_fun(side, multiple_results=True)(context, *values)


_on_one_cpu = Primitive("on_one_cpu")
_on_one_cpu.multiple_results = True
_on_one_cpu.def_impl(lambda *leaves, run, shapes: run(False, *leaves))
_on_one_cpu.def_abstract_eval(lambda *_, run, shapes: shapes)
mlir.register_lowering(_on_one_cpu, _lower)
