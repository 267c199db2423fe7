"""Levenberg-Marquardt as an Optax optimiser, for networks and physics-informed losses."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from ._methods.lm import LM
from ._solve.one_step import Limits, one_step
from ._solve.options import checked_options
from ._solve.prepare import prepare
from ._solve.sparse import Residuals
from ._solve.start import checked_start
from ._sparse.terms import SparseProblem
from ._tracing.cache import compiled
from ._util.arrays import Flag, Scalar
from ._util.checks import check_count, check_range

__all__ = ["LMState", "levenberg_marquardt"]

_MASKED = (
    "`optax.masked` and `optax.partition` hide the frozen parameters from this optimiser, so "
    "`residual_fn` receives a MaskedNode in their place. Give the optimiser only the parameters to "
    "train, and close over the others: `residual_fn=lambda trained: residual(trained | frozen)`."
)


class LMState(NamedTuple):
    """The optimiser's state, which also reports on the last update.

    Attributes:
        damping: γ for the next update, over the mean squared column norm of the Jacobian.
        cost: ½‖residual‖² on the last batch, before the update. It is infinite before the first.
        accepted: False if no step lowered that cost, so that the update was zero.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> float(jaxlm.training.levenberg_marquardt(damping=0.5).init(jnp.ones(2)).damping)
        0.5
    """

    damping: Scalar
    cost: Scalar
    accepted: Flag


def levenberg_marquardt(
    damping: float = 1.0,
    *,
    min_damping: float = 0.0,
    max_attempts: int = 8,
    geodesic: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Take one LM step on each batch: `update(grads, state, params, residual_fn=...)`.

    `residual_fn` is a `PerExample`, a list of them, or a function that maps `params` to the
    batch's residuals, which is far slower. `grads` is not used and may be None. An update
    factorises the smaller of JᵀJ and JJᵀ.

    Args:
        damping: The first damping, relative to the mean squared column norm of the Jacobian.
        min_damping: Its floor. On noisy mini-batches, a floor stops each step fitting the noise.
        max_attempts: How often an update may raise the damping to find a step that helps.
        geodesic: Whether to bend each step along the residual's curvature, which reuses the
            factorisation. On a fixed batch it reaches a lower cost in as many steps.

    Examples:
        >>> import jax.numpy as jnp, jaxlm, optax
        >>> optimiser, params = jaxlm.training.levenberg_marquardt(), jnp.zeros(2)
        >>> state = optimiser.init(params)
        >>> updates, state = optimiser.update(None, state, params, residual_fn=lambda p: p - 1)
        >>> [round(value, 3) for value in optax.apply_updates(params, updates).tolist()]
        [0.5, 0.5]

    **Schedules** go through `optax.inject_hyperparams(levenberg_marquardt)(min_damping=schedule)`.
    The argument `damping` sets only the first value.

    **Frozen parameters** are best closed over. Under `optax.masked` or `optax.partition`,
    `residual_fn` receives only this optimiser's part. `update` then needs zeros like `params` in
    place of None. Close over integers too, since Optax would round their updates away.

    **Derivatives.** With a `custom_vjp`, the geodesic correction is a finite difference. With a
    `while_loop`, the Jacobian takes forward mode, so keep the weights few.

    **Cost.** With n weights and m ≥ n residuals, an update takes time mn² and a few times the
    memory of J. With m < n, it takes time m²n, and memory for J and a few times m². Beyond 2²⁵
    entries, J is then held only two panels of that size at a time.
    """
    if callable(damping) or callable(min_damping):
        raise TypeError("For a schedule, use `optax.inject_hyperparams(levenberg_marquardt)`.")
    check_range("damping", damping)
    check_range("min_damping", min_damping, ends="[)")
    if not eqx.is_array(max_attempts):  # `optax.inject_hyperparams` makes it one.
        check_count("max_attempts", max_attempts)
    method = LM(damping=1.0, scale=False, geodesic=geodesic)
    options = checked_options(method=method)
    limits = Limits(least_damping=min_damping, most_attempts=max_attempts)

    def init(params: optax.Params) -> LMState:
        _warn_of_integers(params)
        dtype = jnp.result_type(float, *jax.tree.leaves(checked_start(params).unknowns))
        return LMState(
            damping=jnp.asarray(damping, dtype),
            cost=jnp.asarray(jnp.inf, dtype),
            accepted=jnp.asarray(True),
        )

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        residual_fn: Residuals | None = None,
        **unused: Any,
    ) -> tuple[Any, LMState]:
        if params is None or residual_fn is None or isinstance(params, LMState):
            raise ValueError("Call `update(grads, state, params, residual_fn=...)` with all four.")
        if isinstance(residual_fn, SparseProblem):
            raise TypeError("The optimiser takes no SparseProblem. Use `jaxlm.least_squares`.")
        start = checked_start(params)
        try:
            prepared = prepare(residual_fn, start, (), options)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            if any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
                raise ValueError(_MASKED) from error
            raise
        step = compiled(one_step, prepared, jnp.asarray(state.damping), limits)
        changes = jax.tree.map(
            lambda change, like: change.astype(jnp.result_type(float, like)),
            step.change,
            start.unknowns,
        )
        return changes, LMState(damping=step.damping, cost=step.cost, accepted=step.accepted)

    return optax.GradientTransformationExtraArgs(init, update)


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _warn_of_integers(params: optax.Params) -> None:
    """A module's own integers are its counters and sizes, and are not meant to be trained."""
    unknowns = jax.tree.leaves_with_path(checked_start(params).unknowns)
    given = dict(jax.tree.leaves_with_path(params))
    paths = [p for p, _ in unknowns if jnp.issubdtype(jnp.result_type(given[p]), jnp.integer)]
    if paths:
        names = ", ".join(f"`params{jax.tree_util.keystr(path)}`" for path in paths)
        message = (
            f"Integer parameters cannot be trained, since `optax.apply_updates` rounds their "
            f"updates away: {names}. Make them floats, or close over them."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
