"""Every solver path once, compiled as it is for users: optimised, and with no XLA flag.

The other tests trade that for speed, so they would miss a fault in the code that XLA generates.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from .common import START, T, Y, assert_allclose, central, decay, noisy, scipy_fit


@pytest.fixture(autouse=True)
def default_compiler(request):
    if not request.config.getoption("optimise"):
        pytest.skip("needs a process of its own, with --optimise")
    assert not os.environ.get("XLA_FLAGS")


def rate_and_slope(**options):
    """SciPy's fitted rate, and its derivative as the data move along cos(T)."""

    def rate(y):
        return scipy_fit(y, **options).x[1]

    return rate(Y), central(rate, Y, np.cos(T), h=1e-3)


DENSE = {
    "cholesky": {},
    "qr, geodesic": {"linear_solver": jaxlm.QR(), "method": jaxlm.LM(geodesic=True)},
    "cg, nystrom": {"linear_solver": jaxlm.CG(jaxlm.Nystrom(1))},
    "cauchy step, preset": {"linear_solver": jaxlm.CauchyStep(), "method": jaxlm.LM.bergou()},
    "singular scaling": {"method": jaxlm.SingularScalingLM([[1, -1]])},
    "unrolled": {"adjoint": jaxlm.Unrolled(), "max_steps": 30},
}


@pytest.mark.parametrize("name", DENSE)
def test_one_fit_and_its_gradient(name):
    def rate(s):
        return jaxlm.least_squares(decay, START, (Y + s * np.cos(T),), **DENSE[name]).x[1]

    assert_allclose(jax.jit(jax.value_and_grad(rate))(0.0), rate_and_slope(), rtol=1e-3)


def test_vmap_in_float32_with_bounds_and_a_loss():
    options = {"bounds": (0, 1.9), "loss": "soft_l1"}
    y, t, start = (a.astype("f4") for a in (Y, T, START))

    def rate(s):
        return jaxlm.least_squares(decay, start, (y + s * np.cos(t), t), **options).x[1]

    found = jax.jit(jax.vmap(jax.value_and_grad(rate)))(np.zeros(40, "f4"))
    assert_allclose(np.transpose(found), [rate_and_slope(**options)] * 40, rtol=2e-3)


def test_a_batch_on_threads():
    ys = noisy(4200)
    sol = jaxlm.least_squares_batch(decay, START, (ys,), in_axes=(None, 0))
    assert sol.success.all()
    assert_allclose(sol.x[::500], [scipy_fit(y).x for y in ys[::500]], rtol=1e-6)


def test_curve_fit():
    popt, pcov = jaxlm.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T, Y)
    peer = scipy_fit()
    assert_allclose(popt, peer.x, rtol=1e-6)
    assert_allclose(pcov, np.linalg.inv(peer.jac.T @ peer.jac) * peer.cost / 9, rtol=1e-5)


SPARSE = {
    "banded": {},
    "cg": {"linear_solver": jaxlm.CG()},
    "schur": {"linear_solver": jaxlm.Schur()},
    "host cholesky": {"linear_solver": jaxlm.SparseCholesky()},
    "split": {"method": jaxlm.SplitLM(2, damping=1.0)},
}


@pytest.mark.parametrize("name", SPARSE)
def test_a_sparse_problem(name):
    ys, curve = noisy(3), np.repeat(np.arange(3), len(T))
    term = jaxlm.Term(
        lambda height, rate, y, t: decay((height, rate), y, t),
        [("heights", curve), ("rates", curve)],
        (ys.ravel(), np.tile(T, 3)),
    )
    start = {"heights": np.ones(3), "rates": np.ones(3)}
    sol = jaxlm.least_squares(jaxlm.SparseProblem([term]), start, **SPARSE[name])
    assert sol.success
    assert_allclose(sol.x["rates"], [scipy_fit(y).x[1] for y in ys], rtol=1e-6)


def test_a_matrix_free_stencil_through_the_assimilation_layer():
    size = 1024
    y = np.sin(np.arange(size) / 9)
    layer = jaxlm.assimilation.FourDVar(lambda x: x + 0.3 * jnp.roll(x, 1), lambda x: x, 1.0, 1.0)
    model = np.eye(size) + 0.3 * np.roll(np.eye(size), 1, axis=0)
    wanted = np.linalg.solve(np.eye(size) + model.T @ model, model.T @ y)
    assert_allclose(layer(np.zeros(size), y[None]).initial_state, wanted, atol=1e-7)


def test_the_optimiser():
    optimiser, params = jaxlm.training.levenberg_marquardt(), jnp.asarray(START)

    def step(carry, _):
        updates, state = optimiser.update(None, *carry, residual_fn=lambda p: decay(p, Y))
        return (state, carry[1] + updates), None

    params = jax.lax.scan(step, (optimiser.init(params), params), length=40)[0][1]
    assert_allclose(params, scipy_fit().x, rtol=1e-6)
