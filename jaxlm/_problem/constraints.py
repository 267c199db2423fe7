"""Equalities and inequalities on the unknowns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._transforms.autodiff import unit_vectors
from .._util.arrays import Flag, Vector, generic_vector, is_traced, sqrt
from .._util.checks import check_type
from .tolerances import tolerances

Rows = Float[Array, " k"]  # a number for each scalar constraint
RowMask = Bool[Array, " k"]
# Beyond these limits on their Jacobian, the sizes of the constraints' gradients come from probes.
_MOST_COLUMNS, _MOST_ENTRIES, _PROBES = 512, 2**24, 4


class Constraint(eqx.Module):
    """Require `lower <= fn(x, *args) <= upper`, elementwise. Equal limits make an equality.

    Args:
        fn: A JAX function with the arguments of the residual, which returns a real array. It may
            close over traced values.
        lower: A number, or an array that broadcasts to the value of `fn`. It may be traced.
            None is no limit.
        upper: Likewise.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> whole = jaxlm.Constraint(lambda x, *args: x.sum(), lower=1, upper=1)
        >>> residual = lambda x: x - jnp.array([1, 1.5])
        >>> sol = jaxlm.least_squares(residual, jnp.zeros(2), constraints=whole)
        >>> [round(value, 3) for value in sol.x.tolist()]
        [0.25, 0.75]

    **Accuracy.** At a success the constraints hold to a few roundings. If no step can bring one
    that close, an error of ε^(3/4) of its terms is accepted: 2e-12 in float64, and 6e-6 in float32.
    Linear constraints that are parallel to within 1e-6, or 1e-3 in float32, can be called
    `INFEASIBLE`. A minimum that has no multipliers, as at a cusp, ends as `STALLED`.

    **Multipliers** are positive at a lower limit, negative at an upper one, and zero if neither is
    reached. Expect five digits in float64, but only one or two in float32. Redundant constraints
    share their multiplier. Moving only one of their limits has no true derivative, and gives a
    compromise.

    **Other results.** `cost` and `residual` are those of your residual alone, but `history` shows
    the penalised cost. `stop_when` counts only at a feasible point.

    **Error bars.** Along the active constraints, the covariance is s² times the inverse of JᵀJ − Σ
    λᵢ∇²cᵢ. Each independent one adds a degree of freedom. A matrix-free fit counts redundant ones
    too. Samples and ensemble members lie in the tangent plane, and may cross a limit that is not
    active. They scatter as refits to fresh noise would, which differs from that covariance if a
    strongly curved constraint pulls hard against the data.
    """

    fn: Callable[..., Any]
    lower: Any
    upper: Any

    def __init__(
        self, fn: Callable[..., Any], lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> None:
        check_type("fn", fn, Callable, "a function with the arguments of the residual")
        self.fn = fn
        self.lower, self.upper = _limit(lower, -np.inf), _limit(upper, np.inf)
        if not is_traced((lower, upper)) and not np.all(_is_interval(self.lower, self.upper)):
            raise ValueError(f"No number lies between the limits {lower} and {upper}.")


def _limit(value: Any, missing: float) -> Any:
    """An array, so that a new limit needs no new compilation."""
    if is_traced(value):
        return jnp.asarray(value)
    return np.asarray(missing if value is None else value, float)


def _is_interval(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


class Constraints(eqx.Module):
    """All of a problem's constraints, as lower ≤ c(x) ≤ upper for one vector c."""

    function: Callable[[Vector], Rows]  # a pytree
    lower: Rows
    upper: Rows
    are_linear: bool = eqx.field(static=True)  # False if that cannot be told

    @property
    def has_valid_limits(self) -> Flag:
        return jnp.all(_is_interval(self.lower, self.upper))

    @property
    def is_equality(self) -> RowMask:
        return self.lower == self.upper

    def excess(self, values: Rows, shifts: Rows | float = 0) -> Rows:
        """How far the shifted values lie beyond their limits. It is negative below the lower."""
        below, above = (values - self.lower) + shifts, (values - self.upper) + shifts
        return jnp.where((below < 0) | self.is_equality, below, jnp.where(above <= 0, 0, above))

    def slopes(self, x: Vector, sizes: Vector) -> Rows:
        """About how far each value moves if the unknowns move by these sizes, with random signs."""
        if x.size <= _MOST_COLUMNS and x.size * self.lower.size <= _MOST_ENTRIES:
            directions = unit_vectors(x)
        else:
            directions = (
                jax.vmap(lambda k: generic_vector(x, k))(jnp.arange(_PROBES)) / _PROBES**0.5
            )
        changes = jax.vmap(lambda v: jax.jvp(self.function, (x,), (sizes * v,))[1])(directions)
        return sqrt(jnp.sum(changes**2, axis=0))

    def magnitudes(self, x: Vector, sizes: Vector) -> Rows:
        """The size of the terms in each value, and so of its rounding in units of ε."""
        values = self.function(x)
        return jnp.abs(values) + jnp.abs(self.excess(values)) + self.slopes(x, sizes)

    def nearly_hold(self, x: Vector, eps: float) -> Flag:
        excess = jnp.abs(self.excess(self.function(x)))
        return jnp.all(excess <= tolerances(eps).active * self.magnitudes(x, x))

    def at_limits(self, x: Vector, rounding: Vector, eps: float) -> RowMask:
        """Which are active, for a caller with no multipliers. `rounding` is that of x."""
        values = self.function(x)
        slack = jnp.minimum(values - self.lower, self.upper - values)
        return slack <= tolerances(eps).active * self.magnitudes(x, x) + 16 * self.slopes(
            x, rounding
        )

    def gaps(self, x: Vector, multipliers: Rows) -> Rows:
        """The values less the limits that hold them. A positive multiplier means the lower."""
        is_lower = (multipliers > 0) | self.is_equality & (multipliers == 0)
        gaps = self.function(x) - jnp.where(is_lower, self.lower, self.upper)
        return jnp.where(self.active(multipliers), gaps, 0)

    def active(self, multipliers: Rows) -> RowMask:
        return (multipliers != 0) | self.is_equality

    def force(self, x: Vector, multipliers: Rows) -> Vector:
        """Aᵀλ, where A is the Jacobian of c. At a solution it equals the cost's gradient."""
        return jax.vjp(self.function, x)[1](multipliers)[0]
