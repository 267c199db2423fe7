"""What a solve returns."""

import dataclasses
import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._util.arrays import is_traced


class Status(enum.IntEnum):
    """Why a solve stopped. Positive values are successes, and `message` explains each in words.

    The successes are `FTOL`, `XTOL`, `GTOL`, `PRECISION_FLOOR` and `STOP_WHEN`. The failures are
    `MAX_STEPS`, `STALLED`, `NONFINITE_START`, `NONFINITE_RESIDUAL`, `NONFINITE_JACOBIAN`,
    `INVALID_BOUNDS`, `START_OUTSIDE_BOUNDS` and `INFEASIBLE`. No solve ends as `RUNNING`.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> jaxlm.Status(int(jaxlm.least_squares(jnp.log, -1.0).status)).name
        'NONFINITE_RESIDUAL'

    **Hard cases** end as follows.

    - On a plateau, at a saddle or with a singular Jacobian, a dense fit first sweeps steps of all
      lengths. That takes a few dozen evaluations, or some hundreds on a plateau, which count in
      `steps` only if they are taken. A residual that holds a `while_loop` gets a coarse sweep.
      Any fit then restarts from nearby. Without a dense matrix, it does so only if an unknown has
      no effect, has never moved, or has stayed equal to its neighbour.
    - An exact fit ends once the step is as small as the rounding of the residual.
    - The default method extrapolates to a root at which the Jacobian is singular. Every method
      tries a root at zero directly.
    - A kink, as `abs` or `jnp.interp` makes, is a success if the cost rises on all sides. Otherwise
      the solve follows it slowly, and may fail where many kinks meet.
    - A jump gives `STALLED`, and so does a wrong custom derivative unless the gradient that it
      gives vanishes. But a jump below 0.1% of the residual
      counts as noise. With a `while_loop`, so does a derivative that is within 10%.
    - The edge of a region where the residual is NaN gives `STALLED`, since the cost may go on
      falling along it.
    - With over 64 unknowns and no dense matrix, the test of a minimum takes up to 2,000 iterations
      of CG. If those do not converge and no step helps, the status is `STALLED`.

    **Singular formulas** are repaired where the model itself is regular. This reaches inside `jit`,
    `scan`, `while_loop` and `cond`, but not inside a custom derivative rule.

    - A zero under a fitted exponent, an `exp` that overflows in a denominator, and a NaN in the
      unused branch of a `where` are treated as the constants that they are.
    - A divisor or a power's base whose square leaves the dtype's range is rescaled. In float64,
      that is done only after an exponential or a power. A tiny base of a non-integer power is left
      as it is.
    - A start of w = 0 in `w / norm(w)`, made finite with `nan_to_num` or `where`, is moved by √ε.
      The start of a residual that holds a `while_loop` is not examined.
    """

    RUNNING = 0
    FTOL = 1
    XTOL = 2
    GTOL = 3
    PRECISION_FLOOR = 4
    STOP_WHEN = 5
    MAX_STEPS = -1
    STALLED = -2
    NONFINITE_START = -3
    NONFINITE_RESIDUAL = -4
    NONFINITE_JACOBIAN = -5
    INVALID_BOUNDS = -6
    START_OUTSIDE_BOUNDS = -7
    INFEASIBLE = -8

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The solve has not finished.",
    Status.FTOL: "Converged: the cost can fall by no more than `ftol` of itself.",
    Status.XTOL: "Converged: no unknown would move by more than `xtol` of itself.",
    Status.GTOL: "Converged: the residual is orthogonal to the Jacobian, to within `gtol`.",
    Status.PRECISION_FLOOR: (
        "Converged to the floor of the precision: rounding, or the residual's own noise, hides any "
        "further gain. For more digits use float64, or tighten any solver inside the residual."
    ),
    Status.STOP_WHEN: "Stopped because `stop_when` returned true.",
    Status.MAX_STEPS: (
        "Reached `max_steps` before converging. Raise it, or start closer to the solution."
    ),
    Status.STALLED: (
        "Stalled: no step lowers the cost, yet the gradient is not zero. Check that the residual "
        "is smooth, that its derivative is right and that its square and its derivative's fit "
        "the dtype. If it is NaN outside some region, give that region as `bounds`. In float32, "
        "try float64. With `constraints`, look for some that are nearly dependent or have a kink."
    ),
    Status.NONFINITE_START: "The start `x0` is not finite: it holds a NaN or an infinity.",
    Status.NONFINITE_RESIDUAL: (
        "The residual at `x0` is not finite (NaN or infinite), or its square overflows. "
        "Check the data, and that the model, any constraint and any `CustomLoss` are defined at "
        "the start. In `poisson_residual`, look for negative counts or expectations. In "
        "`FourDVar`, the start is the background: look for a NaN in it, or for a forecast or an "
        "ensemble member that has blown up. In a `Term`, look for a traced index out of range."
    ),
    Status.NONFINITE_JACOBIAN: (
        "The Jacobian at `x0` is not finite (NaN or infinite), or its square overflows. Look for "
        "a root or a logarithm of zero, as when an unknown starts at zero or exactly on a data "
        "point, and move the start a little. On a manifold, check that `retract` has a slope at "
        "zero."
    ),
    Status.INVALID_BOUNDS: (
        "In `bounds` or a `Constraint`, a lower limit is above its upper limit, or one is NaN."
    ),
    Status.START_OUTSIDE_BOUNDS: "The start `x0` lies outside `bounds`. Move it with `jnp.clip`.",
    Status.INFEASIBLE: (
        "Infeasible: no point near `x` satisfies all the `constraints`, `bounds` and `fixed`. "
        "Check that they agree. If a constraint is not linear, try another start."
    ),
}


