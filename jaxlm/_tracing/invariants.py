"""The costly work in a function that does not depend on its arguments, and so need be done once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from .abstract import BODIES, MOVES, types_of

# Repeating these costs less than storing their results for a whole batch.
_CHEAP = MOVES | BODIES.keys()
_CHEAP |= set(
    """abs add add_any and ceil clamp complex conj convert_element_type copy div eq floor ge gt imag
    integer_pow iota is_finite jit le lt max min mul ne neg not or real reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem round select_n sign sqrt square stop_gradient sub
    xor""".split()
)
# So are these on a few numbers.
_CHEAP_IF_FEW, _FEW = frozenset("cos exp log log1p pow rsqrt sin tan tanh".split()), 16
_MOST_STORED_ENTRIES = 2**20


class Hoisted(NamedTuple):
    once: Jaxpr  # from the captured values to those that are kept
    rest: Jaxpr  # from the kept values and the arguments to the results


def split_invariants(jaxpr: Jaxpr, captured: int) -> Hoisted | None:
    """For a jaxpr whose first inputs are captured values. None if there is nothing to gain.

    Work inside a branch or a loop stays there, since JAX might never have done it.
    """
    fixed, steps = set(jaxpr.invars[:captured]), list[JaxprEqn]()
    results = _inlined(jaxpr, jaxpr.invars, fixed, steps)
    moved = {id(e) for e in steps if fixed.issuperset(e.outvars) and _is_worth_storing(e)}
    rest, needed = _needed([e for e in steps if id(e) not in moved], results)
    stored = [v for e in steps if id(e) in moved for v in e.outvars if v in needed]
    if not stored:
        return None
    kept = [v for v in jaxpr.invars[:captured] if v in needed] + stored
    once = _needed([e for e in steps if not e.effects], kept)[0]
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return Hoisted(
        Jaxpr([], jaxpr.invars[:captured], kept, once, set(), names),
        Jaxpr([], [*kept, *jaxpr.invars[captured:]], results, rest, jaxpr.effects, names),
    )


def _inlined(jaxpr: Jaxpr, inputs: Sequence[Any], fixed: set[Any], steps: list[JaxprEqn]) -> list:
    """Appends the equations, with the calls opened that hide costly work, and gives the results."""
    names = dict(zip(jaxpr.invars, inputs, strict=True))

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = renamed(equation.invars)
        is_fixed = not equation.effects and fixed.issuperset(_variables(operands))
        body = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
        if body is not None and not (is_fixed or body.consts) and _is_costly(equation):
            results = _inlined(body.jaxpr, operands, fixed, steps)
        else:
            results = [Var(v.aval) for v in equation.outvars]
            steps.append(equation.replace(invars=operands, outvars=results))
            fixed.update(results if is_fixed else ())
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars)


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed(steps: list[JaxprEqn], results: Sequence[Any]) -> tuple[list[JaxprEqn], set[Var]]:
    """The equations that lead to the results or have effects, and the variables that they read."""
    kept, needed = [], set(_variables(results))
    for equation in reversed(steps):
        if equation.effects or needed.intersection(equation.outvars):
            kept.append(equation)
            needed.update(_variables(equation.invars))
    return kept[::-1], needed


def _is_worth_storing(equation: JaxprEqn) -> bool:
    results = types_of(equation.outvars)
    if equation.effects or not all(isinstance(like, jax.core.ShapedArray) for like in results):
        return False
    return sum(like.size for like in results) <= _MOST_STORED_ENTRIES and _is_costly(equation)


def _is_costly(equation: JaxprEqn) -> bool:
    """Reading a random key, or half precision, counts too, since the lane compiler cannot."""
    name, dtypes = equation.primitive.name, [getattr(v.aval, "dtype", 0) for v in equation.invars]
    if not all(isinstance(t, np.dtype) and t.kind != "V" and t != np.float16 for t in dtypes):
        return True
    if name in _CHEAP_IF_FEW:
        return types_of(equation.outvars)[0].size > _FEW
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return name not in _CHEAP or any(map(_is_costly, inner))
