"""The linear solvers and their preconditioners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import assert_allclose


@pytest.mark.slow
def test_a_step_by_qr_resolves_what_one_by_cholesky_cannot_in_float32():
    basis, truth = np.vander(np.linspace(0, 1, 50), 7).astype("f4"), np.resize([30, -30], 7)
    y = np.float32(basis @ truth)

    def error(solver):
        # This method has no damping here, and its step is never replaced by a more accurate one.
        options = {"method": jaxlm.SingularScalingLM(np.zeros((1, 7), "f4")), "max_steps": 1}
        start = np.zeros(7, "f4")
        sol = jaxlm.least_squares(lambda p: basis @ p - y, start, linear_solver=solver, **options)
        return np.abs(sol.x / truth - 1).max()

    assert error(jaxlm.QR()) < 0.01 and error(jaxlm.Cholesky()) > 0.5


@pytest.mark.slow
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