def has_valid_input(status: Array) -> Array:
    """Whether the input was valid, so that the solve has a finite, feasible point to seek."""
    return status > Status.NONFINITE_START.value


class History(eqx.Module):
    """The record of a solve with `history=True`. Each array has `max_steps` rows.

    Row j describes step j and the point that it left. Unused rows hold NaN, False or 0.

    Attributes:
        cost: The cost at that point.
        grad_norm: The norm of the gradient there.
        damping: The γ of the step.
        gain_ratio: The actual decrease over the predicted one.
        accepted: Whether the step was taken.
        inner_steps: The iterations that the linear solver took.

    Examples:
        >>> import jaxlm
        >>> sol = jaxlm.least_squares(lambda x: x**2 - 4, 1.0, history=True)
        >>> float(sol.history.cost[0])
        4.5
    """

    cost: Float[Array, " max_steps"]
    grad_norm: Float[Array, " max_steps"]
    damping: Float[Array, " max_steps"]
    gain_ratio: Float[Array, " max_steps"]
    accepted: Bool[Array, " max_steps"]
    inner_steps: Int[Array, " max_steps"]


class Solution(eqx.Module):
    """The result of a solve: a pytree of arrays, with a leading axis if it is a batch.

    Attributes:
        x: The best point found, with the structure of `x0`.
        cost: Half the sum of squared residuals at `x`, after any robust loss.
        residual: What `fn` returns at `x`.
        grad_norm: The norm of the cost's gradient, less what bounds and constraints hold back.
        steps: The number of steps tried, accepted or not. The trials of a line search or of a final
            sweep are left out.
        status: A `Status`, as an integer.
        success: Whether `x` is stationary, or `stop_when` fired.
        aux: The second result of `fn` if `has_aux`, else None.
        history: A `History` if one was asked for, else None.
        multipliers: None without `constraints`. Otherwise a list with an array for each, shaped
            like its value: the least cost's derivative in the limit that holds, and else zero.

    Examples:
        >>> import jaxlm
        >>> sol = jaxlm.least_squares(lambda x: x**2 - 4, 1.0)
        >>> bool(sol.success), round(float(sol.x), 3)
        (True, 2.0)
    """

    x: Any
    cost: Array
    residual: Any
    grad_norm: Array
    steps: Array
    status: Array
    success: Array
    aux: Any
    history: History | None
    multipliers: list[Array] | None = None

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try; for a batch, a line for each status."""
        if is_traced(self.status):
            raise TypeError("`message` is not available under jit or vmap; use `status` there.")
        if np.ndim(self.status) == 0:
            return Status(int(self.status)).message
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        statuses = [Status(code) for code in codes.tolist()]
        return "\n".join(
            f"{number} {status.name}. {status.message}"
            for status, number in zip(statuses, counts, strict=True)
        )

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or is_traced((self.status, self.cost, self.x)):
            return eqx.tree_pformat(self)
        if np.ndim(self.status):
            solved = f"{np.count_nonzero(self.success)} of {np.size(self.success)} succeeded"
            return f"Solution: {solved}\n  " + self.message.replace("\n", "\n  ")
        with np.printoptions(precision=6, threshold=12):
            x = eqx.tree_pformat(self.x, short_arrays=False).replace("\n", "\n  ")
        return (
            f"Solution: {Status(int(self.status)).name} after {self.steps} steps\n"
            f"  {self.message}\n"
            f"  cost = {float(self.cost):.6g}, grad_norm = {float(self.grad_norm):.3g}\n"
            f"  x = {x}"
        )


def _allow_export(kind: type) -> None:
    """`jax.export` serialises a function that returns this class only if the class has a name."""
    blank = kind(*[None] * len(dataclasses.fields(kind)))
    # There is no static field, so every instance has the same auxiliary data.
    _, auxiliary = jax.tree.structure(blank).node_data()  # type: ignore[attr-defined]
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jaxlm.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: auxiliary,
    )


_allow_export(History)
_allow_export(Solution)
