"""Unknowns that keep their start."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal

import jaxlm

from ..common import START, T, Y, assert_allclose, decay, noisy, scipy_fit


def best_height(rate, y=Y):
    shape = jnp.exp(-rate * T)
    return shape @ y / (shape @ shape)


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["dense", "matrix-free"])
def test_the_others_are_fitted_and_follow_the_held_value(solver):
    def fit(rate):
        start = {"height": 1.0, "rate": rate}
        sol = jaxlm.least_squares(
            lambda p: decay([p["height"], p["rate"]], Y),
            start,
            fixed={"rate": True},
            linear_solver=solver,
        )
        return jnp.stack([sol.x["height"], sol.x["rate"]])

    x, slope = jax.jvp(fit, (0.7,), (1.0,))
    assert x[1] == 0.7
    assert_allclose(x[0], best_height(0.7), rtol=1e-8)
    assert_allclose(slope, [jax.grad(best_height)(0.7), 1], rtol=1e-7)


def test_each_fit_of_a_batch_may_hold_its_own():
    masks, ys = np.array([[False, False], [False, True], [True, False], [True, True]]), noisy(4)
    sol = jaxlm.least_squares_batch(
        decay, START, (ys,), in_axes=(None, 0), fixed=masks, bounds=(0, 9)
    )
    assert sol.success.all()
    assert_array_equal(np.asarray(sol.x)[masks], 1)
    assert_allclose(sol.x[0], scipy_fit(ys[0]).x, rtol=1e-6)
    assert_allclose(sol.x[1, 0], best_height(1.0, ys[1]), rtol=1e-7)
    with pytest.raises(ValueError, match="`fixed`.*3 rows for 4"):
        jaxlm.least_squares_batch(decay, START, (ys,), in_axes=(None, 0), fixed=masks[:3])


def test_curve_fit_equals_scipy_on_the_model_without_that_parameter():
    def model(t, a, k, b):
        return a * jnp.exp(-k * t) + b

    popt, pcov = jaxlm.curve_fit(model, T, Y, [1, 1, 0.1], fixed=[False, False, True])
    wanted = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t) + 0.1, T, Y, ftol=1e-14)
    assert_allclose(popt, [*wanted[0], 0.1], rtol=1e-5)
    assert_allclose(pcov, np.pad(wanted[1], (0, 1)), rtol=1e-4)
    found = jaxlm.covariance(lambda p: model(T, *p) - Y, popt, fixed=[False, False, True])
    assert_allclose(found, pcov)


@pytest.mark.slow
def test_rows_of_a_sparse_problem_and_parts_of_a_module():
    chain = jaxlm.Term(lambda p, q: q - p - 1, [("x", np.arange(3)), ("x", np.arange(1, 4))])
    problem = jaxlm.SparseProblem([chain], fixed={"x": np.arange(4) == 0})
    sol = jaxlm.least_squares(problem, {"x": np.zeros((4, 2))}, fixed={"x": np.arange(4) == 2})
    assert_allclose(sol.x["x"].T, [[0, 0, 0, 1]] * 2, atol=1e-7)

    net = eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0))
    fixed = eqx.tree_at(lambda n: n.layers[0].bias, jax.tree.map(lambda _: False, net), True)
    sol = jaxlm.least_squares(lambda n: n(jnp.ones(1)) - 3, net, fixed=fixed)
    assert sol.x.layers[0].bias == net.layers[0].bias and sol.cost < 1e-20


@pytest.mark.parametrize(
    ("fixed", "kind", "words"),
    [
        ({"a": 1}, TypeError, "booleans"),
        ({"b": True}, ValueError, "`fixed` names 'b'"),
        ({"a": [True]}, ValueError, r"`fixed` has shape \(1,\)"),
        ({"a": [True] * 3}, ValueError, "`fixed` has shape"),
    ],
)
def test_a_bad_mask_is_named(fixed, kind, words):
    with pytest.raises(kind, match=words):
        jaxlm.least_squares(lambda p: decay(p["a"], Y), {"a": START}, fixed=fixed)
