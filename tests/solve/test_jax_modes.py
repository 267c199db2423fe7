"""JAX's own modes and contexts."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxlm

from ..common import START, T, Y, assert_allclose, decay, noisy, optional, scipy_fit

MODES = {
    "strict promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "checking leaks": jax.checking_leaks,
    "debug nans": lambda: jax.debug_nans(True),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_a_healthy_solve_raises_nothing(mode):
    def rate(y):
        options = {"bounds": (0, 9), "ftol": 1e-15, "history": True, "max_steps": 50}
        return jaxlm.least_squares(decay, [1, 1], (y,), **options).x[1]

    with MODES[mode]():
        rates, slopes = jax.vmap(jax.value_and_grad(rate))(Y[None])
        alone = rate(Y)
        popt, _ = jaxlm.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T, Y, sigma=0.1)
    assert_allclose([rates[0], alone, popt[1]], scipy_fit().x[1], rtol=1e-6)
    assert np.isfinite(slopes).all()


def test_the_unused_rows_of_a_batchs_history_are_not_errors():
    with jax.debug_nans(True):
        sol = jaxlm.least_squares_batch(decay, np.ones((1, 2)), (Y[None],), history=True)
    assert sol.success.all() and np.isnan(sol.history.cost[0, -1])


def test_a_history_of_no_steps_is_empty():
    sol = jaxlm.least_squares(decay, np.ones(2), (Y,), history=True, max_steps=0)
    assert sol.status == jaxlm.Status.MAX_STEPS and sol.history.cost.shape == (0,)


def test_every_thread_of_a_batch_sees_the_configuration():
    def draw():
        return jax.random.normal(jax.random.key(0), (3,))

    with jax.threefry_partitionable(False):
        sol = jaxlm.least_squares_batch(lambda x: x - draw(), np.zeros((1024, 3)))
        assert_allclose(sol.x, np.tile(draw(), (1024, 1)))
    assert not np.allclose(sol.x[0], draw())


@pytest.mark.parametrize("chosen", [None, "tensorfloat32"])
def test_a_residual_has_exact_products_unless_the_user_chose_otherwise(chosen):
    def fit(matrix):
        return jaxlm.least_squares(lambda x: matrix @ x - 1, np.zeros(9, "f4")).x

    with jax.default_matmul_precision(chosen) if chosen else contextlib.nullcontext():
        text = jax.export.export(jax.jit(fit), platforms=["cuda"])(np.ones((12, 9), "f4"))
    products = [line for line in text.mlir_module().splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products) == (chosen is None)


def test_the_weights_of_a_flax_module_with_dropout_are_fitted():
    nnx = optional("flax.nnx")
    rngs = nnx.Rngs(0)
    net = nnx.Sequential(nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
    net.eval()
    sol = jaxlm.least_squares(lambda net: net(T[:, None])[:, 0] - (2 * T + 1), net)
    assert sol.success
    assert_allclose(sol.x(np.array([[5.0]])), 11, rtol=1e-5)


def test_a_whole_solution_can_be_exported_and_serialised():
    def fit(y):
        return jaxlm.least_squares(decay, START, (y,), history=True, max_steps=50)

    stored = jax.export.export(jax.jit(fit))(Y).serialize()
    sol = jax.export.deserialize(stored).call(Y)
    assert sol.success and sol.history.accepted[0]
    assert_allclose(sol.x, scipy_fit().x, rtol=1e-6)


def test_a_residual_may_ask_for_its_place_in_the_batch():
    def fit(y):
        return jaxlm.least_squares(lambda x: x - y * lax.axis_index("batch"), 0.5).x

    assert_allclose(jax.vmap(fit, axis_name="batch")(np.full(3, 2.0)), [0, 2, 4], atol=1e-12)


def test_a_residual_may_hold_a_check():
    def residual(p, y):
        checkify.check(jnp.all(y < 100), "the data are too large")
        return decay(p, y)

    def fit(y):
        return jaxlm.least_squares(residual, START, (y,)).x

    ys = noisy(2)
    for checked in (checkify.checkify(jax.vmap(fit)), jax.vmap(checkify.checkify(fit))):
        error, x = checked(ys)
        assert error.get() is None
        assert_allclose(x, [scipy_fit(y).x for y in ys], rtol=1e-6)
        assert "too large" in checked(ys + 100)[0].get()


@pytest.mark.parametrize(
    "call",
    [
        lambda big: jaxlm.least_squares(lambda x, y: x - y, 0.0, (big,)),
        lambda big: jaxlm.least_squares_batch(lambda x, y: x - y, np.zeros(2), (big,)),
        lambda big: jaxlm.covariance(lambda x, y: x - y, 0.0, (big.tolist(),)),
        lambda big: jaxlm.Term(jnp.subtract, [("x", np.arange(2))], (big,)),
    ],
)
def test_large_integers_in_data_are_refused_by_name(call):
    with jax.enable_x64(False), pytest.raises(ValueError, match="`(args|data)`.*x64"):
        call(np.array([1, 3_000_000_000]))


def test_large_integers_that_stand_for_real_numbers_are_converted():
    big = np.array([3_000_000_000])
    with jax.enable_x64(False):
        sol = jaxlm.least_squares(lambda x: x - 9e9, big, bounds=(big, 2 * big))
        layer = jaxlm.assimilation.FourDVar(lambda x: x, lambda x: x, big**2, big**2)
        analysis = layer(big, 3 * big[None])
    assert_allclose([sol.x, analysis.initial_state], 6e9, rtol=1e-5)


def test_data_that_float32_would_ruin_get_a_warning():
    times = 1.7e9 + 10 * np.arange(50.0)
    with jax.enable_x64(False):
        with pytest.warns(RuntimeWarning, match="x64"):
            jaxlm.least_squares(lambda x, t: x - t, 0.0, (times,))
        with pytest.warns(RuntimeWarning, match="x64"):
            jaxlm.least_squares(lambda x: x - times, 0.0)
        with warnings.catch_warnings(action="error"):
            jaxlm.least_squares(lambda x, t: x - t, 0.0, (times - 1.7e9 + 2000,))


def test_a_model_in_numpy_is_told_to_use_jax():
    with pytest.raises(TypeError) as caught:
        jaxlm.least_squares(lambda x: np.exp(x) - 2, 0.0)
    assert "use jax.numpy" in str(caught.value)
