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
    """Why a solve stopped. Positive values are successes."""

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
        "the start. In `poisson_residual`, look "
        "for negative counts or expectations. In `FourDVar`, look for an ensemble member that has "
        "blown up."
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
    """Row j describes step j and the point that it left. Unused rows hold NaN, False or 0."""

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of releases before constraints have no `multipliers`.
        vars(self).update({"multipliers": None} | state)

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
