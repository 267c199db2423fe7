"""A minimum on a kink stays on it when the inputs change, so the kink acts as a constraint.

The two sides of a kink are smooth costs that agree along it. Their difference is therefore a
constraint, which moves with the inputs as the kink does. Near x, it is the cost a tiny offset away,
on the far side, less the cost at x.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._loop.task import Result
from .._problem.constraints import Constraints, Rows
from .._problem.problem import Problem
from .._transforms.compiled_lanes import where_needed
from .._transforms.dispatcher import LanePolicy
from .._util.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    divide,
    inner,
    matmul,
    restrict,
    select,
    without_gradient,
)

_MOST_KINKS = 8
# An offset promises this many margins of the cost. The solve ends nearer than that to its kinks.
_BEYOND = 32
# A smooth slope can turn within a part 1/n of the step along it, for up to this many unknowns.
_MOST_ALIGNED = 32


class Kinks(NamedTuple):
    offsets: Float[Array, "k n"]
    multipliers: Rows  # zero where there is no kink

    def joined_to(
        self, build: Callable[[Any], Problem], multipliers: Rows | None
    ) -> tuple[Callable[[Any], Problem], Rows]:
        """A maker of problems and their multipliers, with the kinks as the last constraints."""
        joined = jnp.concatenate([m for m in (multipliers, self.multipliers) if m is not None])
        return lambda inputs: self._added_to(build(inputs)), joined

    def _added_to(self, problem: Problem) -> Problem:
        # Only the derivatives of these limits matter, and the multipliers say which are active.
        lower, upper = jnp.zeros_like(self.multipliers), jnp.ones_like(self.multipliers)
        if (own := problem.constraints) is not None:
            lower, upper = jnp.append(own.lower, lower), jnp.append(own.upper, upper)
        function = _Differences(problem, self.offsets)
        fields: dict[str, Any] = {
            field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)
        }
        fields["constraints"] = Constraints(function, lower, upper, False)
        return _OnKinks(**fields)


class _OnKinks(Problem):
    def lagrangian_gradient(self, x: Vector, multipliers: Rows | None) -> Vector:
        """A weighted mean of the gradients on all sides, from one copy of the residual."""
        assert self.constraints is not None and multipliers is not None
        differences: Any = self.constraints.function
        problem, offsets = differences.problem, differences.offsets
        own, of_kinks = jnp.split(multipliers, [multipliers.size - len(offsets)])
        gradients = lax.map(problem.gradient, jnp.vstack([x, x + offsets]))
        gradient = gradients[0] - matmul(of_kinks, gradients[1:] - gradients[:1])
        return (
            gradient
            if problem.constraints is None
            else gradient - problem.constraints.force(x, own)
        )


class _Differences(eqx.Module):
    problem: Problem
    offsets: Float[Array, "k n"]

    def __call__(self, x: Vector) -> Rows:
        # As a loop, the residual is compiled once for all the offsets.
        costs = lax.map(self.problem.cost, jnp.vstack([x, x + self.offsets]))
        own = [] if self.problem.constraints is None else [self.problem.constraints.function(x)]
        return jnp.concatenate([*own, costs[1:] - costs[0]])


def may_have_kinks(problem: Problem) -> bool:
    """The noise of an inner iteration would pass for kinks, and constraints need both modes."""
    residual = problem.residual
    is_piecewise = any(function.is_piecewise for function in residual.traced_functions)
    return is_piecewise and all(residual.modes) and not residual.iterates


def find_kinks(problem: Problem, result: Result, lanes: LanePolicy) -> Kinks:
    """Those that explain the gradient at a success."""
    inputs = without_gradient((problem, result))
    is_sloped = _part(result, result.scales.slope**2) <= _longest_part(result.x)
    needed, name = (result.status > 0) & is_sloped, "The search for kinks"
    return where_needed(name, needed, lambda a: _search(*a), inputs, _none(result.x), lanes)


def _none(x: Vector) -> Kinks:
    most = min(x.size, _MOST_KINKS)
    return Kinks(jnp.zeros((most, x.size), x.dtype), jnp.zeros(most, x.dtype))


def _part(result: Result, promise: Scalar) -> Scalar:
    """The part of a step with this promise that just passes a kink."""
    return divide(_BEYOND * result.scales.cost_margin, promise, jnp.inf)


def _longest_part(x: Vector) -> float:
    return 1 / (4 * min(x.size, _MOST_ALIGNED))


class _Search(NamedTuple):
    """Gradients are in units of J's column norms."""

    number: Count  # of the kinks so far, or −1 before the gradient at x is known
    first: Vector  # the gradient at x
    left: Vector  # the part of it that no kink explains
    normals: Float[Array, "k n"]  # orthonormal
    mixtures: Float[Array, "k k"]  # the normals, in terms of the differences' gradients
    kinks: Kinks
    goes_on: Flag


def _search(problem: Problem, result: Result) -> Kinks:
    """Descend what is left of the gradient. If it turns at once, its jump is a kink's normal."""
    x, none = problem.inside(result.x), _none(result.x)
    unit = restrict(divide(1, result.scales.column_norms), problem.movable)
    if problem.box is not None:
        unit = jnp.where(problem.box.touches(result.x), 0, unit)
    places = jnp.arange(len(none.multipliers))

    def probe(last: _Search) -> _Search:
        promise = inner(last.left, last.left)
        offset = jnp.where(promise > 0, -_part(result, promise) * unit * last.left, 0)
        gradient = unit * problem.lagrangian_gradient(x + offset, result.multipliers)
        jump, is_new = gradient - last.first, places == last.number
        known = matmul(last.normals, jump)
        normal = jump - matmul(known, last.normals)
        inverse_length = lax.rsqrt(inner(normal, normal))
        normal, mixture = (
            inverse_length * v for v in (normal, is_new - matmul(known, last.mixtures))
        )
        along = inner(last.left, normal)
        found = last._replace(
            left=last.left - along * normal,
            normals=jnp.where(is_new[:, None], normal[None], last.normals),
            mixtures=jnp.where(is_new[:, None], mixture[None], last.mixtures),
            kinks=Kinks(
                jnp.where(is_new[:, None], offset[None], last.kinks.offsets),
                last.kinks.multipliers + along * mixture,
            ),
        )
        has_turned = inner(jump, last.left) < -promise / 2
        begun = last._replace(first=gradient, left=gradient)
        now = select(last.number < 0, begun, select(has_turned, found, last))
        goes_on = (has_turned | (last.number < 0)) & (last.number + 1 < len(places))
        goes_on &= _part(result, inner(now.left, now.left)) <= _longest_part(x)
        return now._replace(number=last.number + 1, goes_on=goes_on)

    zero, mixtures = jnp.zeros_like(x), jnp.zeros(places.shape * 2, x.dtype)
    start = _Search(count(-1), zero, zero, none.offsets, mixtures, none, jnp.asarray(True))
    return lax.while_loop(lambda search: search.goes_on, probe, start).kinks
