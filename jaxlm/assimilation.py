"""Variational data assimilation as a differentiable layer."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ._fitting.whitening import SquareRoot, square_root
from ._methods.lm import LM
from ._solution import Solution
from ._solve.single import least_squares, with_defaults
from ._util.arrays import matmul
from ._util.checks import check_count, check_type
from ._util.data import as_data, as_floats, checked_numbers

__all__ = ["Analysis", "FourDVar"]


class Analysis(eqx.Module):
    """The result of one window.

    Attributes:
        initial_state: The analysed state at the start.
        trajectory: The state after 0, 1, 2, ... model steps. The last is the next background.
        solution: The solve, in the control variables. Check its `success`.
    """

    initial_state: Array
    trajectory: Float[Array, "steps_plus_one ..."]
    solution: Solution


class FourDVar(eqx.Module):
    """4D-Var: the trajectory that best fits a background state and a window of observations.

    It minimises ½‖v‖² + ½Σ‖wⱼ‖² + ½Σ‖R^(−1/2)(observe(x) − yₖ)‖², where x₀ = background + B^(1/2)v
    and xⱼ₊₁ = model(xⱼ) + Q^(1/2)wⱼ. In these control variables the Gauss-Newton matrix has no
    eigenvalue below one, which keeps CG quick.

    A covariance is a variance, a vector of variances, a matrix, or a linear function that applies
    a square root S, with C = SSᵀ.

    Args:
        model: Advances the state, an array, by one step. It may be a module with parameters.
        observe: Maps a state to one time's observations. Likewise.
        background_cov: B.
        observation_cov: R, for the observations of one time.
        model_cov: Q, the error that each model step adds. None makes the model exact.
        steps_between: Model steps from one observation time to the next.
        checkpoint: Whether to store only the states, and recompute the inside of each step.
        **solver_options: As for `least_squares`.
    """

    model: Callable[[Array], Array]
    observe: Callable[[Array], Array]
    background_cov: Any
    observation_cov: Any
    model_cov: Any
    steps_between: int = eqx.field(static=True)
    checkpoint: bool = eqx.field(static=True)
    solver_options: dict[str, Any]

    def __init__(
        self,
        model: Callable[[Array], Array],
        observe: Callable[[Array], Array],
        background_cov: Any,
        observation_cov: Any,
        model_cov: Any = None,
        steps_between: int = 1,
        *,
        checkpoint: bool = False,
        **solver_options: Any,
    ) -> None:
        check_type("model", model, Callable, "a function of the state")
        check_type("observe", observe, Callable, "a function of the state")
        check_count("steps_between", steps_between)
        for name in solver_options.keys() & {"bounds", "fixed", "has_aux", "loss"}:
            raise ValueError(f"FourDVar takes no `{name}`: it would act on the control variables.")
        with_defaults("FourDVar", solver_options)
        self.model, self.observe = model, observe
        self.background_cov = _checked("background_cov", background_cov)
        self.observation_cov = _checked("observation_cov", observation_cov)
        self.model_cov = None if model_cov is None else _checked("model_cov", model_cov)
        self.steps_between, self.checkpoint = steps_between, checkpoint
        self.solver_options = solver_options

    def __call__(self, background: ArrayLike, observations: ArrayLike) -> Analysis:
        """`observations[k]` is taken (k + 1) · steps_between steps in. NaN means missing."""
        state, data = _floats("`background`", background), _floats("`observations`", observations)
        state = state.astype(jnp.result_type(state, data))
        self._check_shapes(state, data)
        present = ~jnp.isnan(data)
        window = _Window(
            model=self.model,
            observe=self.observe,
            background=state,
            observations=jnp.where(present, data, 0),
            present=present,
            background_root=_root("background_cov", self.background_cov, state),
            observation_roots=_observation_roots(self.observation_cov, data, present),
            model_root=None
            if self.model_cov is None
            else _root("model_cov", self.model_cov, state),
            steps_between=self.steps_between,
            checkpoint=self.checkpoint,
        )
        control = {"initial": jnp.zeros_like(state)}
        if self.model_cov is not None:
            shape = (len(data), self.steps_between, *state.shape)
            control["model_error"] = jnp.zeros(shape, state.dtype)
        # The control variables already share one scale.
        options: dict[str, Any] = {"method": LM(scale=False)} | self.solver_options
        solution = least_squares(_Window.residual, control, (window,), has_aux=True, **options)
        return Analysis(initial_state=solution.aux[0], trajectory=solution.aux, solution=solution)

    def _check_shapes(self, state: Array, data: Array) -> None:
        after, seen = jax.eval_shape(lambda x: (self.model(x), self.observe(x)), state)
        if after.shape != state.shape:
            raise ValueError(f"`model` must return the state's shape {state.shape}: {after.shape}")
        if not data.ndim or not len(data) or data.shape[1:] != seen.shape:
            raise ValueError(
                f"`observations` has shape {data.shape}, but needs one row for each time, of the "
                f"shape that `observe` returns, {seen.shape}."
            )


def _floats(name: str, value: ArrayLike) -> Array:
    array = np.asarray(value) if type(value) is int else as_data(value)
    array = checked_numbers(name, array, are_real=True)
    return as_floats(jnp.array(array))


def _checked(name: str, covariance: Any) -> Any:
    """Check the values now, since they will be traced once the layer is passed to `jit`."""
    if callable(covariance):
        return covariance
    value = covariance if isinstance(covariance, int | float) else as_data(covariance)
    value = checked_numbers(f"`{name}`", value, are_real=True)
    shape = jnp.shape(value)
    square_root(name, value, shape[:1] if len(shape) == 2 and shape[0] == shape[1] else shape)
    return value


def _root(name: str, covariance: Any, like: Array) -> Callable[[Array], Array]:
    if not callable(covariance):
        return square_root(name, covariance, like.shape)
    try:
        shape = jax.eval_shape(lambda v: covariance(v), like).shape
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` cannot be applied to an array of shape {like.shape}."
        ) from error
    if shape != like.shape:
        raise ValueError(f"`{name}` must map shape {like.shape} to itself, not to {shape}.")
    return covariance


def _observation_roots(covariance: Any, data: Array, present: Array) -> SquareRoot:
    """For each time, the root of the covariance of the observations that are present."""
    if callable(covariance):
        # The residual needs the inverse of the root, which only a matrix gives.
        apply = _root("observation_cov", covariance, data[0])
        root = jax.jacfwd(apply)(jnp.zeros_like(data[0])).reshape(data[0].size, -1)
        covariance = matmul(root, root.T)
    return jax.vmap(lambda p: square_root("observation_cov", covariance, data.shape[1:], p))(
        present
    )


class _Window(eqx.Module):
    model: Callable[[Array], Array]
    observe: Callable[[Array], Array]
    background: Array
    observations: Array
    present: Array
    background_root: Callable[[Array], Array]
    observation_roots: SquareRoot
    model_root: Callable[[Array], Array] | None
    steps_between: int = eqx.field(static=True)
    checkpoint: bool = eqx.field(static=True)

    @staticmethod
    def residual(control: dict[str, Array], window: "_Window") -> tuple[Any, Array]:
        def step(x: Array, error: Array | None) -> tuple[Array, Array]:
            after = window.model(x)
            if window.model_root is not None and error is not None:
                after += window.model_root(error)
            return (after.astype(x.dtype),) * 2

        def interval(x: Array, inputs: Any) -> tuple[Array, tuple[Array, Array]]:
            errors, data, present, root = inputs
            advance = jax.checkpoint(step) if window.checkpoint else step
            x, states = lax.scan(advance, x, errors, length=window.steps_between)
            return x, (root.whiten(jnp.where(present, window.observe(x) - data, 0)), states)

        initial = window.background + window.background_root(control["initial"])
        inputs = (
            control.get("model_error"),
            window.observations,
            window.present,
            window.observation_roots,
        )
        misfits, states = lax.scan(interval, initial, inputs)[1]
        trajectory = jnp.concatenate([initial[None], states.reshape(-1, *initial.shape)])
        return control | {"observations": misfits}, trajectory
