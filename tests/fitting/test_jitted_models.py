"""`curve_fit` does not trace a jitted model again, for as long as JAX would not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import T, Y, assert_allclose, compilations, noisy


def model(t, height, rate):
    return height * jnp.exp(-rate * t)


def test_a_loop_of_fits_agrees_with_the_plain_model_and_compiles_once(dtype):
    jitted, options = jax.jit(model), {"bounds": (0, 9), "loss": "huber", "sigma": 1 + T}
    jaxlm.curve_fit(jitted, T, Y, ftol=1e-9, **options)
    with compilations() as seen:
        found = [jaxlm.curve_fit(jitted, T, y, ftol=1e-15, **options) for y in noisy(3)]
    assert not seen
    for y, (popt, pcov) in zip(noisy(3), found, strict=True):
        wanted = jaxlm.curve_fit(model, T, y, ftol=1e-15, **options)
        assert_allclose(popt, wanted[0], rtol=1e-12)
        assert_allclose(pcov, wanted[1], rtol=1e-6)


def test_a_fit_follows_the_model_once_jax_traces_it_again():
    factor = 1.0
    jitted = jax.jit(lambda t, slope: factor * slope * t)
    assert_allclose(jaxlm.curve_fit(jitted, T, 6 * T + 1e-9)[0], [6])
    factor = 2.0
    jitted.clear_cache()
    assert_allclose(jaxlm.curve_fit(jitted, T, 6 * T + 1e-9)[0], [3])


def test_failures_and_bad_options_still_raise():
    jitted = jax.jit(model)
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        jaxlm.curve_fit(jitted, T, Y, maxfev=1)
    with pytest.raises(ValueError, match="ftol"):
        jaxlm.curve_fit(jitted, T, Y, ftol=-1)
    with pytest.raises(ValueError, match="shape"):
        jaxlm.curve_fit(jitted, T, np.ones(3))
