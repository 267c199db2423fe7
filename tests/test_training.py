"""The optimiser, as users of Optax call it."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxlm
from benchmarks.problems import pinn
from jaxlm.training import levenberg_marquardt

from .common import assert_allclose, compilations


@pytest.mark.parametrize("shape", [(12, 4), (4, 12)], ids=["tall", "wide"])
def test_the_optimiser_takes_the_damped_step(shape):
    A, optimiser = (
        np.random.default_rng(0).normal(size=shape),
        jaxlm.training.levenberg_marquardt(0.1),
    )
    params = {"w": jnp.zeros(shape[1])}
    updates, state = optimiser.update(
        None, optimiser.init(params), params, residual_fn=lambda p: A @ p["w"] - 1
    )
    damped = A.T @ A + 0.1 * np.sum(A**2) / shape[1] * np.eye(shape[1])
    assert_allclose(updates["w"], np.linalg.solve(damped, A.sum(axis=0)))
    assert state.accepted and state.damping < 0.1


@pytest.mark.optimised
def test_the_optimiser_trains_a_network_on_mini_batches_and_skips_a_nan():
    params, static = eqx.partition(
        eqx.nn.MLP(1, 1, 12, 2, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )
    optimiser = optax.chain(jaxlm.training.levenberg_marquardt(), optax.identity())

    def residual(params, x):
        return jax.vmap(eqx.combine(params, static))(x) - jnp.sin(3 * x)

    def step(carry, x):
        updates, state = optimiser.update(
            None, carry[1], carry[0], residual_fn=lambda p: residual(p, x)
        )
        return (optax.apply_updates(carry[0], updates), state), None

    batches = np.random.default_rng(0).uniform(-1, 1, (100, 32, 1))
    batches[5, 0] = np.nan
    params = jax.lax.scan(step, (params, optimiser.init(params)), batches)[0][0]
    assert jnp.mean(residual(params, jnp.linspace(-1, 1, 99)[:, None]) ** 2) < 1e-7


A = np.random.default_rng(1).normal(size=(5, 9))
W = np.full(9, 0.1)


def residual(w):
    return jnp.exp(A @ w) - 2


def update(optimiser, fn=residual, params=W):
    return optimiser.update(None, optimiser.init(params), params, residual_fn=fn)


@jax.custom_vjp
def exp_in_reverse(z):
    return jnp.exp(z)


exp_in_reverse.defvjp(lambda z: (jnp.exp(z), z), lambda z, u: (u * jnp.exp(z),))


def exp_by_loop(z):
    def square(state):
        return state[0] + 1, state[1] ** 2

    return jax.lax.while_loop(lambda state: state[0] < 2, square, (0, jnp.exp(z / 4)))[1]


@pytest.mark.parametrize(
    ("fn", "rtol"),
    [
        (jaxlm.PerExample(lambda w, a: jnp.exp(a @ w) - 2, (A,)), 1e-10),
        (lambda w: exp_by_loop(A @ w) - 2, 1e-10),
        (lambda w: exp_in_reverse(A @ w) - 2, 2e-3),
    ],
    ids=["examples", "while_loop", "custom_vjp"],
)
def test_the_geodesic_step_equals_its_formula(fn, rtol):
    heights = np.exp(A @ W)
    J = heights[:, None] * A
    damped = J.T @ J + 3 * np.sum(J**2) / 9 * np.eye(9)
    velocity = np.linalg.solve(damped, J.T @ (2 - heights))
    acceleration = -np.linalg.solve(damped, J.T @ (heights * (A @ velocity) ** 2))
    with jax.debug_nans(True):
        step, state = update(levenberg_marquardt(3, geodesic=True, max_attempts=1), fn)
    assert state.accepted
    assert_allclose(step, velocity + acceleration / 2, atol=rtol * np.abs(velocity).max())


def test_a_schedule_sets_the_least_damping_and_compiles_nothing():
    floor = optax.piecewise_constant_schedule(1e3, {1: 10})
    optimiser = optax.inject_hyperparams(levenberg_marquardt)(min_damping=floor)
    first, state = update(optimiser)
    optimiser.update(None, state, W, residual_fn=residual)
    with compilations() as seen:
        second, _ = optimiser.update(None, state, W, residual_fn=residual)
    assert not seen
    assert_allclose(first, update(levenberg_marquardt(1e3))[0])
    assert_allclose(second, first / 10, rtol=0.02, atol=1e-6)


def test_frozen_parameters_work_or_the_error_shows_the_way():
    params, labels = {"w": W, "level": 2.0}, {"w": "train", "level": "frozen"}
    optimiser = optax.partition(
        {"train": levenberg_marquardt(), "frozen": optax.set_to_zero()}, labels
    )

    def run(fn):
        return optimiser.update(params, optimiser.init(params), params, residual_fn=fn)[0]

    with pytest.raises(ValueError, match="close over the others"):
        run(lambda p: jnp.exp(A @ p["w"]) - p["level"])
    updates = run(lambda p: jnp.exp(A @ p["w"]) - params["level"])
    assert updates["level"] == 0
    assert_allclose(updates["w"], update(levenberg_marquardt())[0])


def test_float32_weights_stay_float32_on_float64_data():
    step, state = update(levenberg_marquardt(), params=W.astype(np.float32))
    assert step.dtype == state.damping.dtype == state.cost.dtype == np.float32 and state.accepted


def test_a_plain_function_needs_only_a_few_times_its_jacobian():
    params, parts = pinn.weights(0, (50, 50, 50)), pinn.POISSON.residuals(0, 2000)
    step = jax.jit(lambda p: update(levenberg_marquardt(), lambda p: [f(p) for f in parts], p))
    memory = step.lower(params).compile().memory_analysis().temp_size_in_bytes
    assert memory < 4 * 8 * 2000 * ravel_pytree(params)[0].size


def test_a_fitted_batch_leaves_the_optimiser_ready_for_the_next():
    optimiser, targets = (
        levenberg_marquardt(),
        np.cos(np.arange(9)) + np.arange(110)[:, None] // 100,
    )

    def step(carry, y):
        change, state = optimiser.update(None, carry[1], carry[0], residual_fn=lambda w: w @ A - y)
        return (carry[0] + change, state), None

    found = jax.lax.scan(step, (np.zeros(5), optimiser.init(np.zeros(5))), targets)[0][0]
    assert_allclose(found, np.linalg.lstsq(A.T, targets[-1])[0], rtol=1e-6)


@pytest.mark.parametrize("integer", [3, np.array([3])], ids=["number", "array"])
def test_an_integer_parameter_is_named(integer, dtype):
    optimiser = jaxlm.training.levenberg_marquardt()
    with pytest.warns(RuntimeWarning, match=r"Integer.*: `params\['offset'\]`\. "):
        optimiser.init({"rate": 1.0, "offset": integer})
    with warnings.catch_warnings(action="error"):
        optimiser.init(eqx.nn.Linear(2, 2, key=jax.random.key(0)))
