"""Profile-likelihood intervals. Each end is a search, whose every trial is a fit."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, PyTree

from .._solution import Solution, Status
from .._solve.flatten import flat_problem
from .._solve.prepare import Prepared
from .._solve.run import solve
from .._tracing.record import record
from .._util.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    divide,
    select,
    sqrt,
    without_gradient,
)
from .dense_covariance import dense_covariance
from .fit import Linearised, free_unknowns

MOST_PROFILED = 512
# A side never closes if it is open this many times |x| + σ away.
_FARTHEST = 1e5
# After so many trials, every other one bisects. After the second number, the search has failed.
_SECANT_TRIALS, _MOST_TRIALS = 6, 120
# Beyond this many degrees of freedom, the F quantile is linear in their inverse to six digits.
_TABULATED = 1000


class Threshold(NamedTuple):
    least: Scalar  # the cost at the solution
    rise: Scalar  # of the profile at the ends of an interval
    half_widths: Vector  # of the intervals, if the cost were quadratic


def threshold_at(fit: Linearised, level: float) -> Threshold:
    covariance, x = dense_covariance(fit), fit.x
    quantile = jnp.asarray(scipy.special.chdtri(1, 1 - level), x.dtype)
    variance, is_saturated = fit.noise_variance(covariance.rank)
    if not fit.given.absolute_sigma:
        freedoms = np.arange(_TABULATED, 0, -1)
        table = jnp.asarray(scipy.special.fdtri(1, freedoms, level), x.dtype)
        inverses = jnp.asarray(np.append(0, 1 / freedoms), x.dtype)
        inverse = divide(1, fit.observations - covariance.rank)
        quantile = jnp.interp(inverse, inverses, jnp.append(quantile, table))
    variances = lax.stop_gradient(covariance.blocks(jnp.arange(x.size)[:, None]).ravel())
    return Threshold(
        least=fit.problem.cost(fit.problem.start),
        rise=jnp.where(is_saturated, jnp.inf, quantile * variance / 2),
        half_widths=sqrt(quantile * variances),
    )


class _End(enum.IntEnum):
    """What an end of an interval is."""

    SEARCHING = 0
    CROSSING = 1  # The profile crosses the threshold.
    EDGE = 2  # Beyond it the constraints cannot hold, or the cost jumps or is NaN.
    BOUND = 3  # It may be infinite.
    HELD = 4
    UNKNOWN = 5


class _Search(NamedTuple):
    """Distances are from the solution. A height is √(rise of the profile / its threshold)."""

    end: Count
    trial: Scalar  # the next distance to try, and at last the answer
    inside: Scalar  # the farthest that is in the interval
    outside: Scalar  # the nearest that is not
    unknowns: PyTree[Array]  # the profile's at `inside`, from which every fit starts
    last: Scalar  # the latest distance that had a finite height
    last_height: Scalar
    trials: Count


class _Profile:
    """The least cost as a function of one unknown, on one side of the solution."""

    def __init__(self, fit: Prepared, threshold: Threshold, index: Count, sign: Scalar) -> None:
        problem, self.coordinates = flat_problem(fit)
        self.fit, self.threshold, self.sign = fit, threshold, sign
        self.tolerance = problem.tolerances.interval
        x, manifolds = problem.start, self.coordinates.manifolds
        self.own, self.centre = jnp.arange(x.size) == index, x[index]
        self.held = ~free_unknowns(fit, problem, self.coordinates)
        self.is_held = self.held[index]
        if manifolds is not None:
            tangents = manifolds.points_of(self.coordinates.unravel(self.own.astype(x.dtype)))
            self.is_held |= sum(map(jnp.sum, jax.tree.leaves(tangents))) > 0
        self.bound = sign * jnp.inf
        if problem.box is not None:
            self.bound = jnp.where(sign > 0, problem.box.upper[index], problem.box.lower[index])
        width = threshold.half_widths[index]
        size = jnp.where(self.centre == 0, 1, jnp.abs(self.centre))
        self.width = lax.stop_gradient(jnp.where((width > 0) & (width < jnp.inf), width, size / 10))
        self.solution = jax.tree.map(lambda a: jnp.asarray(a, x.dtype), fit.start.presented)

    @property
    def room(self) -> Scalar:
        return jnp.abs(self.bound - self.centre)

    def value_at(self, distance: Scalar) -> Scalar:
        return jnp.where(distance >= self.room, self.bound, self.centre + self.sign * distance)

    def _as_tree(self, mask: Array) -> PyTree[Array]:
        return jax.tree.map(
            lambda a: a != 0, self.coordinates.unravel(mask.astype(self.centre.dtype))
        )

    def _flat_parts(self, unknowns: PyTree[Array]) -> PyTree[Array]:
        """The unknowns in the shape of the coordinates. What stands for a point means nothing."""
        manifolds = self.coordinates.manifolds
        if manifolds is None:
            return unknowns
        return manifolds.merged(manifolds.points_of(self._as_tree(self.own)), unknowns)

    def _own_value(self, unknowns: PyTree[Array]) -> Scalar:
        return jnp.sum(jnp.where(self.own, self.coordinates.ravel(self._flat_parts(unknowns)), 0))

    def _solve(self, fit: Prepared, held: Array, is_wanted: Flag) -> Solution:
        """A fit that is not wanted holds every unknown, and so ends at once."""
        options = fit.options._replace(fixed=self._as_tree(held | ~is_wanted))
        return solve(dataclasses.replace(fit, options=options))

    def with_held_values(self, unknowns: PyTree[Array]) -> PyTree[Array]:
        """The same numbers, of which the held ones have the solution's derivatives again."""
        own, given = self._flat_parts(unknowns), self._flat_parts(self.solution)
        flat = jax.tree.map(jnp.where, self._as_tree(self.held), given, own)
        if (manifolds := self.coordinates.manifolds) is None:
            return flat
        points = map(manifolds.points_of, (unknowns, self.solution))
        return manifolds.merged(manifolds.where(self._as_tree(~self.held), *points), flat)

    def fit_at(self, value: Scalar, unknowns: PyTree[Array], is_wanted: Flag) -> Solution:
        marks, manifolds = self._as_tree(self.own & is_wanted), self.coordinates.manifolds
        start = jax.tree.map(lambda m, a: jnp.where(m, value, a), marks, self._flat_parts(unknowns))
        if manifolds is not None:
            start = manifolds.merged(manifolds.points_of(unknowns), start)
        fit = dataclasses.replace(self.fit, unknowns=start)
        return self._solve(fit, self.held | self.own, is_wanted)

    def farthest_feasible(self, unknowns: PyTree[Array], is_wanted: Flag) -> Scalar:
        """The value at which the constraints end, given unknowns that are nearly there."""
        goal = lax.stop_gradient(self._own_value(unknowns) + self.sign * self.width)
        pull = record(lambda x, _: (self._own_value(x) - goal, None), unknowns, self.fit.args)
        options = self.fit.options._replace(loss=None, linear_solver=None, preconditioner=None)
        fit = Prepared(self.fit.residual._replace(model=pull), unknowns, self.fit.args, options)
        return self._own_value(self._solve(fit, self.held, is_wanted).x)


