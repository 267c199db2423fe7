"""A whole loop as one CPU kernel, and the ordinary program wherever that would not be safe."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Primitive, jaxprs_in_params
from jax.interpreters import mlir

from .._backend import KERNEL_DTYPES, LEAST_ENTRIES_FOR_LIBRARY, as_one_kernel, lowers_for_one_cpu
from .._tracing.interpret import ELEMENTWISE, REARRANGING, is_canonical
from .._tracing.scalars import in_registers

# XLA compiles these without a library. Products, sorts, scatters and FFTs are not among them.
_ARITHMETIC = (
    ELEMENTWISE
    | REARRANGING
    | set(
        """argmax argmin bitcast_convert_type broadcast_in_dim concatenate gather iota
        optimization_barrier pad polynomial reduce reduce_and reduce_max reduce_min reduce_or
        reduce_prod reduce_sum shift_left shift_right_arithmetic shift_right_logical
        stack""".split()
    )
)
# These do no arithmetic of their own, so their arrays may have any size.
_PLUMBING = frozenset(
    """cond custom_jvp_call custom_vmap_call dynamic_slice dynamic_update_slice jit scan
    while""".split()
)


def kernel_obstacle(jaxpr: Jaxpr, allow_loops: bool = True) -> str | None:
    """What keeps the program from compiling as one kernel, or None if it is known to."""
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        types: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
        is_loop = name == "while" or (name == "scan" and 0 < params["unroll"] < params["length"])
        if name not in _PLUMBING | _ARITHMETIC or (is_loop and not allow_loops):
            return f"the operation `{name}`"
        for like in types:
            if getattr(like, "dtype", object) not in KERNEL_DTYPES or not is_canonical(like):
                return f"the type {like}"
            if name in _ARITHMETIC and like.size >= LEAST_ENTRIES_FOR_LIBRARY:
                return f"an array of {like.size} entries"
        for inner in jaxprs_in_params(params):
            if obstacle := kernel_obstacle(inner, allow_loops):
                return obstacle
    return "a side effect" if jaxpr.effects else None


def one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, as one kernel if it fits one. Only for the `fast` side of `on_one_cpu`."""
    traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    if kernel_obstacle(traced.jaxpr) is None:
        results = as_one_kernel(lambda: in_registers(traced, *leaves))
    else:
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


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
