"""Unknowns on manifolds.

The solver's vector holds tangent coordinates for them, and a `Chart` says which points its values
stand for. The chart moves with every step, so each step is taken in the tangent space at the
current point. The coordinates themselves only add up the steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._tracing.traced import Traced
from .._util.arrays import Flag, Tree, Vector, divide, epsilon, matmul, norm, select
from .._util.checks import check_count, check_type

# So many steps invert the usual retractions to rounding, for angles of up to two radians.
_INVERSE_STEPS = 8


class Manifold(eqx.Module):
    """A curved space of unknowns, such as the rotations, for `least_squares(manifolds=...)`.

    The solution, its derivatives and samples, and what `stop_when` and `of` receive are points.
    Standard errors, covariances, `grad_norm` and a preconditioner refer to tangent vectors. In
    `fixed`, True holds a whole point, and an array of `dimension` booleans holds tangent
    directions. `bounds` must be None for a point.

    A guard such as `where(angle == 0, identity, ...)` in `retract` has no slope at zero. It raises
    an error, or gives `NONFINITE_JACOBIAN` under `jit` and in a batch. Return the first-order form
    there, such as I + skew(v).

    Args:
        retract: `retract(point, tangent)` moves a point, which may be any pytree, by a vector of
            `dimension` numbers. At zero it must return the point, and have two derivatives.
        dimension: The number of degrees of freedom of one point.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> def turn(point, angle):
        ...     return jnp.cos(angle) * point + jnp.sin(angle) * jnp.array([-point[1], point[0]])
        >>> circle = jaxlm.Manifold(turn, dimension=1)
        >>> residual = lambda point: point - jnp.array([0.9, 1.2])
        >>> sol = jaxlm.least_squares(residual, jnp.array([1.0, 0]), manifolds=circle)
        >>> [round(float(coordinate), 2) for coordinate in sol.x]
        [0.6, 0.8]
    """

    retract: Callable[[Any, Array], Any]
    dimension: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_type("retract", self.retract, Callable, "a function of (point, tangent)")
        check_count("dimension", self.dimension)


class Chart(NamedTuple):
    """At the coordinates `origin`, the unknowns on manifolds are `points`."""

    points: list[PyTree[Array] | None]  # for each part of `Manifolds`
    origin: Vector


def in_chart(tree: Tree, chart: Chart | None) -> Tree:
    """A problem or a task, with its vectors of unknowns read in another chart."""
    if chart is None:
        return tree

    def is_chart(node: Any) -> bool:
        return isinstance(node, Chart)

    return jax.tree.map(lambda node: chart if is_chart(node) else node, tree, is_leaf=is_chart)


class Charted(eqx.Module):
    """A traced `function(x, chart, *others)`, which holds its chart. That may be None."""

    traced: Traced
    chart: Chart | None

    def __init__(
        self,
        function: Callable[..., Any],
        x: Vector,
        chart: Chart | None,
        *others: Any,
        guard: bool = False,
    ) -> None:
        self.traced, self.chart = Traced(function, x, chart, *others, guard=guard), chart

    def __call__(self, x: Vector, *others: Any) -> Any:
        return self.traced(x, self.chart, *others)


class Manifolds(eqx.Module):
    """The unknowns cut into parts, each of which is a point of a manifold or is flat."""

    parts: list[Manifold | None]
    structure: Any = eqx.field(static=True)
    by_rows: bool = eqx.field(static=True)  # whether a part is a table, with a point in each row

    def split(self, tree: PyTree) -> list[Any]:
        return self.structure.flatten_up_to(tree)

    def points_of(self, tree: PyTree) -> list[Any]:
        pairs = zip(self.parts, self.split(tree), strict=True)
        return [None if manifold is None else part for manifold, part in pairs]

    def merged(self, points: list[Any], flat: PyTree) -> PyTree:
        """The tree `flat`, with the given value for each manifold's part."""
        pairs = zip(points, self.split(flat), strict=True)
        return jax.tree.unflatten(
            self.structure, [old if new is None else new for new, old in pairs]
        )

    def _map(self, function: Callable[..., Any], *lists: list[Any]) -> list[Any]:
        """`function(manifold, *values)` for each point."""

        def of_part(manifold: Manifold, *values: Any) -> Any:
            of_point = partial(function, manifold)
            return (jax.vmap(of_point) if self.by_rows else of_point)(*values)

        rows = zip(self.parts, *lists, strict=True)
        return [None if row[0] is None else of_part(*row) for row in rows]

    def retracted(self, points: list[Any], tangents: PyTree) -> list[Any]:
        """A point whose tangent is zero stays the same to the last bit, as a held one must."""

        def move(manifold: Manifold, point: PyTree, tangent: Array) -> PyTree:
            moved, frozen = manifold.retract(point, tangent), jax.lax.stop_gradient
            same = jax.tree.map(lambda old, new: frozen(old) + (new - frozen(new)), point, moved)
            return select(jnp.any(tangent != 0), moved, same)

        return self._map(move, points, self.split(tangents))

    def between(self, start: PyTree, end: PyTree) -> PyTree:
        """The tangents that `retracted` takes from one tree to the other, and flat differences."""
        parts = zip(self.parts, self.split(start), self.split(end), strict=True)
        changes = [b - a if m is None else _inverse_retraction(m, a, b) for m, a, b in parts]
        return jax.tree.unflatten(self.structure, changes)

    def where(self, masks: PyTree, points: list[Any], others: list[Any]) -> list[Any]:
        """The points for which any coordinate is marked, and the others elsewhere."""
        return self._map(
            lambda _, mask, a, b: select(jnp.any(mask), a, b), self.split(masks), points, others
        )

    def coordinates(self, tree: PyTree) -> PyTree:
        """The tree with tangent coordinates for its points.

        Their values are free to choose. These are such that rounding them moves a point as far as
        rounding the point itself does, which is what the stopping tests assume of any unknown.
        """

        def sizes(manifold: Manifold, point: PyTree) -> Array:
            zero = jnp.zeros(manifold.dimension, jax.tree.leaves(point)[0].dtype)
            slopes = jax.jacfwd(lambda v: _flat(manifold.retract(point, v)))(zero)
            found = divide(
                jnp.sum(jnp.abs(slopes * _flat(point)[:, None]), 0), jnp.sum(slopes**2, 0)
            )
            # These are NaN for a point that is not finite, but not for a slope that is not.
            return jnp.where(jnp.isfinite(found), found, 0) + 0 * _flat(point).sum()

        return self.merged(jax.lax.stop_gradient(self._map(sizes, self.points_of(tree))), tree)

    def lack_slopes(self, points: list[Any]) -> Flag:
        """Whether a retraction moves some point to first order, yet has a slope of zero there.

        A `where` that returns the point itself at a tangent of zero does that. No step could then
        be seen to help, and the start would pass for a minimum.
        """

        def lacks_slope(manifold: Manifold, point: PyTree) -> Flag:
            here = _flat(point)
            basis = jnp.eye(manifold.dimension, dtype=here.dtype)

            def moved(tangent: Array) -> Array:
                return _flat(manifold.retract(point, tangent))

            def along(unit: Array) -> Flag:
                slope = jax.jvp(moved, (0 * unit,), (unit,))[1]
                lengths = jnp.array([1 / 32, 1 / 16], here.dtype)
                near, far = jax.vmap(lambda t: norm(moved(t * unit) - here))(lengths)
                is_first_order = (near > 0.4 * far) & (near > 100 * epsilon(here) * norm(here))
                return jnp.all(slope == 0) & is_first_order

            return jnp.any(jax.vmap(along)(basis))

        found = jax.tree.leaves(self._map(lacks_slope, jax.lax.stop_gradient(points)))
        return jnp.stack([jnp.any(flags) for flags in found]).any()

    def coordinate_types(self, tree: PyTree) -> PyTree:
        def describe(manifold: Manifold | None, part: PyTree) -> Any:
            if manifold is None:
                return None
            leaf = jax.tree.leaves(part)[0]
            return jax.ShapeDtypeStruct(
                (*leaf.shape[: self.by_rows], manifold.dimension), leaf.dtype
            )

        return self.merged(list(map(describe, self.parts, self.split(tree))), tree)


