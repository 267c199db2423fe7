"""Levenberg-Marquardt as an Optax optimiser, for small networks and physics-informed losses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ._methods.damping import Nielsen, StepReport
from ._problem.losses import cost_of
from ._problem.matrices import solve_positive
from ._problem.problem import real_pieces
from ._transforms.autodiff import jacobian
from ._util.arrays import Count, Flag, Scalar, Vector, count, divide, epsilon, inner, matmul, norm
from ._util.checks import check_count, check_range

__all__ = ["LMState", "levenberg_marquardt"]


class LMState(NamedTuple):
    """The optimiser's state, which also reports on the last update."""

    damping: Scalar  # relative to the mean squared column norm of the Jacobian
    cost: Scalar  # ½‖residual‖² on the last batch, before the update
    accepted: Flag  # False if no step lowered that cost, so that the update was zero


class _Attempt(NamedTuple):
    rule: Any
    step: Vector
    accepted: Flag
    number: Count


def levenberg_marquardt(
    damping: float = 1.0, *, min_damping: float = 0.0, max_attempts: int = 8
) -> optax.GradientTransformationExtraArgs:
    """Take one LM step on each batch: `update(grads, state, params, residual_fn=...)`.

    `residual_fn(params)` returns the batch's residuals as any pytree. `grads` is not used and may
    be None. With n weights and m residuals, an update stores the m × n Jacobian and factorises
    the smaller of JᵀJ and JJᵀ.

    Args:
        damping: The first damping, relative to the mean squared column norm of the Jacobian.
        min_damping: Its floor. On noisy mini-batches, a floor stops each step fitting the noise.
        max_attempts: How often an update may raise the damping to find a step that helps.
    """
    check_range("damping", damping)
    check_range("min_damping", min_damping, ends="[)")
    check_count("max_attempts", max_attempts)
    rule = Nielsen()

    def init(params: optax.Params) -> LMState:
        dtype = ravel_pytree(params)[0].dtype
        return LMState(
            damping=jnp.asarray(damping, dtype),
            cost=jnp.asarray(jnp.nan, dtype),
            accepted=jnp.asarray(True),
        )

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        residual_fn: Callable[[Any], Any] | None = None,
        **unused: Any,
    ) -> tuple[Any, LMState]:
        if params is None or residual_fn is None:
            raise ValueError("Call `update(grads, state, params, residual_fn=...)` with all four.")
        x, unravel = ravel_pytree(params)

        def residual(x: Vector) -> Array:
            return ravel_pytree(real_pieces(residual_fn(unravel(x))))[0].astype(x.dtype)

        wide = jax.eval_shape(residual, x).size < x.size
        values, columns = jacobian(residual, x, forward=not wide)
        cost, gradient = cost_of(values, None), matmul(columns, values)
        gram = matmul(columns.T, columns) if wide else matmul(columns, columns.T)
        unit, one = jnp.trace(gram) / x.size, jnp.ones_like(cost)
        floor = max(min_damping, epsilon(x))

        def attempt(last: _Attempt) -> _Attempt:
            # Costs of different batches are not comparable, so the rule sees a constant one.
            relative = jnp.maximum(rule.value(last.rule, one, one), floor)
            matrix = gram + relative * unit * jnp.eye(len(gram), dtype=x.dtype)
            solved = solve_positive(matrix, -(values if wide else gradient)[:, None])[:, 0]
            # (JᵀJ + γI)⁻¹Jᵀ = Jᵀ(JJᵀ + γI)⁻¹
            step = matmul(columns, solved) if wide else solved
            ratio = divide(cost - cost_of(residual(x + step), None), -inner(gradient, step) / 2)
            accepted = ratio >= rule.eta
            report = StepReport(
                cost=one,
                grad_norm=norm(gradient),
                damping=relative,
                gain_ratio=jnp.nan_to_num(ratio),
                accepted=accepted,
                curvature=0 * one,
            )
            return _Attempt(
                rule=rule.update(last.rule, report),
                step=step,
                accepted=accepted,
                number=last.number + 1,
            )

        memory = Nielsen(1.0).init(one, one, state.damping)
        first = _Attempt(
            rule=memory, step=jnp.zeros_like(x), accepted=jnp.asarray(False), number=count(0)
        )
        last = lax.while_loop(lambda a: ~a.accepted & (a.number < max_attempts), attempt, first)
        # A batch that is already fitted, or holds a NaN, says nothing about the damping.
        reached = jnp.minimum(rule.value(last.rule, one, one), 1 / epsilon(x))
        kept = jnp.where(norm(gradient) > 0, reached, state.damping)
        return unravel(jnp.where(last.accepted, last.step, 0)), LMState(
            damping=kept, cost=cost, accepted=last.accepted
        )

    return optax.GradientTransformationExtraArgs(init, update)