def intervals(fit: Prepared, threshold: Threshold) -> tuple[PyTree[Array], PyTree[Array]]:
    problem, coordinates = flat_problem(fit)
    n = problem.start.size
    signs = jnp.repeat(jnp.array([-1, 1], problem.start.dtype), n)
    ends = jax.vmap(lambda *side: _end(fit, threshold, *side))(jnp.arange(2 * n) % n, signs)

    def returned(vector: Vector) -> PyTree[Array]:
        tree, manifolds = coordinates.unravel(vector), coordinates.manifolds
        if manifolds is None:
            return fit.start.returned(tree)
        pairs = zip(manifolds.parts, manifolds.split(tree), strict=True)
        return jax.tree.unflatten(manifolds.structure, [None if m else a for m, a in pairs])

    return returned(ends[:n]), returned(ends[n:])


def _end(fit: Prepared, threshold: Threshold, index: Count, sign: Scalar) -> Scalar:
    frozen = _Profile(*without_gradient((fit, threshold)), index, sign)
    found = lax.while_loop(
        lambda search: search.end == _End.SEARCHING.value,
        lambda search: _advance(frozen, search),
        _begin(frozen),
    )
    profile = _Profile(fit, threshold, index, sign)
    is_crossing, is_edge = (found.end == end.value for end in (_End.CROSSING, _End.EDGE))
    value = jnp.where(is_crossing | is_edge, frozen.value_at(found.trial), frozen.centre)
    unknowns = profile.with_held_values(found.unknowns)

    def condition(end: Scalar) -> Scalar:
        """It is zero at the end. Only a derivative evaluates it."""
        rise = profile.fit_at(end, unknowns, is_crossing).cost - threshold.least
        edge = value
        if fit.options.constraints:
            edge = jnp.where(is_edge, profile.farthest_feasible(unknowns, is_edge), value)
        return jnp.where(is_crossing, rise - threshold.rise, end - edge)

    root = lax.custom_root(condition, value, lambda _, end: end, lambda g, y: y / g(1 + 0 * value))
    cases: dict[_End, Any] = {
        _End.BOUND: profile.bound,
        _End.HELD: profile.centre,
        _End.UNKNOWN: jnp.nan,
    }
    return jnp.select([found.end == end.value for end in cases], list(cases.values()), root)


