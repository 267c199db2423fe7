"""The one walk over a program's operations, at any depth."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

# An equation, after the calls and loops that enclose it.
Nesting: TypeAlias = Sequence[JaxprEqn]


def nestings(*jaxprs: Jaxpr, outer: Nesting = ()) -> Iterator[Nesting]:
    for equation in (equation for jaxpr in jaxprs for equation in jaxpr.eqns):
        yield (nesting := (*outer, equation))
        yield from nestings(*jaxprs_in_params(equation.params), outer=nesting)


def equations(*jaxprs: Jaxpr) -> Iterator[JaxprEqn]:
    return (nesting[-1] for nesting in nestings(*jaxprs))


def primitives(*jaxprs: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation in equations(*jaxprs)}


def entries_made(equation: JaxprEqn) -> list[int]:
    """The size of each of its results."""
    return [getattr(result.aval, "size", 0) for result in equation.outvars]