def _flat(point: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(point)])


def _inverse_retraction(manifold: Manifold, start: PyTree, end: PyTree) -> Vector:
    """By Gauss-Newton, with the derivatives of the exact root."""
    goal, size = _flat(end), manifold.dimension

    def miss(tangent: Vector, start: PyTree, goal: Vector) -> Vector:
        return _flat(manifold.retract(start, tangent)).astype(goal.dtype) - goal

    frozen = partial(miss, start=jax.lax.stop_gradient(start), goal=jax.lax.stop_gradient(goal))

    def improve(_: int, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        slopes = jax.jacfwd(frozen)(carry[0])
        inverse = jnp.linalg.solve(matmul(slopes.T, slopes), slopes.T)
        return carry[0] - matmul(inverse, frozen(carry[0])), inverse

    # Where an angle wraps, the short way round is found only from a guess that has crossed the cut.
    units = jnp.eye(size, dtype=goal.dtype)
    guesses = jnp.concatenate([0 * units[:1], units, -units])
    guess = guesses[
        jnp.argmin(jnp.nan_to_num(jax.vmap(lambda v: norm(frozen(v)))(guesses), nan=jnp.inf))
    ]
    blank = jnp.zeros((size, goal.size), goal.dtype)
    found, inverse = jax.lax.fori_loop(0, _INVERSE_STEPS, improve, (guess, blank))
    return jax.lax.custom_root(
        lambda tangent: matmul(inverse, miss(tangent, start, goal)),
        found,
        lambda _, found: found,
        lambda linear, rhs: jnp.linalg.solve(jax.jacfwd(linear)(rhs), rhs),
    )