def _first_end(cases: dict[_End, Flag]) -> Count:
    return jnp.select(list(cases.values()), list(map(count, cases)), count(_End.SEARCHING))


def _begin(profile: _Profile) -> _Search:
    zero = jnp.zeros_like(profile.centre)
    end = _first_end(
        {
            _End.UNKNOWN: jnp.isnan(profile.threshold.least + profile.threshold.rise),
            _End.HELD: profile.is_held,
            _End.BOUND: profile.room == 0,
        }
    )
    # A first trial at the expected end could step over a ridge, into a second minimum's valley.
    trial = jnp.minimum(profile.width / 2, profile.room)
    return _Search(end, trial, zero, zero + jnp.inf, profile.solution, zero, zero, count(0))


def _advance(profile: _Profile, search: _Search) -> _Search:
    """One trial of the secant method on the height, which is linear if the cost is quadratic."""
    distance, threshold, tolerance = search.trial, profile.threshold, profile.tolerance
    is_searching = search.end == _End.SEARCHING.value
    fit = profile.fit_at(profile.value_at(distance), search.unknowns, is_searching)
    # Even a fit that failed bounds the profile from above, unless it may have broken a constraint.
    is_feasible = fit.success | (not profile.fit.options.constraints)
    height = sqrt(divide(jnp.maximum(fit.cost - threshold.least, 0), threshold.rise, jnp.inf))
    height = jnp.where(is_feasible & jnp.isfinite(fit.cost), height, jnp.inf)
    is_inside = height <= 1
    inside = jnp.where(is_inside, distance, search.inside)
    # A fit from afar may have missed the profile's valley, so a nearer start can overrule it.
    outside = jnp.where(distance < search.outside, search.outside, jnp.inf)
    outside = jnp.where(is_inside, outside, distance)

    slope = (height - search.last_height) / (distance - search.last)
    secant = distance + divide(1 - height, slope, jnp.nan)
    is_tight = outside - inside <= tolerance * jnp.maximum(inside, tolerance * profile.width)
    limit = jnp.minimum(profile.room, _FARTHEST * (jnp.abs(profile.centre) + profile.width))
    is_hopeless = (fit.status == Status.INFEASIBLE.value) | ~jnp.isfinite(fit.cost)
    has_converged = (jnp.abs(secant - distance) <= tolerance * distance) & fit.success
    is_level = jnp.abs(height - 1) <= tolerance**0.5
    is_closed = is_tight & ~is_inside
    end = _first_end(
        {
            _End.CROSSING: is_level & (has_converged | (is_closed & fit.success)),
            _End.BOUND: is_inside & (distance >= limit),
            _End.EDGE: is_closed & (fit.success | is_hopeless),
            _End.UNKNOWN: is_closed | (search.trials >= _MOST_TRIALS),
        }
    )
    trial = _next_trial(secant, inside, outside, search.trials)
    trial = jnp.minimum(jnp.where(is_tight, outside, trial), limit)
    answer = jnp.where(has_converged & is_level, secant, inside)
    last: Any = select(jnp.isfinite(height), (distance, height), (search.last, search.last_height))
    return _Search(
        end=end,
        trial=jnp.where(end == _End.SEARCHING.value, trial, answer),
        inside=inside,
        outside=outside,
        unknowns=select(is_inside, fit.x, search.unknowns),
        last=last[0],
        last_height=last[1],
        trials=search.trials + 1,
    )


def _next_trial(secant: Scalar, inside: Scalar, outside: Scalar, trials: Count) -> Scalar:
    """The secant's root if it is in the bracket. Otherwise bisect that, or look further out."""
    farther = inside * 4 ** jnp.minimum(1 + trials, 3).astype(inside.dtype)
    middle = jnp.where(inside > 0, jnp.sqrt(inside) * jnp.sqrt(outside), outside / 8)
    is_usable = (inside < secant) & (secant < jnp.where(outside < jnp.inf, outside, farther))
    is_usable &= (trials < _SECANT_TRIALS) | (trials % 2 == 0)
    return jnp.where(is_usable, secant, jnp.where(outside < jnp.inf, middle, farther))
