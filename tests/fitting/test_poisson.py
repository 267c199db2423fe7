"""Fits of counts by their likelihood."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from benchmarks.problems import counts as spots

from ..common import T, assert_allclose


def exact(mean, count):
    """The residual and its first two derivatives in the mean, in 120 digits."""
    with localcontext(prec=120):
        y, h = Decimal(float(count)), Decimal(float(mean)) * Decimal("1e-20")

        def residual(mu):
            deviance = 2 * (mu - y + (y * (y / mu).ln() if y else 0))
            return deviance.sqrt().copy_sign(mu - y)

        low, middle, high = (residual(Decimal(float(mean)) + k * h) for k in (-1, 0, 1))
        return float(middle), float((high - low) / (2 * h)), float((high - 2 * middle + low) / h**2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_and_two_derivatives_are_accurate_everywhere(dtype):
    ratios = [1e-6, 0.01, 0.3, 0.59, 0.61, 0.9, 1 - 1e-6, 1, 1 + 1e-4, 1.66, 1.67, 5, 1e5]
    pairs = [(y * ratio, y) for y in (0.5, 1, 7, 1e6) for ratio in ratios]
    means, counts = np.array([*pairs, (1e-9, 0), (0.3, 0), (1e4, 0)], dtype).T
    slope = jax.grad(jaxlm.poisson_residual)
    functions = jaxlm.poisson_residual, slope, jax.grad(slope)
    wanted = np.transpose([exact(*pair) for pair in zip(means, counts, strict=True)])
    for function, values, ulps in zip(functions, wanted, (8, 12, 150), strict=True):
        found = jax.jit(jax.vmap(function))(means, counts)
        assert found.dtype == dtype
        assert_allclose(found, values, rtol=ulps * np.finfo(dtype).eps)


@pytest.mark.filterwarnings("ignore:.*negative counts")
def test_an_empty_entry_is_harmless_and_a_negative_one_is_nan():
    assert jax.value_and_grad(jaxlm.poisson_residual)(0.0, 0) == (0, 0)
    assert np.isnan(jaxlm.poisson_residual([-1, -1, -1, 1, 0], [0, 1, -1, -1e-9, -1])).all()


@pytest.mark.filterwarnings("ignore:.*negative counts")
@pytest.mark.slow
def test_a_mean_is_fitted_with_its_derivative_and_bad_counts_fail():
    def fit(y, start=1.0):
        return jaxlm.least_squares(lambda a: jaxlm.poisson_residual(a * np.exp(-T), y), start)

    y = np.random.default_rng(0).poisson(3 * np.exp(-T)).astype(float)
    assert (y == 0).any()
    assert_allclose(fit(y).x, y.sum() / np.exp(-T).sum(), rtol=1e-7)
    assert_allclose(jax.grad(lambda y: fit(y).x)(y), 1 / np.exp(-T).sum(), rtol=1e-6)
    assert fit(y - 1).status == fit(y, -1.0).status == jaxlm.Status.NONFINITE_RESIDUAL


def likelihood_gap(p, counts):
    """What a direct maximisation of the likelihood, from p, still gains."""

    def cost(p):
        mean = spots.expected(p, np)
        return np.sum(mean - counts * np.log(mean))

    p, counts = np.asarray(p, float), counts.astype(float)
    unit = np.array([15, 0.1, 0.1, 0.1, 0.1])
    bounds = [(None, None)] * 4 + [(0, None)]
    best = scipy.optimize.minimize(lambda z: cost(z * unit), p / unit, bounds=bounds, tol=1e-13)
    return cost(p) - best.fun


@pytest.mark.slow
def test_positions_reach_the_cramer_rao_bound_in_float32():
    truth, starts, counts = spots.images(5000, np.float32)
    sol = jaxlm.least_squares_batch(spots.residual, starts, (counts,))
    assert sol.x.dtype == np.float32 and sol.success.mean() >= 0.999

    def cost(p, counts):
        return jnp.sum(spots.expected(p) - counts * jnp.log(spots.expected(p)))

    def newton_gain(p, counts):
        gradient = jax.grad(cost)(p, counts)
        return gradient @ jnp.linalg.solve(jax.hessian(cost)(p, counts), gradient) / 2

    def least_variance(p):
        slopes = jax.jacfwd(spots.expected)(p).reshape(49, 5)
        return jnp.diag(jnp.linalg.inv(slopes.T @ (slopes / spots.expected(p).reshape(49, 1))))

    gains = jax.jit(jax.vmap(newton_gain))(np.asarray(sol.x, float), counts)
    assert np.mean(np.abs(gains) < 1e-4) >= 0.999
    assert max(likelihood_gap(sol.x[k], counts[k]) for k in range(20)) < 1e-4
    bound = np.sqrt(jax.jit(jax.vmap(least_variance))(truth).mean(0))
    assert_allclose(np.std(sol.x - truth, axis=0)[1:3], bound[1:3], rtol=0.05)


@pytest.mark.slow
def test_a_background_that_touches_zero_is_not_trapped_there():
    _, starts, counts = spots.images(250, np.float32, width=0.7, background=0.03)
    lower = np.array([0, -9, -9, 0.1, 0], np.float32)
    sol = jaxlm.least_squares_batch(spots.residual, starts, (counts,), bounds=(lower, None))
    assert sol.success.mean() > 0.98
    faint = np.flatnonzero(sol.success & (sol.x[:, 4] < 1e-3))
    assert faint.size and max(likelihood_gap(sol.x[k], counts[k]) for k in faint) < 1e-3


@pytest.mark.slow
def test_an_empty_bin_whose_expectation_reaches_zero_gives_no_false_success(dtype):
    matrix, counts = np.array([[3, 1], [1, 6], [0.5, 9]]), np.array([0, 4, 11])
    sol = jaxlm.least_squares(lambda p: jaxlm.poisson_residual(matrix @ p, counts), np.ones(2))
    assert sol.status == jaxlm.Status.STALLED and "bounds" in sol.message
    # As the message advises, the first bin's expectation becomes an unknown with a bound.
    matrix = matrix @ np.linalg.inv([[3, 1], [0, 1]])
    sol = jaxlm.least_squares(
        lambda q: jaxlm.poisson_residual(matrix @ q, counts), np.ones(2), bounds=(0, None)
    )
    assert sol.success
    assert_allclose([sol.cost, *sol.x], [0.5112, 0, 1.0345], atol=1e-4)


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["dense", "matrix-free"])
@pytest.mark.slow
def test_a_dark_pixel_is_fitted_exactly_on_its_bounds(solver, dtype):
    def deviance(p):
        return jaxlm.poisson_residual(p[0] * jnp.exp(-p[1] * np.linspace(0, 1, 41)) + p[2], 0)

    starts = np.random.default_rng(1).uniform([5, 0.2, 0.1], [50, 3, 2], (20, 3))
    sol = jaxlm.least_squares_batch(deviance, starts, bounds=(0, None), linear_solver=solver)
    assert sol.success.all() and not sol.cost.any()


def test_negative_counts_are_named(dtype):
    counts = np.array([3, -1, 0, -2])
    with pytest.warns(RuntimeWarning, match=r"negative counts \(2 of"):
        jaxlm.poisson_residual(1.0, counts)
    assert "negative counts" in jaxlm.least_squares(jaxlm.poisson_residual, 1.0, (counts,)).message
