"""The default method against certified and published results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from benchmarks.problems import data_path, mgh, nist

from ..common import assert_allclose, central


@pytest.mark.parametrize("name", nist.MODELS)
@pytest.mark.optimised
@pytest.mark.slow
def test_nist_values_and_standard_errors(name):
    problem = nist.load(name)
    for start in problem.starts:
        sol = jaxlm.least_squares(problem.residual, start)
        assert sol.success
        assert_allclose(sol.x, problem.certified, rtol=1e-6)
    if name != "Lanczos1":  # its residual is rounding error
        errors = np.sqrt(np.diag(jaxlm.covariance(problem.residual, sol.x)))
        assert_allclose(errors, problem.standard_errors, rtol=1e-4)


@pytest.mark.slow
def test_mgh_from_near_and_far():
    missed = {1: [], 10: [], 100: []}
    for name, case in mgh.CASES.items():
        for factor, names in missed.items():
            sol = jaxlm.least_squares(case.residual, factor * case.start)
            if not (sol.success and case.reached(sol.cost)):
                names.append(name)
    assert missed[1] == []
    assert len(missed[10]) <= 5, missed
    assert len(missed[100]) <= 8, missed


@pytest.mark.parametrize("solver", [jaxlm.QR(), jaxlm.CG()], ids=["qr", "cg"])
@pytest.mark.parametrize("name", ["Bennett5", "Thurber", "Misra1a", "Lanczos3"])
@pytest.mark.slow
def test_nist_with_other_solvers(name, solver):
    problem = nist.load(name)
    sol = jaxlm.least_squares(problem.residual, problem.starts[1], linear_solver=solver)
    assert sol.success
    assert_allclose(sol.x, problem.certified, rtol=1e-5)


def test_geodesic_acceleration_shortens_a_curved_valley():
    problem = nist.load("MGH10")
    plain, bent = (
        jaxlm.least_squares(problem.residual, problem.starts[0], method=jaxlm.LM(geodesic=flag))
        for flag in (False, True)
    )
    assert_allclose(bent.x, problem.certified, rtol=1e-6)
    assert bent.steps < 0.6 * plain.steps


def test_theophylline_as_one_batch():
    def table(name):
        return np.loadtxt(data_path("real", name), delimiter=",", skiprows=1)

    def residual(p, dose, t, c):
        ke, ka, clearance = jnp.exp(p)
        return dose * ke * ka * (jnp.exp(-ke * t) - jnp.exp(-ka * t)) / (clearance * (ka - ke)) - c

    data = tuple(table("theophylline.csv").reshape(12, 11, 5).transpose(2, 0, 1)[2:])
    sol = jaxlm.least_squares_batch(residual, np.array([-2.5, 0.5, -3]), data, in_axes=(None, 0))
    assert sol.success.all()
    published = table("theophylline_published_fits.csv")
    assert_allclose(sol.x, published[np.argsort(published[:, 0]), 1:], atol=5.1e-3)
    assert_allclose(2 * sol.cost.sum(), 47.065825, rtol=1e-7)
    cov = jaxlm.covariance(residual, sol.x[3], tuple(column[3] for column in data))
    assert_allclose(np.sqrt(np.diag(cov)), [0.2257, 0.2297, 0.1448], atol=1e-4)


def test_puromycin_as_one_padded_batch():
    rows = np.loadtxt(data_path("real", "puromycin.csv"), delimiter=",", skiprows=1, usecols=(0, 1))
    conc, rate = np.pad(rows, ((0, 1), (0, 0))).T.reshape(2, 2, 12)

    def residual(p, conc, rate):
        return p[0] * conc / (p[1] + conc) - rate

    @jax.vmap
    def fit(conc, rate):
        x = jaxlm.least_squares(residual, jnp.array([200, 0.05]), (conc, rate)).x
        cov = jaxlm.covariance(residual, x, (conc, rate), observations=jnp.sum(conc > 0))
        return x, jnp.sqrt(jnp.diag(cov))

    values, errors = fit(conc, rate)
    assert_allclose(values, [[212.7, 0.06412], [160.3, 0.04771]], rtol=3e-4)
    assert_allclose(errors, [[6.947, 0.008281], [6.480, 0.007782]], rtol=1e-4)


@pytest.mark.optimised
@pytest.mark.slow
def test_lynx_and_hare_through_diffrax():
    diffrax = pytest.importorskip("diffrax")
    year, lynx, hare = np.loadtxt(data_path("real", "lynx_hare.csv"), delimiter=",", skiprows=1).T
    counts = np.stack([hare, lynx], axis=1)

    def field(t, y, p):
        return jnp.stack([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])])

    def residual(p, data, adjoint):
        times = diffrax.SaveAt(ts=year - 1900)
        term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
        path = diffrax.diffeqsolve(
            term, solver, 0, 20, 0.05, counts[0], p, saveat=times, max_steps=512, adjoint=adjoint
        )
        return path.ys - data

    def fit(data, adjoint):
        return jaxlm.least_squares(residual, np.array([0.55, 0.028, 0.84, 0.026]), (data, adjoint))

    default = diffrax.RecursiveCheckpointAdjoint()
    sol = fit(counts, default)
    assert sol.success
    assert_allclose(sol.x, [0.547536, 0.028119, 0.843171, 0.026558], atol=1e-6)
    assert_allclose(2 * sol.cost, 753.71643, rtol=1e-7)
    slope = jax.grad(lambda s: fit(s * counts, diffrax.ForwardMode()).x[0])(1.0)
    assert_allclose(jax.grad(lambda s: fit(s * counts, default).x[0])(1.0), slope, rtol=1e-6)
    assert_allclose(slope, central(lambda s: fit(s * counts, default).x[0], 1.0, h=1e-3), rtol=1e-4)
