"""A least-squares problem in one vector of unknowns, and a point of it."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._util.arrays import (
    Flag,
    Mask,
    Scalar,
    Vector,
    divide,
    epsilon,
    generic_vector,
    norm,
    restrict,
    sqrt,
)
from .bounds import Box
from .constraints import Constraints, Rows
from .excess import Excess, Terms, capped
from .losses import Loss, cost_of, influence
from .manifold import Chart, Charted, in_chart
from .residual import Residual
from .tolerances import Tolerances, tolerances

Operator = Callable[[Vector], Vector]
# The linear model is trusted for a step that moves no unknown by more than this part of its size.
SHORT_STEP = 0.01
_ROUNDING_PROBES = 4


class Evaluation(NamedTuple):
    """What a `Lineariser` finds."""

    cost: Scalar
    gradient: Vector
    column_norms: Vector
    linearisation: PyTree[Array]  # the Jacobian, in the form that the lineariser keeps
    terms: Terms | None = None  # from a lineariser that `caps_rows`


class Point(eqx.Module):
    """What the loop knows about one value of the unknowns."""

    x: Vector
    cost: Scalar
    gradient: Vector
    column_norms: Vector
    linearisation: PyTree[Array]
    free: Mask | None  # False where a bound or `fixed` holds the unknown
    chart: Chart | None  # centred here, if there are manifolds
    grad_norm: Scalar
    residual_norm: Scalar
    # How far rounding x, or the residual itself, moves the residual: ε(‖Dx‖ + ‖r‖), where D holds
    # the column norms. It is the one estimate of rounding, from which the others follow.
    rounding: Scalar
    excess: Excess | None = None  # what `cost` and `residual_norm` leave out

    @classmethod
    def of(
        cls, x: Vector, found: Evaluation, free: Mask | None, chart: Chart | None, eps: float
    ) -> "Point":
        def free_norm(v: Vector) -> Scalar:
            return norm(restrict(v, free))

        size = sqrt(2 * found.cost)
        rounding = eps * (free_norm(found.column_norms * x) + size)
        return cls(x, *found[:-1], free, chart, free_norm(found.gradient), size, rounding)

    def restrict(self, v: Vector) -> Vector:
        return restrict(v, self.free)

    @property
    def whole_cost(self) -> Scalar:
        return self.cost if self.excess is None else self.cost + self.excess.cost

    @property
    def cost_rounding(self) -> Scalar:
        return self.rounding * self.residual_norm

    @property
    def is_exact_fit(self) -> Flag:
        """Whether the residual is all rounding, which in a long sum is many times that of x."""
        return self.residual_norm <= 30 * self.rounding

    def cost_margin(self, eps: float) -> Scalar:
        """A change in the cost too small to tell from rounding, hidden cancellation included."""
        return 4 * self.cost_rounding + tolerances(eps).cost * self.cost

    @property
    def is_finite(self) -> Flag:
        parts = jnp.isfinite(self.x) & jnp.isfinite(self.gradient) & jnp.isfinite(self.column_norms)
        return jnp.isfinite(self.whole_cost) & jnp.all(parts)


class Lineariser(eqx.Module):
    """A form in which to hold the Jacobian."""

    # Whether it holds an n × n matrix. Its column norms are then exact, and its solves cheap.
    is_dense: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(
        self, problem: "Problem", x: Vector, previous: Point | None, accurately: Flag | bool
    ) -> Evaluation:
        """With `accurately`, keep whatever an ill-conditioned solve needs."""

    @abc.abstractmethod
    def gauss_newton(self, problem: "Problem", point: Point) -> Operator:
        """v -> JᵀJv."""

    @abc.abstractmethod
    def blank(self, problem: "Problem") -> Any:
        """A `Point.linearisation` to stand in before the first evaluation."""

    def caps_rows(self, problem: "Problem") -> bool:
        """Whether to look for an `Excess`. Without a matrix, that adds two passes to compile."""
        return any(loss is not None for loss in problem.losses)

    def transposed(self, problem: "Problem", point: Point) -> Callable[[list[Array]], Vector]:
        """u -> Jᵀu, for a form that keeps the Jacobian's rows."""
        raise NotImplementedError

    def columns(self, problem: "Problem", point: Point) -> list[Array]:
        """For each piece, J with its columns along the first axis. For the same forms."""
        raise NotImplementedError

    def gradient_rounding(self, problem: "Problem", point: Point) -> Vector:
        """How far rounding x, or the residual itself, moves each entry of the gradient."""
        product, x = self.gauss_newton(problem, point), problem.rounding_scale(point)

        def probe(seed: Array, largest: Vector) -> Vector:
            return jnp.maximum(largest, jnp.abs(product(generic_vector(x, seed) * x)))

        moved = jax.lax.fori_loop(0, _ROUNDING_PROBES, probe, point.column_norms**2 * jnp.abs(x))
        return problem.eps * (moved + point.column_norms * point.residual_norm)

    def jacobi(
        self, problem: "Problem", point: Point, shift: Vector, free: Mask | None
    ) -> Operator:
        """The inverse of the diagonal, or the diagonal blocks, of JᵀJ + diag(shift)."""
        inverse = 1 / (point.column_norms**2 + shift)
        return lambda v: inverse * v


