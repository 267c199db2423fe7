"""The user's function, as the solver sees it: real arrays from one vector of unknowns."""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._tracing.traced import INNER_SOLVE, Traced
from .._tracing.walk import primitives
from .._transforms.autodiff import Modes, jacobian, linearise
from .._transforms.memory import affordable_directions, map_over_basis
from .._util.arrays import (
    Scalar,
    Vector,
)
from .manifold import Chart, Charted, Manifolds

if TYPE_CHECKING:
    from .problem import Point, Problem

# A Jacobian with more entries than this is not held while JJᵀ is formed.
MOST_HELD_ENTRIES = 2**25


class Coordinates(NamedTuple):
    """Between the user's pytree of unknowns and the solver's vector."""

    ravel: Callable[[Any], Vector]
    unravel: Callable[[Vector], Any]  # It gives tangent coordinates for a point of a manifold.
    manifolds: Manifolds | None = None

    def points(self, x: Vector, chart: Chart) -> list[Any]:
        assert self.manifolds is not None
        return self.manifolds.retracted(chart.points, self.unravel(x - chart.origin))

    def unknowns(self, x: Vector, chart: Chart | None) -> Any:
        """The pytree that the user's functions take."""
        return self.merged(x, None if chart is None else self.points(x, chart))

    def merged(self, x: Vector, points: list[Any] | None) -> Any:
        if self.manifolds is None or points is None:
            return self.unravel(x)
        return self.manifolds.merged(points, self.unravel(x))


class Residual(eqx.Module):
    """The user's function of the solver's vector."""

    modes: Modes = eqx.field(static=True)

    @abc.abstractmethod
    def outputs(self, x: Vector) -> tuple[Any, Any]:
        """The residual and the auxiliary result, as the user sees them."""

    def split(self, residual: Any) -> list[Array]:
        """The residual as real arrays. Joining them would copy them, or gather sharded ones."""
        return real_pieces(residual)

    def pieces(self, x: Vector) -> list[Array]:
        return [piece.astype(x.dtype) for piece in self.split(self.outputs(x)[0])]

    def jacobian(self, x: Vector, forward: bool) -> tuple[list[Array], list[Array]]:
        """The pieces, and their derivatives stacked along a new first axis."""
        return jacobian(self.pieces, x, forward)

    def linearised(self, x: Vector) -> tuple[list[Array], Any, Any]:
        """The pieces, v -> Jv and u -> Jᵀu."""
        return linearise(self.pieces, x, self.modes)

    def only_near(self, x: Vector) -> "Residual":
        """The same residual, for a caller who will linearise it at this point alone."""
        return self

    def row_products(self, x: Vector, weights: Vector) -> Float[Array, "m m"]:
        """J diag(weights)² Jᵀ."""
        pieces, push, pull = self.linearised(x)
        flat, unravel = ravel_pytree(pieces)
        width = affordable_directions(self.pieces, x, flat.size, MOST_HELD_ENTRIES)
        return map_over_basis(
            lambda u: joined(push(weights * (weights * pull(unravel(u))))), flat, width
        )

    def rounding_at(self, problem: "Problem", point: "Point") -> Scalar:
        """`Point.rounding`, for a residual that knows better than the point's own estimate."""
        return point.rounding

    def equalise_scales(self, column_norms: Vector) -> Vector:
        """Scales for the unknowns, using whatever is known about which of them share units."""
        return column_norms

    @property
    def traced_functions(self) -> list[Traced]:
        parts = jax.tree.leaves(self, is_leaf=lambda part: isinstance(part, Traced))
        return [part for part in parts if isinstance(part, Traced)]

    @property
    def iterates(self) -> bool:
        """Whether it holds a loop of unknown length, such as an adaptive solver's."""
        return any({"while", INNER_SOLVE} & primitives(f.jaxpr) for f in self.traced_functions)

    @property
    @abc.abstractmethod
    def sizes(self) -> list[int]:
        """The number of entries in each piece."""


def real_pieces(residual: Any) -> list[Any]:
    leaves = jax.tree.leaves(residual)
    return [p for r in leaves for p in ((r.real, r.imag) if jnp.iscomplexobj(r) else (r,))]


def unless_underflow(cost: Scalar, pieces: list[Array]) -> Scalar:
    """The cost, but never zero unless the residual is."""
    is_nonzero = functools.reduce(jnp.logical_or, [jnp.any(piece != 0) for piece in pieces])
    return jnp.where(is_nonzero & (cost == 0), jnp.finfo(cost.dtype).tiny, cost)


def joined(residual: Any) -> Array:
    """All the real entries of a residual, as one vector."""
    return jnp.concatenate([jnp.ravel(piece) for piece in real_pieces(residual)])


class FunctionResidual(Residual):
    function: Charted  # x -> (residual, aux)

    def outputs(self, x: Vector) -> tuple[Any, Any]:
        return self.function(x)

    @property
    def sizes(self) -> list[int]:
        return [piece.size for piece in jax.eval_shape(real_pieces, self.function.traced.shapes[0])]
