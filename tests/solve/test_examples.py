"""`PerExample`, and problems with more unknowns than residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxlm
from benchmarks.problems import pinn
from jaxlm._problem import examples
from jaxlm._transforms import memory
from jaxlm._transforms.autodiff import jacobian

from ..common import START, T, Y, assert_allclose, central, decay, scipy_fit

RNG = np.random.default_rng(0)
WIDE, TARGET = RNG.normal(size=(12, 600)) / 25, RNG.normal(size=12)


def test_a_list_with_several_outputs_a_loss_and_args_equals_scipy():
    def pair(p, t, y, factor):
        return {"first": factor * decay(p, y[0], t[0]), "second": factor * decay(p, y[1], t[1])}

    parts = [
        jaxlm.PerExample(pair, (T[:16].reshape(8, 2), Y[:16].reshape(8, 2))),
        lambda p, factor: factor * decay(p, Y[16:], T[16:]),
    ]
    sol = jaxlm.least_squares(parts, START, (1.0,), loss=jaxlm.SoftL1(0.2))
    assert_allclose(sol.x, scipy_fit(loss="soft_l1", f_scale=0.2).x, rtol=1e-6)
    jax.tree.map(assert_allclose, sol.residual, [part(sol.x, 1.0) for part in parts])
    wanted = jaxlm.uncertainty(decay, sol.x, (Y,), loss="soft_l1").std()
    assert_allclose(jaxlm.uncertainty(parts, sol.x, (1.0,), loss="soft_l1").std(), wanted)


@pytest.mark.parametrize(
    ("data", "kind", "words"),
    [
        ((T, Y[1:]), ValueError, r"\(20,\), \(19,\)"),
        ((T, 2.0), ValueError, "`args`"),
        ((), ValueError, "one row for each example"),
        (T, TypeError, "tuple"),
    ],
)
def test_mismatched_data_are_named(data, kind, words):
    with pytest.raises(kind, match=words):
        jaxlm.PerExample(decay, data)


@pytest.mark.parametrize("is_held", [True, False])
def test_row_products_in_panels_equal_the_whole_product(is_held, monkeypatch):
    monkeypatch.setattr(examples, "GRAM_PANEL_ROWS", 5)
    monkeypatch.setattr(examples, "EXAMPLE_ENTRIES_AT_ONCE", 1200)
    monkeypatch.setattr(examples, "MOST_HELD_ENTRIES", 10**6 if is_held else 3000)
    model = examples.Examples(
        functions=[
            lambda x, row, _: (jnp.stack([jnp.sin(row[0] @ x), x @ x * row[0][0]]), None),
            lambda x, row, _: (x[:3] ** 2, None),
        ],
        data=[(WIDE[:7],), ()],
        is_list=True,
    )
    x, weights = WIDE[-1], 1 + WIDE[-2]
    residual = examples.ExampleResidual(
        model, examples.Coordinates(jnp.ravel, jnp.ravel), jnp.asarray(x), None, []
    )
    rows = jax.jit(jax.jacrev(lambda x: ravel_pytree(residual.pieces(x))[0]))(x) * weights
    assert_allclose(
        jax.jit(lambda x: residual.row_products(x, weights))(x), rows @ rows.T, atol=1e-14
    )


@pytest.mark.parametrize("forward", [True, False])
def test_a_jacobian_in_pieces_equals_the_whole_one(forward, monkeypatch):
    def function(x):
        return [jnp.sin(jnp.outer(x, np.arange(90.0))).sum(1), x[:4].reshape(2, 2) ** 2]

    monkeypatch.setattr(memory, "_FEW_ENTRIES", 30_000)
    x = jnp.linspace(0, 1, 29)
    assert memory.affordable_directions(function, x, 29) < 29
    wanted = [np.moveaxis(leaf, -1, 0) for leaf in jax.jit(jax.jacfwd(function))(x)]
    jax.tree.map(assert_allclose, jax.jit(lambda x: jacobian(function, x, forward)[1])(x), wanted)


def test_a_wide_problem_takes_exact_steps_to_the_root_of_least_norm():
    sol = jaxlm.least_squares(
        lambda x: jnp.sinh(WIDE @ x) - TARGET,
        np.zeros(600),
        method=jaxlm.LM(scale=False),
        history=True,
    )
    assert sol.success and not sol.history.inner_steps.any()
    assert_allclose(sol.x, np.linalg.pinv(WIDE) @ np.arcsinh(TARGET), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_wide_rows_that_contradict_each_other_with_bounds_and_a_loss(dtype):
    rows, target = np.vstack([WIDE, WIDE[:4]]), np.append(TARGET, TARGET[:4] + 3)
    part = jaxlm.PerExample(lambda x, a, y: a @ x - y, (rows.astype(dtype), target.astype(dtype)))
    sol = jaxlm.least_squares(
        part,
        np.zeros(600, dtype),
        bounds=(-0.2, 0.2),
        loss="soft_l1",
        method=jaxlm.LM(geodesic=True),
    )

    def cost(x):
        r = rows @ x - target
        return np.sum(np.sqrt(1 + r**2) - 1), (r / np.sqrt(1 + r**2)) @ rows

    limits = {"bounds": [(-0.2, 0.2)] * 600, "options": {"ftol": 1e-15, "gtol": 1e-10}}
    wanted = scipy.optimize.minimize(cost, np.zeros(600), jac=True, **limits)
    assert sol.success and np.any(np.abs(sol.x) == dtype(0.2))
    assert_allclose(sol.cost, wanted.fun, rtol=1e-5 if dtype is np.float32 else 1e-9)


@pytest.mark.slow
def test_the_derivative_of_a_wide_solution_is_the_one_of_least_norm():
    def solve(y):
        return jaxlm.least_squares(
            jaxlm.PerExample(lambda x, a, y: a @ x - y, (WIDE, y)), WIDE[0]
        ).x

    assert_allclose(jax.jit(jax.jacfwd(solve))(TARGET), np.linalg.pinv(WIDE), atol=1e-9)


@pytest.mark.slow
def test_a_validation_loss_is_differentiable_in_the_regularisation():
    points = np.random.default_rng(1).random((60, 2))
    values = np.sin(3 * points[:, 0]) * points[:, 1] + 0.05 * np.cos(np.arange(60) ** 2)
    training, validation = (
        jaxlm.PerExample(lambda w, p, y: pinn.network(w, p) - y, (points[part], values[part]))
        for part in (slice(40), slice(40, None))
    )

    def loss(weight):
        def penalty(w):
            return jnp.sqrt(weight) * ravel_pytree(w)[0]

        sol = jaxlm.least_squares([training, penalty], pinn.weights(0, (8,)))
        return jnp.where(sol.success, jnp.mean(validation(sol.x) ** 2), jnp.nan)

    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(0.01)[1], central(lambda w: both(w)[0], 0.01), rtol=1e-4)


@pytest.mark.slow
def test_wide_linear_problems_end_promptly_however_ill_conditioned():
    def solve(A, b):
        return jaxlm.least_squares(lambda x: A @ x - b, np.zeros(200))

    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 30)))[0] for rows in (30, 200))
    target, solve = rng.normal(size=30), jax.jit(solve)
    for digits in (0, 2, 9):
        sol = solve(left * np.logspace(0, -digits, 30) @ right.T, target)
        assert sol.success and sol.steps < 100 and sol.cost < 10.0 ** (2 * digits - 28)
