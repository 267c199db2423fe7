"""A fit at its solution: what every form of its covariance starts from."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._problem.constraints import RowMask
from .._problem.losses import influence
from .._problem.problem import Problem
from .._problem.residual import Coordinates, joined
from .._problem.singular_point import may_be_singular, shift_off_singularity
from .._solution import Solution
from .._solve.arguments import as_arguments
from .._solve.choices.lanes import lanes_for_size
from .._solve.flatten import flat_problem, not_fixed
from .._solve.options import checked_options
from .._solve.prepare import Prepared, prepare
from .._solve.sparse import Residuals
from .._solve.start import Start, checked_start
from .._sparse.residual import Model
from .._sparse.terms import SparseProblem
from .._tracing.cache import compiled
from .._tracing.record import Recording, record
from .._tracing.traced import Traced
from .._transforms.autodiff import directional_derivative
from .._transforms.compiled_lanes import in_one_lane, with_plain_derivative
from .._transforms.hoisting import with_invariants_hoisted
from .._transforms.lanes import replace_invalid_lanes
from .._util.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    divide,
    generic_vector,
    is_traced,
    norm,
    sqrt,
    without_gradient,
)
from .._util.checks import check_range, check_type
from .stationarity import Record, Verdict, complaint, judge


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit(Prepared):
    """A problem whose start is its solution, and what is known of its noise."""

    absolute_sigma: bool
    observations: ArrayLike | None
    sandwich: bool
    is_minimum: ArrayLike = np.True_  # If it is not, every result is NaN.


def recorded_fit(
    fn: Residuals,
    x: Any,
    args: tuple[Any, ...],
    absolute_sigma: bool,
    observations: ArrayLike | None,
    sandwich: bool = False,
    **solver_options: Any,
) -> tuple[Fit, Start]:
    """`x` is a point, or a `Solution` that must be a minimum of this problem."""
    record = Record.of(x) if isinstance(x, Solution) else None
    x = x.x if isinstance(x, Solution) else x
    check_type("sandwich", sandwich, bool, "True or False")
    if sandwich and absolute_sigma:
        raise ValueError("`sandwich` measures the noise itself, so leave out `absolute_sigma`.")
    options = checked_options(**solver_options)
    start, args = checked_start(x, is_sparse=isinstance(fn, SparseProblem)), as_arguments(args)
    prepared = prepare(fn, start, args, options)
    if np.ndim(observations):  # type: ignore[arg-type]
        raise ValueError("`observations` must be one number, such as the sum of a mask.")
    if not (observations is None or is_traced(observations)):
        check_range("observations", observations, ends="[)")
        observations = np.asarray(observations)
    problem = prepared.residual, prepared.unknowns, prepared.args, prepared.options
    fit = Fit(*problem, bool(absolute_sigma), observations, sandwich)
    if record is not None:
        fit = dataclasses.replace(fit, is_minimum=_is_minimum(prepared, record))
    return fit, start


def _is_minimum(stated: Prepared, record: Record) -> ArrayLike:
    """False for a failed fit. A problem that was stated wrongly raises, unless that is traced."""
    verdict = compiled(_verdict, stated, record)
    if is_traced(verdict):
        return verdict == Verdict.MINIMUM.value
    if (verdict := Verdict(int(verdict))) not in (Verdict.MINIMUM, Verdict.FAILED):
        raise ValueError(complaint(verdict, stated, record))
    return np.bool_(verdict is Verdict.MINIMUM)


def _verdict(stated: Prepared, record: Record) -> Count:
    return in_lanes_if_small("The check of the fit", judge, *without_gradient((stated, record)))


def free_unknowns(fit: Prepared, problem: Problem, coordinates: Coordinates) -> Mask:
    x, model = problem.start, fit.residual.model
    free = jnp.ones(x.shape, bool) if problem.movable is None else problem.movable
    if not isinstance(model, Model) or (unobserved := model.indices.unobserved) is None:
        return free
    # The solver leaves these rows where they are, but nothing is known of them.
    unheld = not_fixed(fit.options.fixed, coordinates, x, is_sparse=True)
    return free | (unobserved if unheld is None else unobserved & unheld)


class Linearised:
    """The fit in the solver's vector, while tracing."""

    given: Fit
    problem: Problem
    coordinates: Coordinates
    x: Vector  # where the Jacobian is taken
    free: Mask
    hides_noise: Flag | bool = False  # whether `noise_variance` found only rounding to measure

    def __init__(self, fit: Fit) -> None:
        problem, self.coordinates = flat_problem(fit)
        self.given, self.x = fit, problem.start
        self.free = free_unknowns(fit, problem, self.coordinates)
        self.problem = dataclasses.replace(problem, movable=self.free, has_true_curvature=True)
        if may_be_singular(problem.residual):
            shift = shift_off_singularity(*without_gradient((problem, self.x)))
            self.x += jnp.where(jnp.isnan(shift), 0, shift)

    @property
    def observations(self) -> Scalar:
        number = self.given.observations
        number = sum(self.problem.residual.sizes) if number is None else number
        return jnp.asarray(number, self.x.dtype)

    def _rounding_variance(self) -> Scalar:
        """The square of a residual's rounding if most residuals are below theirs, and else zero."""
        problem, x = without_gradient((self.problem, self.problem.start))
        rounded = problem.eps * generic_vector(x, 0) * jnp.where(self.free, x, 0)
        found = directional_derivative(problem.residual.pieces, x, rounded, problem.residual.modes)
        values, rounding = map(joined, found)
        is_hidden = jnp.abs(values) < jnp.abs(rounding)
        number = jnp.sum(is_hidden, dtype=x.dtype)
        # A few heavily weighted rows, such as constraints, must not set the size for the others.
        size = divide(jnp.sum(jnp.log(jnp.where(is_hidden, jnp.abs(rounding), 1))), number)
        return jnp.where(2 * number > self.observations, jnp.exp(2 * size), 0)

    def noise_variance(self, rank: Scalar) -> tuple[Scalar, Array]:
        """s², and whether the data leave no degree of freedom to estimate it from."""
        cost = self.problem.cost(self.problem.start)  # `self.x` may be a little way off.
        if self.given.absolute_sigma:
            variance, is_saturated = jnp.ones_like(cost), jnp.asarray(False)
        else:
            freedom = self.observations - rank
            variance, is_saturated = divide(2 * cost, freedom), freedom <= 0
            rounding = self._rounding_variance()
            self.hides_noise = (variance < rounding) & ~is_saturated
            # Errors that are spread evenly over one unit in the last place have about this size.
            variance = jnp.maximum(variance, rounding / 16)
        # Missing data can leave the Jacobian finite, but the fit has failed all the same.
        return jnp.where(jnp.isfinite(cost), variance, jnp.nan), is_saturated

    def active_constraints(self, column_norms: Vector) -> RowMask:
        problem, x, norms = without_gradient((self.problem, self.problem.start, column_norms))
        assert problem.constraints is not None
        rounding = problem.eps * divide(norm(norms * x) + sqrt(2 * problem.cost(x)), norms, 1)
        return problem.constraints.at_limits(x, rounding, problem.eps)

    def influences(self) -> list[Array]:
        """The pull of each residual on the fit. A sandwich takes its size for the noise's."""
        pieces = self.problem.residual.pieces(self.problem.start)
        return list(map(influence, pieces, self.problem.losses))

    def white_noise(self, key: Array) -> list[Array]:
        """Standard normal values, shaped like the pieces of the residual."""
        likes = jax.eval_shape(self.problem.residual.pieces, self.x)
        flat = jax.random.normal(key, (sum(like.size for like in likes),), self.x.dtype)
        parts = jnp.split(flat, np.cumsum([like.size for like in likes[:-1]], dtype=int))
        return [part.reshape(like.shape) for part, like in zip(parts, likes, strict=True)]


