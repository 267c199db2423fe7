"""Sparse factorisations for residuals that are written over whole arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from benchmarks.problems import pde
from jaxlm._sparse.supernodal import Supernodal

from ..common import assert_allclose, central, compilations

SPARSE = jaxlm.SparseCholesky()
N = 100
DATA = np.sin(np.arange(N) / 9) + 0.1 * np.random.default_rng(0).normal(size=N)


def smooth(x, y):
    """It has a dense column, the last, and a dense row."""
    curve, gain = x[:-1], x[-1]
    return gain * jnp.sinh(curve) - y, 30 * jnp.diff(curve, 2), (curve**2).sum() - 50, gain - 1


@pytest.mark.optimised  # XLA 0.12 miscompiles the dense covariance without its optimiser.
@pytest.mark.slow
def test_dense_rows_and_columns_held_unknowns_and_a_loss():
    start, shared = np.ones(N + 1), {"fixed": np.arange(N + 1) == 7, "loss": jaxlm.Huber(0.2)}
    sparse, dense = (
        jaxlm.least_squares(smooth, start, (DATA,), linear_solver=s, history=True, **shared)
        for s in (SPARSE, None)
    )
    assert sparse.success and sparse.history.inner_steps[: sparse.steps].mean() < 5
    assert_allclose(sparse.x, dense.x, atol=1e-6)
    found, wanted = (
        jaxlm.uncertainty(smooth, dense.x, (DATA,), linear_solver=s, **shared).std()
        for s in (SPARSE, None)
    )
    assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_default_factorises_once_cg_is_slow():
    sol = jaxlm.least_squares(*pde.bratu(40), history=True)
    iterations = sol.history.inner_steps[: sol.steps]
    assert sol.success and sol.cost < 1e-25 and abs(sol.x.max() - 0.797) < 2e-3
    assert iterations[0] > 5 and iterations[-3:].max() <= 3


@pytest.mark.slow
def test_a_derivative_factorises_only_if_cg_is_slow(monkeypatch):
    calls, factorise = [], Supernodal.factorise
    monkeypatch.setattr(Supernodal, "factorise", lambda *a: calls.append(1) or factorise(*a))

    @jax.jit
    @jax.grad
    def slope(y, weight):
        """The start is the solution, so the solve itself needs no iteration."""
        fit = jaxlm.least_squares(lambda x: (x - y, weight * jnp.diff(x)), jnp.ones(600))
        return fit.x[0]

    differences = np.diff(np.eye(600), axis=0)
    for weight in (0.3, 300.0):
        wanted = np.linalg.inv(np.eye(600) + weight**2 * differences.T @ differences)[0]
        assert_allclose(slope(np.ones(600), weight), wanted, atol=1e-10)
        assert bool(calls) == (weight > 1)


@pytest.mark.slow
def test_the_pattern_follows_the_indices_and_nothing_else():
    def solve(edges, counts):
        def residual(x, edges, counts):
            return x[edges[0]] - x[edges[1]] - counts, x[:1]

        options = {"linear_solver": SPARSE, "history": True}
        return jaxlm.least_squares(residual, np.zeros(N), (edges, counts), **options)

    order, ones = np.random.default_rng(0).permutation(N), np.ones(N - 1, int)
    for path in np.arange(N), order:
        sol = solve(edges := np.stack([path[1:], path[:-1]]), ones)
        assert sol.history.inner_steps.max() <= 3
        assert_allclose(np.diff(sol.x[path]), 1, rtol=1e-9)
    with compilations() as seen:
        solve(edges, 2 * ones)
    assert not seen


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("side", [20, 80])
def test_the_gradient_of_an_inverse_problem_in_its_data(side):
    residual, start, (data,) = pde.conductivity(side)
    rng = np.random.default_rng(1)
    weights, direction = rng.normal(size=(side, side)), rng.normal(size=data.shape)

    @jax.jit
    def summary(data):
        return jnp.sum(weights * jaxlm.least_squares(residual, start, (data,)).x["log_k"])

    # Each solve leaves an error of some 1e-8 in the summary, which shorter steps would magnify.
    near, far = (central(summary, data, direction, h) for h in (5e-4, 1e-3))
    assert_allclose(np.sum(jax.grad(summary)(data) * direction), (4 * near - far) / 3, rtol=1e-5)


def test_other_targets_get_cg_with_no_callback():
    solve = jax.jit(lambda: jaxlm.least_squares(*pde.bratu(30)).x).trace()
    assert "callback" in solve.lower().as_text()
    assert "callback" not in solve.lower(lowering_platforms=("cuda",)).as_text()


def test_a_solver_that_is_named_says_what_spoils_the_pattern():
    with pytest.raises(ValueError, match="no sparse pattern in `fn`, since `cumsum`"):
        jaxlm.least_squares(lambda x: jnp.cumsum(x) - x, np.ones(2000), linear_solver=SPARSE)


def test_blocks_that_are_out_of_reach_name_what_works():
    x = {"p": np.zeros((3000, 2))}
    u = jaxlm.uncertainty(lambda x: (jnp.diff(x["p"], axis=0), x["p"] - 1), x)
    with pytest.raises(ValueError, match="`std\\(\\)` works as it is.*SparseProblem"):
        u.blocks("p")
