"""Points at which the gradient is zero, or seems so, although they are no minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from jaxlm import Status

from ..common import assert_allclose

pytestmark = pytest.mark.usefixtures("compiler")


def test_a_maximum_is_left(dtype):
    sol = jaxlm.least_squares(lambda x: x**2 - 1, dtype(0))
    assert sol.success
    assert_allclose(abs(sol.x), 1, rtol=1e-6)


def test_a_saddle_at_zeros_is_left(dtype):
    t = np.linspace(0, 3, 20, dtype=dtype)
    sol = jaxlm.least_squares(lambda p: p[0] * jnp.sin(p[1] * t) - np.sin(t), np.zeros(2, dtype))
    assert sol.success
    assert_allclose(np.abs(sol.x), [1, 1], rtol=1e-5)


def test_a_saddle_is_left_although_the_jacobian_has_full_rank(dtype):
    def residual(x):
        return jnp.append(x - 1, 2 - 3 * (x[0] - x[1]) ** 2)

    sol = jaxlm.least_squares(residual, np.full(2, 5, dtype))
    # For d = x₀ − x₁, the cost is d²/4 + (2 − 3d²)²/2.
    assert sol.success
    assert_allclose((sol.x[0] - sol.x[1]) ** 2, (2 - 1 / 12) / 3, rtol=1e-3)


@pytest.mark.parametrize(
    "method", [jaxlm.LM(), jaxlm.VariableProjection()], ids=["lm", "projection"]
)
def test_equal_rates_part(dtype, method):
    t = np.linspace(0, 3, 30, dtype=dtype)
    y = 2 * np.exp(-0.7 * t) + np.exp(-4 * t)
    rates = np.random.default_rng(0).uniform(0.3, 6, (200, 1))
    starts = np.hstack([np.ones((200, 2)), rates, rates]).astype(dtype)

    def fit(start):
        return jaxlm.least_squares(
            lambda p: p[:2] @ jnp.exp(-p[2:, None] * t) - y, start, method=method
        )

    sol = jax.vmap(fit)(starts)
    is_exact = sol.cost < 1e-9
    assert np.mean(sol.success & is_exact) > 0.95
    # With amplitudes of opposite signs, equal rates are a local minimum and no saddle.
    assert np.all(is_exact | ~sol.success | (sol.x[:, 0] * sol.x[:, 1] < -1))


def test_a_step_is_found_although_its_time_has_no_slope(dtype):
    t = np.linspace(0, 4, 21, dtype=dtype)
    y = np.where(t < 2.1, 3, 0).astype(dtype)
    sol = jaxlm.least_squares(lambda p: jnp.where(t < p[1], p[0], 0) - y, np.ones(2, dtype))
    assert sol.success and 2 < sol.x[1] <= 2.21
    assert_allclose(sol.x[0], 3, rtol=1e-6)


def test_a_rate_comes_back_from_where_it_underflows(dtype):
    t = np.linspace(1, 4, 10, dtype=dtype)
    sol = jaxlm.least_squares(lambda k: jnp.exp(-k * t) - np.exp(-t / 2), dtype(800))
    assert sol.success
    assert_allclose(sol.x, 0.5, rtol=1e-5)


def test_scipy_seldom_improves_two_peaks_of_which_one_has_left_the_data():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 40)

    def residual(p, y, xp=jnp):
        return sum(p[k] * xp.exp(-(((t - p[k + 1]) / p[k + 2]) ** 2)) for k in (0, 3)) - y

    truth = np.array([1, 0.3, 0.08, 2, 0.65, 0.1])
    data = (residual(truth, 0, np) + 0.01 * rng.normal(size=(100, 40))).astype(np.float32)
    starts = np.tile(truth, (100, 1))
    starts[:, 1] = rng.uniform(1.2, 2, 100)
    with jax.enable_x64(False):
        sol = jaxlm.least_squares_batch(residual, starts.astype(np.float32), (data,))
    assert sol.success.mean() > 0.9
    # A peak's tail can fit the last datum. That is a local minimum, but SciPy may leap out of it.
    xs = np.asarray(sol.x, float)
    best = [
        scipy.optimize.least_squares(residual, x, args=(y, np), max_nfev=200).cost
        for x, y in zip(xs, data, strict=True)
    ]
    assert np.mean(sol.success & (np.array(best) < 0.99 * sol.cost)) < 0.15


def test_limits_whose_slope_vanishes_at_the_start_are_met(dtype):
    limit = jaxlm.Constraint(lambda x: x[0] * x[1], lower=1)
    sol = jaxlm.least_squares(lambda x: x, np.zeros(2, dtype), constraints=limit)
    assert sol.success
    assert_allclose(sol.x * np.sign(sol.x[0]), [1, 1], rtol=1e-3)


def test_a_gauge_freedom_costs_few_evaluations():
    t, calls = np.linspace(0, 1, 10), []

    def residual(p):
        jax.debug.callback(lambda: calls.append(None))
        return (p[0] + p[1]) * t - t**2

    sol = jaxlm.least_squares(residual, np.array([1.0, 3.0]))
    jax.effects_barrier()
    assert sol.success and sol.steps < 6 and len(calls) < 25
    assert_allclose(sol.x[1] - sol.x[0], 2, rtol=1e-3)


def test_a_large_problem_leaves_a_saddle_at_zeros(dtype):
    rng = np.random.default_rng(0)
    matrix = np.outer(rng.normal(size=50), rng.normal(size=40)).astype(dtype)
    start = np.zeros(50, dtype), np.zeros(40, dtype)
    sol = jaxlm.least_squares(lambda p: jnp.outer(*p) - matrix, start, linear_solver=jaxlm.CG())
    assert sol.success and sol.cost < 1e-6


@pytest.mark.parametrize("loss", [jaxlm.Huber(0.05), jaxlm.SoftL1(0.05)], ids=["huber", "soft_l1"])
def test_a_fill_value_acts_as_any_other_outlier(dtype, loss):
    t = np.linspace(0, 3, 30, dtype=dtype)
    fills = [100, 9999, 1e6, 1e20 if dtype is np.float64 else 1e12]
    data = np.tile(2 * np.exp(-1.3 * t) + 0.02 * np.sin(40 * t), (4, 1))
    data[:, 7] = fills

    def fit(y):
        return jaxlm.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2), loss=loss)

    sol = jax.vmap(fit)(data)
    assert sol.success.all()
    assert_allclose(sol.x, np.tile(sol.x[0], (4, 1)), rtol=1e-6 if dtype is np.float64 else 1e-3)


def test_a_huge_row_that_no_unknown_acts_on_hides_nothing(dtype):
    t = np.linspace(0, 3, 30, dtype=dtype)
    y = 2 * np.exp(-1.3 * t)
    sol = jaxlm.least_squares(
        lambda p: (p[0] * jnp.exp(-p[1] * t) - y, 1e12 + 0 * p[0]), jnp.ones(2)
    )
    assert sol.success
    assert_allclose(sol.x, [2, 1.3], rtol=1e-4)


def test_a_loss_whose_scale_is_below_rounding_finds_the_line(dtype):
    t = np.arange(10, dtype=dtype)
    y = np.where(t == 4, 30, 2 * t + 1).astype(dtype)
    loss = jaxlm.Huber(1e-15)
    sol = jaxlm.least_squares(lambda p: p[0] * t + p[1] - y, np.array([0.5, 1], dtype), loss=loss)
    assert sol.status != Status.MAX_STEPS
    assert_allclose(sol.x, [2, 1], rtol=1e-4)


def test_a_fill_value_does_not_hide_the_way_out_of_a_saddle(dtype):
    t = np.linspace(0, 3, 40, dtype=dtype)
    y = np.where(np.arange(40) == 7, 1e15, 2 * np.exp(-t)).astype(dtype)
    start, loss = np.zeros(2, dtype), jaxlm.Huber(0.1)
    sol = jaxlm.least_squares(lambda p: p[0] * p[1] * np.exp(-t) - y, start, loss=loss)
    assert sol.success
    assert_allclose(sol.x.prod(), 2, rtol=0.01)


def test_a_plateau_is_left_through_a_narrow_gap_at_zero(dtype):
    t = np.linspace(1, 2, 10, dtype=dtype)
    sol = jaxlm.least_squares(lambda k: jnp.exp(-(k**2) * t) - np.exp(-t), dtype(300))
    assert sol.success
    assert_allclose(abs(sol.x), 1, rtol=1e-5)


def test_a_step_that_fits_one_row_and_feels_no_other_is_no_exact_fit():
    """Only the last point is past these steps, and the slope at the others underflows."""
    t = np.linspace(0, 1, 24)
    y = 1.42 / (1 + np.exp(-9 * (t - 0.5)))
    starts = np.array([[0.8, rate, 0.9928] for rate in np.geomspace(5e3, 2e4, 200)])
    sol = jaxlm.least_squares_batch(lambda p: p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))) - y, starts)
    assert np.mean(sol.cost < 1e-20) > 0.5
    assert not np.any(sol.success & (sol.grad_norm > 1e-3))
