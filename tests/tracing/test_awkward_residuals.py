"""Residuals that are easy to trace or rewrite wrongly, each in both precisions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_array_equal

import jaxlm
from jaxlm import Status

from ..common import T, assert_allclose, compilations


def tolerance(dtype):
    return 30 * np.finfo(dtype).eps ** 0.75


# Each is zero at a = 2, k = 1.3, and is given the curve a·exp(−kt), that at the answer, and a size.
NEAR_THE_LARGEST = {
    "divisor": lambda curve, y, size: (size * curve - size * y) / (size / 100),
    "moving divisor": lambda curve, y, size: size / (size * (1 + curve)) - 1 / (1 + y),
    "base": lambda curve, y, size: ((size * curve) ** 0.5 - (size * y) ** 0.5) / size**0.5,
    "negative power": lambda curve, y, size: (
        (size * (1 + curve)) ** -0.5 * size**0.5 - (1 + y) ** -0.5
    ),
    "exponentials": lambda curve, y, size: (
        jnp.exp(np.log(size) + curve) / jnp.exp(np.log(size) + 2 * curve) - jnp.exp(-y)
    ),
}


@pytest.mark.parametrize("name", NEAR_THE_LARGEST)
@pytest.mark.slow
def test_a_divisor_or_a_base_near_the_largest_number(name, dtype):
    size = 1e33 if dtype is np.float32 else 1e303

    def residual(p):
        return NEAR_THE_LARGEST[name](p[0] * jnp.exp(-p[1] * T), 2 * np.exp(-1.3 * T), size)

    sol = jaxlm.least_squares(residual, np.array([1.7, 1.1]))
    assert sol.success
    assert_allclose(sol.x, [2, 1.3], rtol=tolerance(dtype))


def test_a_custom_rule_from_complex_to_real_in_a_batch(dtype):
    power = jax.custom_jvp(lambda z: z.real**2 + z.imag**2)
    power.defjvp(lambda z, dz: (power(*z), 2 * (z[0].conj() * dz[0]).real))

    def fit(y):
        return jaxlm.least_squares(lambda p: power(p[0] + 1j * p[1] * T) - y, np.ones(2))

    truth = np.array([[2.0, 0.5], [0.7, 3]])
    sol = jax.vmap(fit)(truth[:, :1] ** 2 + (truth[:, 1:] * T) ** 2)
    assert sol.success.all()
    assert_allclose(sol.x, truth, rtol=tolerance(dtype))


def closed_jvp(c):
    function = jax.custom_jvp(lambda x: c * jnp.exp(x))
    function.defjvp(lambda x, t: (function(*x), function(*x) * t[0]))
    return function


def closed_vjp(c):
    function = jax.custom_vjp(lambda x: c * jnp.exp(x))
    function.defvjp(lambda x: (function(x),) * 2, lambda value, u: (value * u,))
    return function


def root_with(make, c):
    return jaxlm.least_squares(lambda x: make(c)(x) - 3, 0.0).x


@pytest.mark.parametrize("make", [closed_jvp, closed_vjp])
def test_the_gradient_in_a_value_that_a_custom_rule_closes_over_is_refused(make, dtype):
    root = functools.partial(root_with, make)
    for gradient in (jax.jit(jax.grad(root)), jax.grad(root)):
        with pytest.raises(RuntimeError, match="closes over"):
            gradient(2.0)


@pytest.mark.parametrize("make", [closed_jvp, closed_vjp])
def test_a_custom_rule_may_close_over_a_value_that_is_not_differentiated(make):
    def root(y, c):
        return jaxlm.least_squares(lambda x: make(c)(x) - y, 0.0).x

    assert_allclose(jax.jit(jax.value_and_grad(root))(3.0, 2.0), [np.log(1.5), 1 / 3])


@pytest.mark.slow
def test_a_stencil_draws_the_numbers_of_its_own_setting(dtype):
    def draw():
        with jax.threefry_partitionable(False):
            return jax.random.normal(jax.random.key(0), (600,))

    sol = jaxlm.least_squares(lambda x: jnp.roll(x, 1) - draw(), np.zeros(600))
    assert_allclose(np.roll(sol.x, 1), draw(), atol=tolerance(dtype))


@pytest.mark.slow
def test_a_zero_of_the_residuals_own_times_nan_is_nan_in_a_sparse_problem(dtype):
    def observation(x, y):
        return x - 1 + jnp.eye(2)[0, 1] * y + jax.jit(lambda y: 0 * y)(y)

    term = jaxlm.Term(observation, [("x", np.arange(3))], (np.array([0, np.nan, 0]),))
    sol = jaxlm.least_squares(jaxlm.SparseProblem([term]), {"x": np.zeros(3)})
    assert sol.status == Status.NONFINITE_RESIDUAL


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_jitted_model_still_works_after_curve_fit(is_nested, dtype):
    weights = np.linspace(1, 2, len(T))
    model = jax.jit(lambda t, a, k: a * weights * jnp.exp(-k * t))
    fitted = (lambda t, a, k: model(t, a, k)) if is_nested else model

    def fit_and_call():
        popt, _ = jaxlm.curve_fit(fitted, T, 2 * weights * np.exp(-T))
        assert_allclose(popt, [2, 1], rtol=1e-12)
        assert_allclose(model(T, *popt), 2 * weights * np.exp(-T), rtol=1e-6)
        assert model(T, 2.0, 1.0).dtype == dtype

    fit_and_call()
    with compilations() as seen:
        fit_and_call()
    assert len(seen) <= 2  # The model's own two programs, and not the solver's.


def with_callback(t, a, k):
    @jax.custom_jvp
    def exp(z):
        return jax.pure_callback(np.exp, z, z, vmap_method="expand_dims")

    exp.defjvp(lambda z, dz: (exp(*z), exp(*z) * dz[0]))
    return a * exp(-k * t)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_curve_fit_with_a_callback_on_many_points(x64, globally):
    t = np.linspace(0, 3, 20_000)
    with globally(x64):
        popt, _ = jaxlm.curve_fit(jax.jit(with_callback), t, 2 * np.exp(-1.3 * t))
    assert_allclose(popt, [2, 1.3], rtol=1e-12)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_a_host_factorisation_under_a_setting_that_is_not_the_global_one(x64, globally):
    i, y = np.arange(3000), np.sin(np.arange(3000))
    terms = [jaxlm.Term(lambda a, b, y: 3 * a - b - y, [("x", i), ("x", np.roll(i, 1))], (y,))]
    with globally(not x64), jax.enable_x64(x64):
        options = {"linear_solver": jaxlm.SparseCholesky()}
        sol = jaxlm.least_squares(jaxlm.SparseProblem(terms), {"x": 0 * y}, **options)
        x = np.asarray(sol.x["x"])
    assert_allclose(3 * x - np.roll(x, 1), y, atol=1e-13 if x64 else 1e-5)


@pytest.mark.slow
def test_a_residual_that_fills_a_ref(dtype):
    def residual(p, y):
        out = jax.new_ref(jnp.zeros(3))
        out[0], out[1] = p[0] - y, p[1] ** 2 - 4
        out[2] = out[0] * p[1]
        return out[...]

    def fit(y):
        return jaxlm.least_squares(residual, np.ones(2), (y,)).x

    assert_allclose(fit(3.0), [3, 2], rtol=tolerance(dtype))
    slopes = jax.vmap(jax.jacrev(fit))(np.array([3.0, 4]))
    assert_allclose(slopes, [[1, 0]] * 2, atol=tolerance(dtype))


@pytest.mark.slow
def test_random_keys_in_the_aux_of_a_batch_in_pieces(dtype, monkeypatch):
    monkeypatch.setattr("jaxlm._solve.streaming._PIECE_BYTES", 8000)
    seeds = np.arange(1024)
    sol = jaxlm.least_squares_batch(
        lambda x, seed: (x - 1, jax.random.key(seed)), np.zeros(1024), (seeds,), has_aux=True
    )
    assert sol.aux.dtype == jax.random.key(0).dtype
    wanted = jax.vmap(jax.random.key)(seeds)
    assert_array_equal(jax.random.key_data(sol.aux), jax.random.key_data(wanted))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_while_loop_for_each_datum_stops_at_its_own_turn(wrap):
    def doubled_past_eight(value):
        return lax.while_loop(lambda v: v < 8, lambda v: 2 * v, value)

    def fit(y):
        model = wrap(jax.vmap(jax.vmap(doubled_past_eight)))
        return jaxlm.least_squares(lambda k: model(k * np.array([[1, 3], [5, 11]])) - y, 1.1).x

    slopes = np.array([[8.0, 12], [10, 11]])
    value, gradient = jax.value_and_grad(fit)(1.2 * slopes)
    assert_allclose(value, 1.2)
    assert_allclose(gradient, slopes / np.sum(slopes**2))


def by_custom_root(k):
    def newton(f, y):
        return lax.fori_loop(0, 20, lambda _, y: y - f(y) / jax.grad(f)(y), y)

    return lax.custom_root(lambda y: y + y**3 - k, 0 * k, newton, lambda g, y: y / g(1.0))


# Each makes new Python functions whenever it is called.
WITH_NEW_FUNCTIONS = {
    "odeint": lambda k: odeint(lambda y, t: -k * y, 1.0 + 0 * k, jnp.array([0.0, 1]))[1],
    "custom_root": by_custom_root,
    "reduce": lambda k: lax.reduce(k * T.astype(k.dtype), 0.0, lambda a, b: a + b, [0]),
}


@pytest.mark.parametrize("name", WITH_NEW_FUNCTIONS)
@pytest.mark.slow
def test_a_second_solve_compiles_nothing(name, dtype):
    def fit(y):
        return jaxlm.least_squares(lambda k: WITH_NEW_FUNCTIONS[name](k) - y, 1.0)

    assert abs(fit(0.5).residual) < 1e-5
    with compilations() as seen:
        sol = fit(0.5)
    assert not seen and sol.success


def test_a_function_inside_another_operation_is_read_again():
    def fit(scale):
        def solve(k):
            return lax.custom_linear_solve(lambda v: scale * v, k, lambda _, b: b / scale)

        return jaxlm.least_squares(lambda k: solve(k) - 1, 1.0).x

    assert_allclose([fit(2.0), fit(3.0)], [2, 3])


def test_a_residual_may_turn_on_x64_for_itself():
    times = 1e9 + T

    def residual(p):
        with jax.enable_x64(True):
            wide = p.astype(jnp.float64)
            return ((wide[0] * times - 1e9 * wide[0]) + wide[1] - (2 * T + 1)).astype(jnp.float32)

    with jax.enable_x64(False):
        sol = jaxlm.least_squares(residual, np.zeros(2))
    assert sol.success
    assert_allclose(sol.x, [2, 1], rtol=1e-5)


def test_curve_fit_refuses_a_callback_that_has_no_rule(globally):
    def model(t, a, k):
        return a * jax.pure_callback(np.exp, t, -k * t)

    with globally(False), pytest.raises(TypeError, match="custom_jvp"):
        jaxlm.curve_fit(model, T, 2 * np.exp(-0.7 * T))


def test_curve_fit_takes_indices_that_jit_has_seen_in_32_bits():
    group = np.arange(len(T)) % 2
    model = jax.jit(lambda t, a, b: jnp.stack([a, b])[group] * jnp.exp(-t))
    with jax.enable_x64(False):
        for _ in range(2):
            assert_allclose(jaxlm.curve_fit(model, T, model(T, 2.0, 3.0))[0], [2, 3], rtol=1e-6)


def test_a_closure_is_refused_inside_the_residuals_own_transformations():
    def root(c):
        mapped = jax.vmap(jax.jit(closed_vjp(c)))
        return jaxlm.least_squares(lambda x: mapped(x) - 3, np.zeros(1)).x[0]

    with pytest.raises(Exception, match="close[sd].over"):
        jax.jit(jax.grad(root))(2.0)
