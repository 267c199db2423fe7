"""Derivatives through residuals that have one mode only, a custom rule or a branch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm

from ..common import START, TIGHT, T, Y, assert_allclose, central, noisy
from .test_derivatives import SOLVERS


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, g: (value * g,))


def forward_only_exp(x):
    def add_term(state):
        k, term, total = state
        return k + 1, term * x / k, total + term * x / k

    one = jnp.ones_like(x)
    return jax.lax.while_loop(lambda s: jnp.abs(s[1]).max() > 1e-18, add_term, (1.0, one, one))[2]


@SOLVERS
@pytest.mark.parametrize("exp", [reverse_only_exp, forward_only_exp], ids=["reverse", "forward"])
@pytest.mark.slow
def test_residuals_with_one_mode_of_differentiation(exp, solver):
    def rate(s, exp):
        def residual(p):
            return p[0] * exp(-p[1] * T * s) - Y

        return jaxlm.least_squares(residual, START, linear_solver=solver).x[1]

    value, gradient = jax.value_and_grad(rate)(1.0, exp)
    assert_allclose(value, rate(1.0, jnp.exp), rtol=1e-7)
    assert_allclose(gradient, -value, rtol=1e-6)


@jax.custom_vjp
def opaque_exp(x):
    return jnp.exp(x)


opaque_exp.defvjp(
    lambda x: (jnp.exp(x), x),
    lambda x, g: (g * jax.pure_callback(np.exp, x, x, vmap_method="expand_dims"),),
)


@pytest.mark.slow
def test_a_solve_with_reverse_mode_only_can_be_the_residual_of_another():
    def logarithm(y):
        return jaxlm.least_squares(lambda x: reverse_only_exp(x * y) - y, 0.0).x * y

    assert_allclose(jaxlm.least_squares(lambda y: logarithm(y) - 0.5, 1.2).x, np.exp(0.5))


def exp_by_cases(z):
    """The unused branch is NaN."""
    return jax.lax.cond(z[-1] < 0, jnp.exp, lambda z: jnp.exp(z) + 0 * jnp.sqrt(z[-1]), z)


@pytest.mark.parametrize("exp", [exp_by_cases, reverse_only_exp])
def test_the_gradient_of_a_batch_passes_through_a_cond_or_a_custom_vjp(exp):
    def total(clock, times, exp):
        def fit(t):
            def residual(p):
                return p[0] * exp(-p[1] * clock * t) - Y, (exp(-p * t[1]), 3)

            sol = jaxlm.least_squares(residual, START, has_aux=True, **TIGHT)
            return sol.x.prod() + sol.cost + sol.aux[0].sum()

        return jax.vmap(fit)(times).sum()

    gradient, times = jax.grad(total, (0, 1)), np.stack([T, T**1.1])
    found, wanted = gradient(0.9, times, exp), gradient(0.9, times, jnp.exp)
    assert_allclose(np.append(*found), np.append(*wanted), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_rule_with_no_derivative_of_its_own_gives_first_derivatives():
    def outputs(theta, exp):
        def residual(p):
            return p[0] * exp(-p[1] * T ** theta[0]) - theta[1] * Y, (exp(p * theta[0]), 3)

        options = {"loss": jaxlm.SoftL1(theta[2]), "bounds": (0, 9), "has_aux": True}
        sol = jaxlm.least_squares(residual, START, **options)
        return jnp.hstack([sol.x, sol.cost, sol.residual[3], sol.aux[0]])

    at = np.array([1.2, 0.9, 0.3])
    found, wanted = (
        jax.jit(jax.jacrev(outputs), static_argnums=1)(at, f) for f in (opaque_exp, jnp.exp)
    )
    assert_allclose(found, wanted, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("exp", [opaque_exp, forward_only_exp], ids=["reverse", "forward"])
@pytest.mark.slow
def test_one_mode_gives_the_gradient_in_complex_data_and_bounds_in_a_batch(exp):
    def rate(y, upper, exp):
        def residual(p):
            return p[0] * exp(-p[1] * T) * np.exp(1j * T) - y

        return jaxlm.least_squares(residual, START, bounds=(0, upper)).x[1]

    def gradients(exp):
        each = jax.vmap(jax.grad(lambda *given: rate(*given, exp), (0, 1)), (0, None))
        return jax.jit(each)(noisy(2) * np.exp(1.2j * T), np.array([1.5, np.inf]))

    for found, wanted in zip(gradients(exp), gradients(jnp.exp), strict=True):
        assert_allclose(found, wanted, atol=1e-7)


def test_a_missing_second_derivative_names_the_remedy():
    def fit(y):
        return jaxlm.least_squares(lambda x: opaque_exp(x) - y, 0.0).x

    with pytest.raises(TypeError, match="custom_jvp"):
        jax.make_jaxpr(jax.grad(jax.grad(fit)))(2.0)


@pytest.mark.slow
def test_the_gradient_through_the_default_adjoint_of_diffrax(dtype):
    diffrax = pytest.importorskip("diffrax")

    def residual(k, y):
        term, times = diffrax.ODETerm(lambda t, u, k: -k * u), diffrax.SaveAt(ts=T)
        return diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 3, 0.02, 2.0, k, saveat=times).ys - y

    def peer(y):
        options = {"jac": "cs", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
        return scipy.optimize.least_squares(lambda k: 2 * np.exp(-k * T) - y, 1.0, **options).x[0]

    gradient = jax.jit(jax.grad(lambda y: jaxlm.least_squares(residual, 1.0, (y,)).x))(Y)
    assert_allclose(gradient, [central(peer, Y, e, 1e-3) for e in np.eye(len(Y))], atol=1e-4)


def test_a_cond_beside_an_operation_that_jax_defines_by_others():
    """`expm` holds both."""

    def root(y):
        def residual(x):
            return jax.scipy.linalg.expm(x * jnp.eye(2)).trace() / 2 - y

        return jaxlm.least_squares(residual, 0.5).x

    assert_allclose(jax.jit(lambda y: jax.jvp(root, (y,), (1.0,))[1])(4.0), 0.25)
