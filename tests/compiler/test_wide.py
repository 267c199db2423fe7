"""Fits with many unknowns, whose matrices are loops over tiles, and fits with many residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.linalg import solve_triangular

import jaxlm
from jaxlm._compiler import products
from jaxlm._transforms.autodiff import jacobian

from ..accelerator.emulator import emulated
from ..common import assert_allclose
from .compiled import COMPILED, in_lanes


@pytest.mark.parametrize("target", ["lanes", "warp"])
@pytest.mark.parametrize("by_blocks", [False, True])
@pytest.mark.parametrize(("n", "shape"), [(22, (9, 5)), (37, (1100,))])
def test_products_and_factors(n, shape, by_blocks, target, monkeypatch):
    def function(x, design):
        def model(x):
            return jnp.sin(jnp.tensordot(x, design, 1)) * x[0]

        columns = jacobian(model, x, forward=True)[1]
        gram = jnp.tensordot(columns, columns, 2 * [list(range(1, columns.ndim))])
        lower = jnp.linalg.cholesky(gram + jnp.eye(n))
        inverse = solve_triangular(lower, jnp.eye(n), lower=True)
        return gram, lower, inverse, jnp.tensordot(inverse, columns, 1)

    monkeypatch.setattr(products, "_MOST_STORED_ENTRIES", 0 if by_blocks else np.inf)
    rng = np.random.default_rng(0)
    xs, design = rng.normal(size=(2, n)), rng.normal(size=(n, *shape))
    found = in_lanes(function, xs, design, longest_unrolled=n + 1, target=target)
    for ours, theirs in zip(found, jax.vmap(function, (0, None))(xs, design), strict=True):
        assert_allclose(ours, theirs, atol=1e-11 * np.abs(theirs).max())
    np.testing.assert_array_equal(found[0], found[0].mT)


def peaks(count, length, size):
    t, rng = np.linspace(0, count, length), np.random.default_rng(0)

    def residual(p, y):
        height, centre, width = p.reshape(3, count, 1)
        return jnp.sum(height * jnp.exp(-0.5 * ((t - centre) / width) ** 2), 0) - y

    start = np.r_[np.ones(count), np.arange(count) + 0.5, np.full(count, 0.2)]
    truth = start + np.repeat([0.5, 0.08, 0.05], count) * rng.uniform(-1, 1, (size, 3 * count))
    clean = jax.jit(jax.vmap(residual, (0, None)))(truth, 0)
    return residual, start, clean + 0.02 * rng.normal(size=clean.shape)


def by_scipy(residual, start, y):
    value, slopes = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    return scipy.optimize.least_squares(value, start, slopes, args=(y,), method="lm", **tight)


@pytest.mark.parametrize(
    ("count", "length"),
    [(11, 200), (2, 30_000), (4, 12_000), pytest.param(42, 2000, marks=pytest.mark.slow)],
)
def test_a_batch_of_spectra_agrees_with_scipy(count, length, log):
    residual, start, ys = peaks(count, length, 9)
    sol = jaxlm.least_squares_batch(residual, start, (ys,), in_axes=(None, 0))
    assert COMPILED in log.messages and sol.success.all()
    assert_allclose(sol.x[-1], by_scipy(residual, start, ys[-1]).x, rtol=1e-6)


@pytest.mark.slow
def test_a_wide_fit_in_a_warp_with_error_bars(log):
    def fit(y):
        sol = jaxlm.least_squares(residual, start, (y,))
        return sol.x, jaxlm.uncertainty(residual, sol, (y,), absolute_sigma=True).std()

    residual, start, ys = peaks(11, 200, 2)
    with emulated() as runs:
        x, errors = jax.block_until_ready(jax.jit(jax.vmap(fit))(ys))
    wanted = by_scipy(residual, start, ys[-1])
    assert runs and "through XLA" not in log.text
    assert_allclose(x[-1], wanted.x, rtol=1e-6)
    assert_allclose(errors[-1], np.diag(np.linalg.inv(wanted.jac.T @ wanted.jac)) ** 0.5, rtol=1e-5)


def test_a_refused_model_takes_only_its_own_branches(log):
    """Under `vmap`, every problem would take both sides of the `cond`."""

    def noted(k):
        seen.append(k)
        return k

    def residual(k, y):
        def call():
            return jax.pure_callback(noted, y[0], y[0], vmap_method="sequential")

        return jnp.exp(-k * t) - y + jax.lax.cond(k * y[0] < -1e9, call, lambda: 0.0)

    seen, t = [], np.linspace(0, 3, 20_000)
    sol = jaxlm.least_squares_batch(residual, np.ones(8), (np.exp(-np.outer(range(1, 9), t)),))
    assert_allclose(sol.x, range(1, 9))
    assert "`pure_callback`" in log.text and not seen
