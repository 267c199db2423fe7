"""Running a loop, branch or checkpoint again, with other functions in place of its bodies."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn

from .._util.arrays import select

Body = Callable[..., Sequence[Any]]

# An operation with any other parameter is not understood, and must be left as it is.
_PARAMETERS = {
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "while": {"cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"},
    "cond": {"branches"},
    "remat2": {"jaxpr", "prevent_cse", "differentiated", "policy"},
}


def take_apart(equation: JaxprEqn) -> tuple[list[Any], tuple[Any, ...]] | None:
    """The operation's bodies and its settings for `run_with_bodies`, or None."""
    name, params = equation.primitive.name, equation.params
    if name not in _PARAMETERS or not params.keys() <= _PARAMETERS[name]:
        return None
    if name == "cond":
        return list(params["branches"]), (name,)
    if name == "while":
        counts = params["cond_nconsts"], params["body_nconsts"]
        is_mapped = bool(params["cond_jaxpr"].out_avals[0].shape)
        return [params["cond_jaxpr"], params["body_jaxpr"]], (name, *counts, is_mapped)
    body = params["jaxpr"]
    if name == "remat2":
        is_plain = not params["differentiated"] and isinstance(params["prevent_cse"], bool)
        return ([body], (name, params["prevent_cse"], params["policy"])) if is_plain else None
    if (len(body.in_avals), len(body.out_avals)) != (len(equation.invars), len(equation.outvars)):
        return None
    counts = scan_counts(equation)
    return [body], (name, *counts, params["length"], params["reverse"], params["unroll"])


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands all the iterations share, and how many they carry.

    JAX's versions state these in different ways. The shapes show them in all, since the other
    operands have one more axis than the body sees.
    """

    def count_unsliced(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    body = equation.params["jaxpr"]
    carried = count_unsliced(equation.outvars, body.out_avals)
    return count_unsliced(equation.invars, body.in_avals) - carried, carried


def run_with_bodies(
    settings: tuple[Any, ...], bodies: Sequence[Body], operands: Sequence[Any]
) -> list[Any]:
    match settings:
        case ("cond",):
            return list(lax.switch(operands[0], bodies, *operands[1:]))
        case ("remat2", prevent_cse, policy):
            return list(
                jax.checkpoint(bodies[0], prevent_cse=prevent_cse, policy=policy)(*operands)
            )
        case ("while", in_test, in_body, is_mapped):
            return (_mapped_while_loop if is_mapped else lax.while_loop)(
                lambda state: bodies[0](*operands[:in_test], *state)[0],
                lambda state: list(bodies[1](*operands[in_test : in_test + in_body], *state)),
                list(operands[in_test + in_body :]),
            )
    _, fixed, carried, length, reverse, unroll = settings

    def iteration(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = list(bodies[0](*operands[:fixed], *state, *row))
        return results[:carried], results[carried:]

    first, rows = list(operands[fixed : fixed + carried]), list(operands[fixed + carried :])
    last, stacked = lax.scan(iteration, first, rows, length, reverse, unroll)
    return [*last, *stacked]


def _mapped_while_loop(
    goes_on: Callable[[list[Any]], Any],
    iteration: Callable[[list[Any]], list[Any]],
    state: list[Any],
) -> list[Any]:
    """A loop that `vmap` has left with a test for each entry of its state's leading axes."""
    return lax.while_loop(
        lambda state: goes_on(state).any(),
        lambda state: select(goes_on(state), iteration(state), state),
        state,
    )
