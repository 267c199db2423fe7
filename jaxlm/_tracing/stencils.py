"""Stopping XLA from recomputing the stages of a stencil.

On a CPU it fuses an array into each shifted copy that reads it, and again for each stage, so a
Runge-Kutta step written with `jnp.roll` costs several times its arithmetic.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from .._backend import LEAST_STORED_STAGE
from .._util.barrier import stored_on_cpu
from .interpret import evaluate, interpret

_LOOP_BODIES = {"scan": "jaxpr", "while": "body_jaxpr"}


def with_stored_stages(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The same function, with a barrier to fusion around each shift of a large array."""

    def stored(x: Any) -> Any:
        program, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
        results = interpret(program.jaxpr, program.consts, [x], _store)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return stored


def _store(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in _LOOP_BODIES:
        body = equation.params[_LOOP_BODIES[name]]
        new = jax.make_jaxpr(lambda *a: interpret(body.jaxpr, body.consts, a, _store))(
            *body.in_avals
        )
        if not new.consts:
            equation = equation.replace(params=equation.params | {_LOOP_BODIES[name]: new})
    is_large = any(
        getattr(result.aval, "size", 0) >= LEAST_STORED_STAGE for result in equation.outvars
    )
    if name == "slice" and is_large:
        operands = stored_on_cpu(operands, is_forced=True)
    results = evaluate(equation, *operands)
    if name in ("concatenate", "pad") and is_large:
        return stored_on_cpu(results, is_forced=True)
    return results