def measured(function: Callable[..., Any], fit: Fit, *args: Any) -> Any:
    """`function(Linearised(fit), *args)`, compiled, with a warning if s² measures only rounding."""
    result, hides_noise = compiled(_with_flag, function, fit, args)
    if not is_traced(hides_noise) and hides_noise:
        message = (
            f"The residuals are below the rounding of {fit.residual.precision.dtype}, so these "
            "errors show that rounding and not the data's noise. Subtract an offset from the data "
            "and the unknowns, use float64, or weigh the residuals and pass `absolute_sigma=True`."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result


def _with_flag(function: Callable[..., Any], fit: Fit, args: tuple[Any, ...]) -> tuple[Any, Any]:
    def measure(fit: Fit, *args: Any) -> tuple[Any, Any]:
        linearised = Linearised(fit)
        return function(linearised, *args), fit.is_minimum & jnp.asarray(linearised.hides_noise)

    def harmless(leaf: Any) -> Any:
        """A failed fit's NaNs must not reach the gradient of what it shares with others."""
        return replace_invalid_lanes(fit.is_minimum, leaf) if eqx.is_inexact_array(leaf) else leaf

    fit = jax.tree.map(harmless, fit)
    result, hides_noise = in_lanes_if_small("The covariance", measure, fit, *args)
    return jax.tree.map(lambda a: jnp.where(fit.is_minimum, a, jnp.nan), result), hides_noise


def in_lanes_if_small(name: str, function: Callable[..., Any], fit: Prepared, *args: Any) -> Any:
    """`function(fit, *args)`, by the lane compiler if the fit is of a size for it."""
    model = fit.residual.model
    if not isinstance(model, Recording):
        return function(fit, *args)
    n, m = (sum(a.size for a in jax.tree.leaves(t)) for t in (fit.unknowns, model.shapes[0]))
    if (lanes := lanes_for_size(n, m, {})).obstacle:
        return function(fit, *args)
    arrays, static = eqx.partition((fit, *args), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def given(leaves: list[Array]) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, leaves), static)

    @jax.jit
    def plain(leaves: list[Array]) -> Any:
        return function(*given(leaves))

    def fast(leaves: list[Array]) -> Any:
        fit, *args = given(leaves)
        like = fit.start.types(fit.residual.precision.dtype)
        whole = Traced(lambda x: fit.residual.model(x, fit.args), like)
        return with_invariants_hoisted(partial(run, whole.jaxpr), (whole, fit, *args), lanes)

    def run(unchanged: Any, inputs: tuple[Any, ...]) -> Any:
        model, fit, *args = inputs
        if model.jaxpr is unchanged:
            leaves = jax.tree.leaves(eqx.filter((fit, *args), eqx.is_array))
            return in_one_lane(name, plain, leaves, lanes)
        arrays, static = eqx.partition((_with_model(fit, model), *args), eqx.is_array)
        traced_once = jax.jit(lambda arrays: function(*eqx.combine(arrays, static)))
        return in_one_lane(name, traced_once, arrays, lanes)

    # A `pmean` shows as an effect. It needs the caller's `vmap`, which the lanes would replace.
    if jax.make_jaxpr(plain)(leaves).effects:
        return plain(leaves)
    return with_plain_derivative(fast, plain, leaves)


def _with_model(fit: Prepared, model: Traced) -> Prepared:
    """The model has captured all that it needs, so only a constraint may still read `args`."""
    args = fit.args if fit.options.constraints else []
    like = fit.start.types(fit.residual.precision.dtype)
    residual = fit.residual._replace(model=record(lambda x, _: model(x), like, args))
    return dataclasses.replace(fit, residual=residual, args=args)


def flagged(covariance: Array, is_undetermined: Array, is_held: Array) -> Array:
    """Covariance matrices with infinite rows and columns, and with zero ones, where they say."""

    def crossed(mask: Array) -> Array:
        return mask[..., :, None] | mask[..., None, :]

    covariance = jnp.where(crossed(is_undetermined), jnp.inf, covariance)
    return jnp.where(crossed(is_held), 0, covariance)
