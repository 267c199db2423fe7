"""Derivatives of minima at which the usual optimality condition says nothing, or too much."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._tracing.pieces import is_piecewise

from ..common import assert_allclose

pytestmark = pytest.mark.usefixtures("compiler")


def tolerance(dtype):
    return 1e-7 if dtype is np.float64 else 5e-3


def test_a_minimum_follows_its_kink_until_it_is_pulled_off(dtype):
    def minimum(inputs):
        pull, corner = inputs
        return jaxlm.least_squares(lambda x: [x - pull, jnp.abs(x - corner) + 1], dtype(2)).x

    inputs = np.array([[0.3, 0], [0.3, 0.7], [3, 0.5]], dtype)
    found = jax.jit(jax.vmap(jax.grad(minimum)))(inputs)
    assert_allclose(found, [[0, 1], [0, 1], [0.5, 0.5]], atol=tolerance(dtype))


@pytest.mark.slow
def test_a_minimum_slides_along_a_curved_kink(dtype):
    def nearest(target, radius):
        def residual(x):
            return x - target, jnp.maximum(x @ x - radius**2, 0) + 5

        return jaxlm.least_squares(residual, on_circle(target, radius)).x

    def on_circle(target, radius):
        return radius * target / jnp.linalg.norm(target)

    inputs = np.array([3, 1], dtype), dtype(2)
    found, expected = (jax.jacfwd(f, (0, 1))(*inputs) for f in (nearest, on_circle))
    assert_allclose(np.column_stack(found), np.column_stack(expected), atol=tolerance(dtype))


@pytest.mark.slow
def test_several_kinks_act_together():
    def minimum(target):
        def residual(x):
            return x - target, jnp.abs(x[:2] - jnp.array([0, 1]) * x[2]) + 2

        return jaxlm.least_squares(residual, np.array([0, 0.45, 0.45, 0.4])).x

    expected = np.array([[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 2]]) / 2
    assert_allclose(jax.jacrev(minimum)(np.array([0.3, 0.1, 0.8, 0.4])), expected, atol=1e-6)


@pytest.mark.slow
def test_a_kink_acts_together_with_a_constraint():
    def minimum(target):
        whole = jaxlm.Constraint(jnp.sum, 1, 1)
        start = np.array([0, 0.5, 0.5])
        return jaxlm.least_squares(
            lambda x: (x - target, jnp.abs(x[0]) + 2), start, constraints=whole
        ).x

    expected = np.array([[0, 0, 0], [0, 1, -1], [0, -1, 1]]) / 2
    assert_allclose(jax.jacrev(minimum)(np.array([0.3, 0.5, 0.5])), expected, atol=1e-6)


@pytest.mark.slow
def test_a_minimum_stays_on_a_knot_of_a_table():
    def minimum(knot):
        knots, values = jnp.array([-1, knot, 2]), np.array([3.0, 1, 2])
        return jaxlm.least_squares(lambda x: [jnp.interp(x, knots, values), 0.1 * x], 1.5).x

    assert_allclose(jax.grad(minimum)(0.4), 1, rtol=1e-7)


def test_a_rate_with_no_amplitude_or_on_a_plateau_has_no_derivative(dtype):
    t = np.linspace(0, 3, 12, dtype=dtype)

    def fit(y):
        return jaxlm.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, jnp.ones(3)).x

    data = np.stack([np.full(12, 0.7), np.r_[3, 0.6, np.full(10, 0.7)]]).astype(dtype)
    xs, jacobians = jax.jit(jax.vmap(lambda y: (fit(y), jax.jacrev(fit)(y))))(data)
    for x, jacobian in zip(xs, jacobians, strict=True):
        linear = np.linalg.pinv(np.column_stack([np.exp(-x[1] * t), t**0]))
        assert_allclose(jacobian, np.insert(linear, 1, 0, axis=0), atol=tolerance(dtype))


def test_an_unknown_that_merely_is_zero_keeps_its_derivative(dtype):
    t = np.linspace(-1, 1, 9, dtype=dtype)

    def centre(y):
        return jaxlm.least_squares(
            lambda p: p[0] * jnp.cos(t - p[1]) - y, np.array([1, 0], dtype)
        ).x[1]

    expected = np.sin(t) / (2 * np.sum(np.sin(t) ** 2))
    assert_allclose(jax.grad(centre)(2 * np.cos(t)), expected, atol=tolerance(dtype))


def test_only_a_librarys_functions_are_known_to_be_smooth():
    def has_pieces(function):
        jaxpr = jax.make_jaxpr(function)(jnp.eye(3)).jaxpr
        return is_piecewise(jaxpr, jaxpr.invars)

    @jax.jit
    def expm(a):
        return abs(a)

    smooth = (
        jax.scipy.linalg.expm,
        jnp.linalg.pinv,
        jnp.sinc,
        lambda a: jaxlm.poisson_residual(a, 1),
    )
    assert not any(map(has_pieces, smooth))
    assert has_pieces(expm) and has_pieces(lambda a: jnp.linalg.norm(a, 1))
