"""The programs that XLA gets for an accelerator, run on the CPU."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxlm
from benchmarks.harness import as_on_accelerator
from benchmarks.problems import network, pinn
from jaxlm._linear.krylov import conjugate_gradient
from jaxlm._problem.jacobi_svd import eigenpairs
from jaxlm._problem.matrices import cholesky_with_inverse
from jaxlm._sparse.cyclic_reduction import cyclic_reduction

from ..common import START, T, assert_allclose, central, decay, noisy, scipy_fit


@pytest.fixture
def both(monkeypatch, caplog):
    """A function's results from the CPU's own program, and from an accelerator's."""
    caplog.set_level(logging.INFO, "jaxlm")
    monkeypatch.delenv("JAXLM_COMPILER", raising=False)
    return lambda function, *args: (jax.jit(function)(*args), as_on_accelerator(function)(*args))


@pytest.fixture
def narrow_early(monkeypatch):
    """A batch of 48 then has two widths."""
    monkeypatch.setattr("jaxlm._transforms.lockstep._LEAST_NARROWED_BYTES", 8000)


@pytest.mark.slow
def test_easy_hard_and_invalid_fits_in_one_batch(both, narrow_early, caplog):
    ys, starts = noisy(48), np.tile(START, (48, 1))
    ys[1, 3], starts[2, 0], ys[3] = np.nan, np.inf, 0
    starts[8:20, 1] = np.geomspace(30, 400, 12)  # The finisher must bring these off a plateau.
    usual, found = both(jax.vmap(lambda x, y: jaxlm.least_squares(decay, x, (y,))), starts, ys)
    assert "runs on an accelerator" in caplog.text
    assert_array_equal(found.status[1:3], usual.status[1:3])
    assert_array_equal(found.success, usual.success)
    assert_allclose(found.cost[4:], usual.cost[4:], rtol=1e-10)
    assert_allclose(found.x[0], scipy_fit(ys[0]).x, rtol=1e-7)


@pytest.mark.slow
def test_each_device_of_a_mesh_gets_the_same_program(both, caplog):
    def fit(ys):
        mesh = jax.make_mesh((3,), ("batch",))
        return jaxlm.least_squares_batch(decay, START, (ys,), in_axes=(None, 0), mesh=mesh).x

    usual, found = both(fit, noisy(7))
    assert "runs on an accelerator" in caplog.text
    assert_allclose(found, usual, rtol=1e-7)


@pytest.mark.slow
def test_bounds(both, narrow_early):
    def fit(y):
        return jaxlm.least_squares(decay, START, (y,), bounds=(0, np.array([2.15, 9]))).x

    usual, found = both(jax.vmap(fit), noisy(48))
    assert 0 < np.mean(found[:, 0] == 2.15) < 1
    assert_allclose(found, usual, rtol=1e-7)


@pytest.mark.slow
def test_gradients_with_some_singular_hessians(both):
    def residual(p, y, tie):
        return p[0] * jnp.exp(-T) + p[1] * jnp.exp(-tie * T) - y

    def total(ys, ties):
        fit = jax.vmap(lambda *a: jaxlm.least_squares(residual, START, a).x)
        return fit(ys, ties)[:, 0].sum()

    ties = np.where(np.arange(40) % 2, 1.0, 3.0)
    wanted = [np.linalg.pinv(np.exp(-np.outer(T, [1, tie])))[0] for tie in ties]
    for found in both(jax.grad(total), noisy(40), ties):
        assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.slow
def test_one_fit_and_its_derivative(both):
    y = noisy(1)[0]
    _, slopes = both(jax.grad(lambda y: jaxlm.least_squares(decay, START, (y,)).x[1]), y)
    assert_allclose(slopes @ T, central(lambda y: scipy_fit(y).x[1], y, T, h=1e-3), rtol=1e-4)


@pytest.mark.parametrize("most", [1, 4, 6, 100])
def test_cg_in_groups_has_the_same_iterates(both, most):
    diagonal = np.linspace(1, 9, 50)

    def solve(rhs):
        return conjugate_gradient(lambda v: diagonal * v, rhs, lambda v: v, 1e-6, most)

    (usual, steps), (found, grouped) = both(solve, np.ones(50))
    assert steps == grouped <= most
    assert_allclose(found, usual, rtol=1e-13)


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["banded", "cg"])
@pytest.mark.slow
def test_a_sparse_problem(both, solver):
    survey = network.network(200)

    def solve(start):
        return jaxlm.least_squares(survey.problem(), {"points": start}, linear_solver=solver)

    usual, found = both(solve, survey.start)
    assert found.success
    assert_allclose(found.cost, usual.cost, rtol=1e-12)


def test_an_optax_step(both):
    params, parts = pinn.weights(0, (8, 8)), pinn.POISSON.residuals(0, 30)
    optimiser = jaxlm.training.levenberg_marquardt(geodesic=True)
    state = optimiser.init(params)
    usual, found = both(lambda p: optimiser.update(None, state, p, residual_fn=parts), params)
    assert found[1].accepted
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), found, usual)


@pytest.mark.parametrize("n", [1, 5, 17])
def test_cholesky_by_elimination(both, n):
    rows = np.random.default_rng(n).normal(size=(2 * n, n))
    lower = np.linalg.cholesky(rows.T @ rows)
    found = both(jax.vmap(cholesky_with_inverse), np.stack([rows.T @ rows, -np.eye(n)]))[1]
    assert_allclose([part[0] for part in found], [lower, np.linalg.inv(lower)], atol=1e-12)
    assert all(np.isnan(part[1]).any() for part in found)


@pytest.mark.parametrize("count", [1, 2, 7, 12])
def test_cyclic_reduction(count):
    rng, blocks = np.random.default_rng(count), np.arange(count)
    offsets = np.kron(blocks[:, None] - blocks[None], np.ones((3, 3)))
    root = np.where((offsets == 0) | (offsets == 1), rng.normal(size=offsets.shape), 0)
    matrix, rhs = root @ root.T + np.eye(3 * count), rng.normal(size=(count, 3, 1))
    grid = matrix.reshape(count, 3, count, 3)
    left = grid[blocks, :, blocks - 1] * (blocks > 0)[:, None, None]
    found = jax.jit(cyclic_reduction)(grid[blocks, :, blocks], left, rhs)
    assert_allclose(found.ravel(), np.linalg.solve(matrix, rhs.ravel()), atol=1e-12)


@pytest.mark.parametrize("values", [[0], [3, -3], [1, 1, 0, 0, -1], [1, 1e-9, -1e-9, 0, 5, 5, 7]])
def test_eigenpairs_by_rotations(values):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    matrix = basis * values @ basis.T
    found, vectors = jax.jit(eigenpairs)(matrix)
    assert_allclose(np.sort(found), np.sort(values), atol=1e-14)
    assert_allclose(vectors * found @ vectors.T, matrix, atol=1e-13)