class Problem(eqx.Module):
    residual: Residual
    losses: list[Loss | None]  # one for each piece of the residual
    start: Vector
    box: Box | None
    movable: Mask | None
    lineariser: Lineariser
    eps: float = eqx.field(static=True)  # of the residual, which may be coarser than x's
    # From `start` to the first point: see `singular_point`. NaN where the Jacobian is infinite.
    start_shift: Vector | None = None
    # Whether a robust loss weighs the rows by its own curvature alone, as it does in a covariance.
    has_true_curvature: bool = eqx.field(static=True, default=False)
    # Whether the unknowns are themselves among the residuals, as in 4D-Var. J then has full rank.
    has_unit_prior: bool = eqx.field(static=True, default=False)

    retraction: Charted | None = None  # x -> the points of the manifolds
    held_points: list[Any] | None = None  # for each of those, whether `fixed` holds all of it
    constraints: Constraints | None = None  # The loop leaves them to `AugmentedLagrangian`.

    @property
    def tolerances(self) -> Tolerances:
        return tolerances(self.eps)

    @property
    def chart(self) -> Chart | None:
        return None if self.retraction is None else self.retraction.chart

    def project(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.project(x)

    def inside(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.inside(x, self.start)

    def _error_at_zero(self, x: Vector) -> Vector:
        """On a bound of zero, the move to `inside` is an error that no relative one covers."""
        return jnp.where(x == 0, self.inside(x), 0)

    def rounding_scale(self, point: Point) -> Vector:
        """Over ε, the error of each unknown as the residual sees it.

        The error at zero counts only in an exact fit. Under a small power it is so large that it
        would excuse any gradient.
        """
        x = point.restrict(point.x)
        if self.box is None:
            return x
        return x + jnp.where(point.is_exact_fit, self._error_at_zero(point.x) / self.eps, 0)

    def extent(self, point: Point) -> Vector:
        """The size of each unknown. One that started at zero is as large as it needs to matter."""
        needed = divide(point.rounding, self.eps * point.column_norms)
        return jnp.maximum(
            jnp.abs(point.x), jnp.where(self.start == 0, needed, jnp.abs(self.start))
        )

    def is_near(self, point: Point, other: Any) -> Flag:
        """Whether the x of a point or a proposal is a short step away."""
        return jnp.all(jnp.abs(other.x - point.x) <= SHORT_STEP * self.extent(point))

    def cost_of(self, pieces: list[Array]) -> Scalar:
        costs = [cost_of(r, loss) for r, loss in zip(pieces, self.losses, strict=True)]
        return sum(costs[1:], costs[0])

    def cost(self, x: Vector) -> Scalar:
        return self.cost_of(self.residual.pieces(x))

    def gradient(self, x: Vector) -> Vector:
        if not self.residual.modes.reverse:
            return jax.jacfwd(self.cost)(x)
        pieces, _, pull = self.residual.linearised(x)
        return pull([influence(r, loss) for r, loss in zip(pieces, self.losses, strict=True)])

    def lagrangian_gradient(self, x: Vector, multipliers: Rows | None) -> Vector:
        if self.constraints is None or multipliers is None:
            return self.gradient(x)
        return self.gradient(x) - self.constraints.force(x, multipliers)

    def with_curvature(self, product: Operator, x: Vector, multipliers: Rows | None) -> Operator:
        """From the product with a Hessian of the cost, the one with the Lagrangian's."""
        if (constraints := self.constraints) is None or multipliers is None:
            return product
        bend = jax.linearize(lambda x: constraints.force(x, multipliers), x)[1]
        return lambda v: product(v) - bend(v)

    def curvature_floor(self, cost: Scalar, previous: Point | None) -> Scalar:
        """The least curvature of a robust loss, as a fraction of iterative reweighting's.

        It is one while the cost falls fast, which is safe, and small near the end, which is quick.
        """
        if self.has_true_curvature:
            return jnp.zeros_like(cost)
        least = jnp.asarray(epsilon(cost) ** 0.25, cost.dtype)
        if previous is None:
            return least
        return jnp.clip(divide(100 * (previous.whole_cost - cost), cost), least, 1)

    def evaluate(
        self,
        x: Vector,
        previous: Point | None = None,
        accurately: Flag | bool = False,
        may_change_cap: Flag | bool = False,
    ) -> Point:
        """The point has the cap of the previous one, so that their costs can be compared."""
        chart = None if self.retraction is None else Chart(self.retraction(x), x)
        here = in_chart(self, chart)
        found = self.lineariser.evaluate(here, self.inside(x), previous, accurately)
        free = self.movable
        if self.box is not None:
            unheld = ~jnp.logical_or(*self.box.holds(x, found.gradient))
            free = unheld if free is None else free & unheld
        excess = None if previous is None else previous.excess
        if excess is not None and found.terms is not None:
            # The constraints' penalties come last, and are read back from the cost.
            losses = self.losses if self.constraints is None else self.losses[:-1]
            norms = restrict(found.column_norms, free)
            cost, excess = capped(
                found.terms, losses, found.cost, norms, x, excess.cap, may_change_cap
            )
            found = found._replace(cost=cost)
        point = Point.of(x, found, free, chart, self.eps)
        rounding = here.residual.rounding_at(here, point)
        if self.box is not None:
            rounding += norm(found.column_norms * self._error_at_zero(x))
        return dataclasses.replace(point, rounding=self._as_costed(rounding), excess=excess)

    def _as_costed(self, rounding: Scalar) -> Scalar:
        """A loss whose scale is below the residual's rounding discounts that like an outlier."""
        scales = [
            jnp.asarray(loss.scale, rounding.dtype) for loss in self.losses if loss is not None
        ]
        if len(scales) < len(self.losses):
            return rounding
        widest = functools.reduce(jnp.maximum, scales)
        return jnp.minimum(rounding, sqrt(2 * widest) * sqrt(rounding))

    def before_start(self) -> Point:
        """A point that any evaluation improves on."""
        x = self.project(self.start)
        if self.start_shift is not None:
            x += jnp.where(jnp.isnan(self.start_shift), 0, self.start_shift)
        free = None if self.box is None and self.movable is None else jnp.ones(x.shape, bool)
        worst = jnp.asarray(jnp.finfo(x.dtype).max / 1024, x.dtype)
        blank = Evaluation(worst, jnp.zeros_like(x), jnp.zeros_like(x), self.lineariser.blank(self))
        zero = jnp.zeros_like(worst)
        excess = Excess.none(x) if self.lineariser.caps_rows(self) else None
        return Point(x, *blank[:-1], free, self.chart, zero, zero, zero, excess)
