"""A function that fills a `jax.Ref` of its own, as one operation that has no effect.

JAX 0.10 cannot compile that effect inside a custom derivative or batching rule, and a solve is
inside both. The operation has forward derivatives of every order, and no reverse ones.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir


def needs_sealing(operations: set[str]) -> bool:
    """Whether a function fills refs of its own, and does not depend on reverse mode."""
    return "new_ref" in operations and "custom_vjp_call" not in operations


def sealed(function: Callable[..., Sequence[Any]], *operands: Any) -> list[Any]:
    traced = jax.make_jaxpr(lambda *given: function(*given))(*operands)
    return _sealed.bind(*traced.consts, *operands, jaxpr=traced.jaxpr, count=len(traced.consts))


def _run(*inputs: Any, jaxpr: Jaxpr, count: int) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    results = _sealed.bind(*primals, **params)
    has_tangent = [jnp.issubdtype(r.dtype, jnp.inexact) for r in results]

    def push(*given: Any) -> list[Any]:
        def of_moving(*new: Any) -> list[Any]:
            replaced = dict(zip(moving, new, strict=True))
            return _run(*(replaced.get(k, given[k]) for k in range(len(primals))), **params)

        changes = jax.jvp(of_moving, [given[k] for k in moving], list(given[len(primals) :]))[1]
        return [change for change, is_kept in zip(changes, has_tangent, strict=True) if is_kept]

    found = iter(sealed(push, *primals, *(tangents[k] for k in moving)))
    return results, [
        next(found) if is_kept else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result, is_kept in zip(results, has_tangent, strict=True)
    ]


def _batched(operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> Any:
    results = sealed(jax.vmap(functools.partial(_run, **params), tuple(axes)), *operands)
    return results, [0] * len(results)


_sealed = Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(_run)
_sealed.def_abstract_eval(lambda *_, jaxpr, count: [v.aval for v in jaxpr.outvars])
ad.primitive_jvps[_sealed] = _jvp
batching.primitive_batchers[_sealed] = _batched
mlir.register_lowering(_sealed, mlir.lower_fun(_run, multiple_results=True))
