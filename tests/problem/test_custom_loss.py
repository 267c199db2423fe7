import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import START, T, Y, assert_allclose, central, compilations, decay

SPOILT = Y + 3 * (np.arange(len(Y)) % 7 == 3)
BY_HAND = {
    jaxlm.Huber: lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(z) - 1),
    jaxlm.SoftL1: lambda z: 2 * jnp.sqrt(1 + z),
    jaxlm.Cauchy: lambda z: jnp.log(1 + z),
}


def padded(p, y):
    """Some residuals are exactly zero, where a root has no derivative."""
    return jnp.append(decay(p, y), 0 * p)


@pytest.mark.parametrize("kind", BY_HAND)
@pytest.mark.slow
def test_a_loss_by_hand_equals_the_built_in_one(kind):
    def results(make):
        def rate(y, scale):
            sol = jaxlm.least_squares(padded, START, (y,), loss=make(scale))
            return sol.x[1] + sol.cost

        return np.hstack(jax.tree.leaves(jax.jit(jax.value_and_grad(rate, (0, 1)))(SPOILT, 0.3)))

    own = results(lambda scale: jaxlm.CustomLoss(BY_HAND[kind], scale))
    assert_allclose(own, results(kind), rtol=1e-6, atol=1e-8)


def test_exact_data_are_fitted_though_the_formula_cancels(dtype):
    y, loss = (2 * np.exp(-T)).astype(dtype), jaxlm.CustomLoss(BY_HAND[jaxlm.SoftL1])
    sol = jaxlm.least_squares(decay, START.astype(dtype), (y, T.astype(dtype)), loss=loss)
    assert sol.success
    assert_allclose(sol.x, [2, 1], rtol=20 * np.finfo(dtype).eps)


class Power(eqx.Module):
    exponent: jax.Array

    def __call__(self, z):
        return (1 + z) ** self.exponent


def test_the_shape_has_a_derivative_and_a_new_one_is_not_compiled_again():
    def rate(exponent):
        loss = jaxlm.CustomLoss(Power(exponent), 0.2)
        return jaxlm.least_squares(decay, START, (SPOILT,), loss=loss).x[1]

    rate(np.float64(0.2))
    with compilations() as seen:
        expected = central(rate, np.float64(0.3), h=1e-4)
    assert not seen
    assert_allclose(jax.grad(rate)(0.3), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_term_of_a_sparse_problem_takes_one():
    def fit(loss):
        rows = [("p", np.zeros(len(T), int))]
        term = jaxlm.Term(decay, rows, (SPOILT, T), loss=loss, loss_on="norm")
        return jaxlm.least_squares(jaxlm.SparseProblem([term]), {"p": START[None]}).x["p"]

    assert_allclose(fit(jaxlm.CustomLoss(jnp.log1p)), fit(jaxlm.Cauchy()), rtol=1e-7)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="`rho` must be a function"):
        jaxlm.CustomLoss("huber")
    with pytest.raises(ValueError, match="a number to a number"):
        jaxlm.least_squares(decay, START, (Y,), loss=jaxlm.CustomLoss(lambda z: z * jnp.ones(3)))
    for rho in jnp.sqrt, lambda z: jnp.exp(-z):
        with pytest.raises(ValueError, match="rise from z = 0 with a finite slope"):
            jaxlm.least_squares(decay, START, (Y,), loss=jaxlm.CustomLoss(rho))

    def traced(power):
        return jaxlm.least_squares(decay, START, (Y,), loss=jaxlm.CustomLoss(lambda z: z**power))

    assert jax.vmap(traced)(np.array([0.5, 1])).success.tolist() == [False, True]
