"""For each safeguard of the loop, a problem that goes wrong without it.

The tests look only at results, so they hold any design of the loop to the same account.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from benchmarks.problems import random_fits
from jaxlm import Status

from ..common import START, T, Y, assert_allclose, decay, scipy_fit


def test_the_second_pass_sees_what_the_normal_equations_lose(dtype):
    rng, least = np.random.default_rng(0), 1e-11 if dtype is np.float64 else 3e-5
    left, right = (np.linalg.qr(rng.normal(size=(rows, 4)))[0] for rows in (12, 4))
    matrix, y = left * [1, 0.5, 0.2, least] @ right, left.sum(1) + 0.1 * rng.normal(size=12)
    # The start is the best fit in the three strong directions, where their gradient is zero.
    start = np.linalg.lstsq(matrix, y, rcond=0.01)[0]
    sol = jaxlm.least_squares(lambda x: matrix @ x - y, start)
    assert sol.success
    assert_allclose(sol.cost, np.linalg.lstsq(matrix, y)[1] / 2, rtol=0.05)


def test_the_sweep_leaves_no_gain_beside_a_plateau():
    fits = random_fits.random_fits("peak", 3000, np.float32, seed=3)
    # Some of these peaks end off the data by chance, and the first 200 start there.
    centre_and_width = np.random.default_rng(0).uniform([1.25, 0.08], [1.5, 0.15], (200, 2))
    fits.starts[:200, 1:3] = centre_and_width * fits.data[2][:200, 1:3]
    sol = jaxlm.least_squares_batch(fits.residual, fits.starts, fits.data)
    gain = random_fits.visible_gain(fits, sol.x)
    assert np.all(gain[sol.success] <= random_fits.VISIBLE) and sol.success[:200].mean() > 0.9


def test_the_sweep_finishes_fits_whose_jacobian_is_nearly_singular():
    fits = random_fits.random_fits("two decays", 3000, np.float32)
    sol = jaxlm.least_squares_batch(fits.residual, fits.starts, fits.data)
    gain, success = random_fits.visible_gain(fits, sol.x), np.asarray(sol.success)
    assert np.all(gain[success] <= random_fits.VISIBLE)
    assert np.sum(~success & (gain < 1)) <= 2


def test_the_noise_probe_makes_rough_noise_a_floor(dtype):
    def residual(p, size):
        noise = jax.lax.stop_gradient(jnp.sin(1e13 * (p[0] + p[1] * T)))
        return p[0] * jnp.exp(-p[1] * T) + size * noise - Y

    for size in (1e-6, 1e-3):
        sol = jaxlm.least_squares(residual, START, (size,))
        assert sol.success
        assert_allclose(sol.x, scipy_fit().x, rtol=size**0.5)


def test_an_unknown_leaves_a_bound_beside_which_its_column_is_huge(dtype):
    signal, counts = np.minimum(np.arange(10.0), 1), np.arange(10)
    sol = jaxlm.least_squares(
        lambda background: jaxlm.poisson_residual(signal + background, counts),
        0.0,
        bounds=(0, None),
    )
    assert sol.success
    assert_allclose(sol.x, 3.5, rtol=1e-3)  # Here Σ counts / expected equals the number of bins.


@pytest.mark.parametrize("method", [jaxlm.LM(), jaxlm.LM(geodesic=True)], ids=["plain", "geodesic"])
def test_a_multiple_root_at_zero_is_reached_exactly(method):
    sol = jaxlm.least_squares(lambda x: x**5, 1.0, method=method)
    assert (sol.status, sol.x) == (Status.GTOL, 0) and sol.steps < 60


def test_extrapolation_reaches_a_multiple_root_in_few_steps():
    sol = jaxlm.least_squares(lambda x: (x - 1.5) ** 3, 2.5)
    assert sol.success and sol.steps < 25
    assert_allclose(sol.x, 1.5, rtol=1e-9)


def test_the_watchdog_lets_a_stiff_chain_overshoot():
    def link(a, b):
        """Rosenbrock's valley, which Gauss-Newton crosses in two steps, of which one is uphill."""
        u, v = b - a
        return jnp.stack([1e3 * (v - u**2), 1 - u])

    i = np.arange(50)
    term = jaxlm.Term(link, [("x", i[:-1]), ("x", i[1:])])
    chain = jaxlm.SparseProblem([term], fixed={"x": i == 0})
    sol = jaxlm.least_squares(chain, {"x": np.outer(i, [-1.2, 1.44])})
    assert sol.success and sol.steps <= 15
    assert_allclose(sol.x["x"], np.outer(i, [1, 1]), atol=1e-8)


def test_a_slope_that_underflows_is_no_minimum():
    """The minimum needs an amplitude of 1e130, and the valley to it ends where float32 does."""
    u = np.linspace(0, 3, 12, dtype=np.float32)
    ys = np.float32(np.geomspace(1, 4, 20))[:, None] * np.exp(-3 * u)
    with jax.enable_x64(False):
        fit = jax.vmap(lambda y: jaxlm.least_squares(decay, jnp.ones(2), (y, 1 + u / 100)))
        assert not fit(ys).success.any()


def test_an_unknown_without_effect_does_not_leap_while_the_others_gain():
    with jax.enable_x64(False):
        t = np.linspace(0, 1, 24, dtype=np.float32)
        y = np.exp(-(((t - 0.5) / 0.3) ** 2))

        def residual(p):
            return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] - y

        starts = np.array([[1.4, centre, 0.055, 0] for centre in np.linspace(1.3, 1.45, 64)], "f4")
        sol = jaxlm.least_squares_batch(residual, starts, max_steps=3)
    assert np.abs(sol.x).max() < 1e6


def test_an_unknown_that_starts_near_zero_is_not_trapped_there():
    t = np.linspace(0, 10, 40)
    sol = jaxlm.least_squares_batch(
        lambda p: p[0] * (1 + jnp.tanh(p[1] * (t - p[2]))) - 1 - np.tanh(t - 5),
        np.array([[0.7, 0.15, -0.1], [0.7, 0.15, 0.001]]),
    )
    assert_allclose(sol.x, [[1, 1, 5]] * 2)
