"""`curve_fit`, `covariance` and the plots."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize

import jaxlm

from ..common import START, T, Y, assert_allclose, central, decay, noisy

matplotlib.use("Agg")
CORRELATED = 0.01 * 0.6 ** np.abs(np.subtract.outer(range(20), range(20)))
GAPS = np.where(np.arange(20) % 7 == 0, np.nan, 0)


def model(t, a, k):
    return a * jnp.exp(-k * t)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"xdata": T.tolist(), "ydata": Y.tolist(), "p0": [2, 1]},
        {"sigma": 0.1 + T},
        {"sigma": 0.1, "absolute_sigma": True},
        {"sigma": CORRELATED, "absolute_sigma": True},
        {"bounds": (0, [1.5, 9])},
        {"bounds": scipy.optimize.Bounds([3, 0], np.inf)},
        {"loss": "soft_l1", "f_scale": 0.2, "method": "trf"},
        {"xdata": T + GAPS[::-1], "ydata": Y + GAPS, "nan_policy": "omit", "sigma": 0.1 + T},
        {"ydata": Y + GAPS, "nan_policy": "omit", "sigma": CORRELATED},
    ],
    ids=lambda options: " ".join(options),
)
def test_curve_fit_matches_scipy(options):
    options = {"xdata": T, "ydata": Y} | options
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    wanted = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), **options, **tight)
    for found, value in zip(jaxlm.curve_fit(model, **options), wanted, strict=True):
        assert_allclose(found, value, rtol=1e-5)


def test_several_predictors_and_full_output():
    popt, _, info, message, ier = jaxlm.curve_fit(
        lambda x, a, b: a * x[0] + b * x[1], (T, T**2), Y, full_output=True
    )
    assert_allclose(popt, np.linalg.lstsq(np.stack([T, T**2], 1), Y)[0], rtol=1e-7)
    assert_allclose(info["fvec"], popt[0] * T + popt[1] * T**2 - Y, atol=1e-12)
    assert info["nfev"] > 1 and ier == 1 and "Converged" in message


@pytest.mark.slow
def test_curve_fit_under_transformations():
    def fit(y):
        popt, pcov = jaxlm.curve_fit(model, T, y, sigma=0.1 + T, ftol=0)
        return jnp.append(popt, pcov)

    ys = noisy(3)
    ys[0, 0] = np.nan
    found = jax.jit(jax.vmap(fit))(ys)
    assert np.isnan(found[0]).all()
    assert_allclose(found[1], fit(ys[1]), rtol=1e-7)
    assert_allclose(jax.jacrev(fit)(Y) @ np.cos(T), central(fit, Y, np.cos(T)), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"maxfev": 1}, RuntimeError, "Optimal parameters not found"),
        ({"ydata": Y + GAPS}, ValueError, "ydata"),
        ({"ydata": Y + GAPS, "nan_policy": "raise"}, ValueError, "ydata"),
        ({"ydata": Y[:, None]}, ValueError, "shape"),
        ({"sigma": np.ones(3)}, ValueError, "sigma"),
        ({"sigma": -CORRELATED}, ValueError, "sigma"),
        ({"sigma": 0 * T}, ValueError, "sigma"),
        ({"p0": [9, 9], "bounds": (0, 1)}, ValueError, "p0"),
        ({"f": lambda t, *p: t}, ValueError, "p0"),
        ({"x_scale": "jac"}, TypeError, "scaled automatically"),
        ({"jac_sparsity": np.eye(2)}, TypeError, "SparseProblem"),
    ],
)
def test_curve_fit_raises(options, error, text):
    with pytest.raises(error, match=text):
        jaxlm.curve_fit(**{"f": model, "xdata": T, "ydata": Y} | options)


def test_covariance_flags_only_what_is_undetermined():
    with pytest.warns(RuntimeWarning, match="determine"):
        _, pcov = jaxlm.curve_fit(lambda t, a, b, c: (a + 1e6 * b) * t + c, T, Y)
    assert np.isinf(pcov[0, 0]) and np.isinf(pcov[1, 1])
    assert_allclose(pcov[2, 2], np.polyfit(T, Y, 1, cov=True)[1][1, 1])
    assert np.isinf(jaxlm.covariance(lambda p: p.sum() - 1, START, absolute_sigma=True)).all()


def test_covariance_of_an_ill_conditioned_jacobian():
    rows = np.array([[1, 1], [1e-10, 0], [0, 1e-10]])
    found = jaxlm.covariance(lambda p: rows @ p, START, absolute_sigma=True)
    assert_allclose(found, np.array([[1, -1], [-1, 1]]) / 2e-20, rtol=1e-5)


def test_the_band_of_a_constant_fit_is_its_standard_error():
    def constant(t, c):
        return c

    figure = jaxlm.plotting.plot_fit(constant, T, Y, *jaxlm.curve_fit(constant, T, Y))
    band = figure.axes[0].collections[-1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.ptp(band) / 2, 1.959964 * Y.std(ddof=1) / 20**0.5, rtol=1e-6)


def test_history_plot():
    sol = jaxlm.least_squares(decay, START, (Y,), history=True)
    costs = jaxlm.plotting.plot_history(sol).axes[0].lines[0].get_ydata()
    assert len(costs) == sol.steps + 1 and costs[-1] == sol.cost
    with pytest.raises(ValueError, match="history=True"):
        jaxlm.plotting.plot_history(jaxlm.least_squares(decay, START, (Y,)))
