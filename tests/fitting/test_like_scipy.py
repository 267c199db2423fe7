"""`curve_fit` takes what SciPy's takes and gives what it gives, even with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxlm

from ..common import T, Y, assert_allclose

NOISE = np.random.default_rng(0).normal(size=20)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


@pytest.fixture(autouse=True)
def float32_default():
    with jax.enable_x64(False):
        yield
        assert jnp.ones(1).dtype == "f4"


def line(x, a, b):
    return a * x + b


def soft_l1(z):
    rho = np.empty((3, z.size))
    rho[:] = 2 * (np.sqrt(1 + z) - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5
    return rho


CASES = {
    "unix times": {"f": lambda t, a, b: a * (t - 1.7e9) + b, "xdata": 1.7e9 + T},
    "integer times": {"f": lambda t, a, b: a * (t - 4e9) + b, "xdata": 4 * 10**9 + np.arange(20)},
    "tiny values": {"ydata": 1e-18 * Y, "p0": [1e-18, 1e-18]},
    "tiny sigma": {"sigma": 1e-20, "absolute_sigma": True},
    "ohms and farads": {
        "f": lambda w, r, c: r / (1 + (w * r * c) ** 2) / 1e6,
        "xdata": 1e6 * T,
        "p0": [1e6, 1e-12],
    },
    "a mask that hides nothing": {"ydata": np.ma.masked_greater(Y, 9)},
    "a Jacobian": {"jac": lambda x, a, b: np.column_stack([x, np.ones_like(x)])},
    "differences": {"jac": "3-point", "diff_step": 1e-5, "method": "trf"},
    "objects": {"xdata": T.astype(object), "ydata": pd.Series(Y, dtype=object)},
    "table": {
        "f": lambda d, a, b: a * d["t"].values + b * d.u.to_numpy(),
        "xdata": pd.DataFrame({"t": T, "u": T**2, "name": "x"}),
    },
    "indices": {
        "f": lambda d, a, b: a * T[d["i"]] + b * np.sqrt(d["u"]),
        "xdata": {"i": np.arange(20)[::-1], "u": T},
    },
    "scalar ydata": {"f": lambda x, a, b: a * x + b - Y, "ydata": 0.0},
    "bounds as an array": {"bounds": np.array([[-9, 0], [9, 1.2]]), "max_nfev": 1e4},
    "negative sigma": {"sigma": np.where(NOISE > 0, 0.1, -0.2)},
    "callable loss": {"loss": soft_l1, "f_scale": 0.2, "method": "trf"},
    "omitted rows": {
        "f": lambda x, a, b: a * x / x[-1] + b,
        "ydata": np.append(Y[:-1], np.nan),
        "nan_policy": "omit",
    },
}


@pytest.mark.parametrize("name", CASES)
def test_scipys_answer_and_errors(name):
    options = {"f": line, "xdata": T, "ydata": Y} | CASES[name]
    found, wanted = jaxlm.curve_fit(**options), scipy.optimize.curve_fit(**options, **TIGHT)
    assert all(isinstance(array, jax.Array) for array in found)
    assert_allclose(found[0], wanted[0], rtol=1e-6)
    assert_allclose(found[1], wanted[1], rtol=1e-4)


@pytest.mark.slow
def test_float32_data_for_a_quadratic_far_from_zero():
    x, y = np.float32(100 + T), np.float32(Y)
    popt, pcov = jaxlm.curve_fit(lambda x, a, b, c: a * x**2 + b * x + c, x, y)
    values, covariance = np.polyfit(x.astype(float), y.astype(float), 2, cov=True)
    assert_allclose(popt, values, rtol=1e-7)
    assert_allclose(pcov, covariance, rtol=1e-5)
    assert jnp.allclose(popt, values) and jnp.isfinite(jnp.diag(pcov)).all()


@pytest.mark.parametrize("convert", [np.asarray, pd.Series, list, lambda dates: dates.date])
def test_dates_are_refused(convert):
    with pytest.raises(TypeError, match="Convert dates.* to numbers"):
        jaxlm.curve_fit(line, convert(pd.date_range("2020-01-01", periods=20)), Y)


@pytest.mark.slow
def test_a_plateau_is_left_or_named():
    def model(x, a, k, c):
        return a * jnp.exp(-k * x) + c

    x = np.linspace(40, 60, 20)
    assert_allclose(jaxlm.curve_fit(model, x, 5 * np.exp(-x / 20) + 1)[0], [5, 0.05, 1])
    found = jaxlm.curve_fit(model, 8 * x, y := 3 + 0.1 * NOISE)[0]
    assert np.std(model(8 * x, *found) - y) < 0.99 * np.std(y)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="determine `a`, `k`"):
        _, pcov = jaxlm.curve_fit(model, 8 * x, np.full(20, 3.0))
    assert np.isinf(np.diag(pcov)).tolist() == [True, True, False]


def test_a_parameter_that_equal_bounds_hold():
    popt, pcov = jaxlm.curve_fit(line, T, Y, bounds=([-9, 1.5], [9, 1.5]))
    value, variance = scipy.optimize.curve_fit(lambda x, a: line(x, a, 1.5), T, Y)
    assert_allclose(popt, [*value, 1.5], rtol=1e-6)
    assert_allclose(pcov, [[variance.item(), 0], [0, 0]], rtol=1e-6)
