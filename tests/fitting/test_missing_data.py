"""However a gap is marked, the fit is that of the data without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from jaxlm.assimilation import FourDVar

from ..common import START, T, Y, assert_allclose, central

GAPS = np.isin(np.arange(20), [0, 7, 8])


def line(x, a, b):
    return a * x + b


def masked(values):
    return np.ma.masked_array(np.where(GAPS, -999, values), GAPS)


@pytest.mark.parametrize("where", ["xdata", "ydata", "sigma", "nan under the mask", "one row"])
def test_curve_fit_leaves_out_masked_points(where):
    data = {"f": line, "xdata": T, "ydata": Y, "sigma": 1 + T}
    wanted = scipy.optimize.curve_fit(line, T[~GAPS], Y[~GAPS], sigma=1 + T[~GAPS])
    if where == "one row":
        data |= {"f": lambda x, a, b: a * x[0] + b * x[1], "xdata": (masked(T), np.ones(20))}
    elif where == "nan under the mask":
        data["ydata"] = np.ma.masked_invalid(np.where(GAPS, np.nan, Y))
    else:
        data[where] = masked(data[where])
    for found, expected in zip(jaxlm.curve_fit(**data), wanted, strict=True):
        assert_allclose(found, expected, rtol=1e-5)


def test_nans_are_omitted_in_a_batch_whose_model_needs_numpy(dtype):
    def model(x, a, b):
        return a * np.sqrt(x) + b

    x = np.where(np.arange(20) == 3, np.nan, T)
    pixels = dtype([np.where(GAPS, np.nan, Y), np.full(20, np.nan)])
    popt, pcov = jax.jit(jax.vmap(lambda y: jaxlm.curve_fit(model, x, y, nan_policy="omit")))(
        pixels
    )
    wanted = scipy.optimize.curve_fit(model, x, pixels[0], nan_policy="omit")
    assert_allclose(popt[0], wanted[0], rtol=1e-4)
    assert_allclose(pcov[0], wanted[1], rtol=1e-4)
    assert np.isnan(popt[1]).all() and np.isnan(pcov[1]).all()


def test_no_data_at_all_is_an_error():
    with pytest.raises(ValueError, match="No datum is left"):
        jaxlm.curve_fit(line, T, np.ma.masked_all(20))


def test_ragged_data_that_are_padded_with_zeros_and_weighted_by_themselves():
    def residual(p, y, mask):
        return jnp.where(mask, (p[0] * jnp.exp(-p[1] * T) - y) / y, 0)

    @jax.jit
    def rate(y):
        return jaxlm.least_squares(residual, START, (y, ~GAPS)).x[1]

    y = np.where(GAPS, 0, 1 + Y)
    t, kept = T[~GAPS], y[~GAPS]
    wanted = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * t) / kept - 1, START)
    assert_allclose(rate(y), wanted.x[1], rtol=1e-3)
    assert_allclose(jax.jit(jax.grad(rate))(y) @ y**2, central(rate, y, y**2, 1e-3), rtol=1e-4)


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["dense", "cg"])
@pytest.mark.slow
def test_the_context_of_a_missing_observation_may_be_nan(solver):
    grid, places = np.linspace(0, 1, 6), np.array([[0.1, 0.5], [0.3, 0.9], [0.7, 0.2]])
    is_missing = np.array([[False, True], [True, True], [False, False]])
    observations = np.where(is_missing, np.nan, np.cos(3 * places))

    def observe(x, at):
        return jnp.exp(-(((at[:, None] - grid) / 0.3) ** 2)) @ jnp.tanh(x)

    @jax.jit
    @jax.value_and_grad
    def first_entry(variance, context):
        layer = FourDVar(lambda x: 0.9 * x, observe, variance, 0.1, linear_solver=solver)
        analysis = layer(np.zeros(6), observations, context=context)
        return jnp.where(analysis.solution.success, analysis.initial_state[0], jnp.nan)

    found = first_entry(0.5, np.where(is_missing, np.nan, places))
    assert_allclose(found, first_entry(0.5, places), rtol=1e-9)
    assert np.isnan(first_entry(0.5, np.where(places == 0.7, np.nan, places))[0])


def test_a_nan_that_the_operator_reads_as_a_flag_stays_one():
    def observe(x, gain):
        return jnp.where(jnp.isnan(gain), 1, gain) * x

    layer = FourDVar(lambda x: x, observe, 1.0, 1.0)
    analysis = layer(np.zeros(1), np.ones((2, 1)), context=np.array([[np.nan], [2]]))
    assert_allclose(analysis.initial_state, (1 + 2) / (1 + 1 + 4), rtol=1e-7)
