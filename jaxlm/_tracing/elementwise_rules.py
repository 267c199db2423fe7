"""The slopes of a function that has a custom derivative and acts on each entry alone.

Such a function, a softplus or a deviance, may cost more than the rest of the model. So its slope is
computed once, for all the unknowns.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .interpret import ELEMENTWISE, evaluate, interpret
from .walk import equations


def values_and_slopes(
    equation: JaxprEqn, operands: list[Any], position: int
) -> tuple[list[Array], list[Array]] | None:
    """The results of a `custom_jvp_call` and their slopes in one operand, if it is elementwise."""
    shape, operands = jnp.shape(operands[position]), [jnp.asarray(a) for a in operands]
    results: list[Any] = [v.aval for v in equation.outvars]
    # One slope describes only a real function of a real number.
    if any(a.shape not in ((), shape) for a in operands) or not all(
        a.shape == shape and jnp.issubdtype(a.dtype, jnp.floating)
        for a in (operands[position], *results)
    ):
        return None

    def shaped(operands: list[Array]) -> list[Array]:
        def of_one(value: Array) -> list[Array]:
            return evaluate(equation, *operands[:position], value, *operands[position + 1 :])

        values, slopes = jax.jvp(
            of_one, (operands[position],), (jnp.ones_like(operands[position]),)
        )
        return [*values, *slopes]

    rule = jax.make_jaxpr(shaped)(operands)
    if any(map(jnp.ndim, rule.consts)) or not _is_elementwise(rule.jaxpr):
        return None

    @jax.custom_jvp
    def flattened(operands: list[Array]) -> list[Array]:
        """XLA vectorises only along the last axis, which in an image is short."""
        size = operands[position].size

        def on_vectors(equation: JaxprEqn, given: list[Any]) -> list[Any]:
            if equation.primitive.name == "broadcast_in_dim":
                return [lax.broadcast(given[0], (size,) if equation.params["shape"] else ())]
            if equation.primitive.name == "custom_jvp_call":
                body = equation.params["call_jaxpr"]
                return interpret(body.jaxpr, body.consts, given, on_vectors)
            return evaluate(equation, *given)

        flat = [lax.optimization_barrier(a.ravel()) if a.ndim else a for a in operands]
        found = lax.optimization_barrier(interpret(rule.jaxpr, rule.consts, flat, on_vectors))
        return [a.reshape(shape) for a in found]

    flattened.defjvp(lambda primals, tangents: jax.jvp(shaped, primals, tangents))
    found = flattened(operands)
    return found[: len(results)], found[len(results) :]


def _is_elementwise(jaxpr: Jaxpr) -> bool:
    def holds(equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        is_filled = name == "broadcast_in_dim" and not equation.invars[0].aval.shape  # type: ignore[attr-defined]
        return name in ELEMENTWISE or name in ("jit", "custom_jvp_call") or is_filled

    return all(map(holds, equations(jaxpr)))
