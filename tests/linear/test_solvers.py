"""The linear solvers and their preconditioners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm


def test_qr_resolves_what_cholesky_cannot_in_float32():
    basis = np.vander(np.linspace(0, 1, 50), 8).astype("f4")
    y = basis @ np.resize(np.float32([30, -30]), 8)
    sol = jaxlm.least_squares(lambda p: basis @ p - y, np.zeros(8, "f4"), linear_solver=jaxlm.QR())
    assert sol.success
    assert_allclose(sol.x, np.resize([30, -30], 8), rtol=1e-2)


def test_a_preconditioner_may_close_over_traced_values():
    matrix = np.random.default_rng(0).normal(size=(30, 20))

    @jax.jit
    def fit(a):
        solver = jaxlm.CG(lambda v: jnp.linalg.solve(a.T @ a, v))
        return jaxlm.least_squares(
            lambda x: a @ x - 1, jnp.zeros(20), linear_solver=solver, history=True
        )

    sol = fit(matrix)
    assert_allclose(sol.x, np.linalg.lstsq(matrix, np.ones(30))[0], atol=1e-7)
    assert sol.history.inner_steps.max() <= 3


@pytest.mark.optimised
@pytest.mark.slow
def test_nystrom_halves_the_products():
    from benchmarks.problems.inverse import deconvolution

    problem = deconvolution()
    plain, fast = (
        jaxlm.least_squares(
            problem.residual, problem.start, linear_solver=jaxlm.CG(p), history=True
        )
        for p in (None, jaxlm.Nystrom())
    )
    assert plain.success and fast.success
    assert_allclose(fast.cost, plain.cost, rtol=1e-10)
    assert fast.history.inner_steps.sum() <= plain.history.inner_steps.sum() / 2
