"""Bounds and constraints that are hard to meet, or cannot be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from jaxlm import Constraint, Status

from ..common import assert_allclose

CONFLICTS = {
    "two balls": Constraint(lambda x: (x[0] + jnp.array([-2, 2])) ** 2 + x[1] ** 2, upper=1),
    "two circles": Constraint(lambda x: jnp.stack([x @ x - 1, x @ x - 4]), 0, 0),
    "a circle and a line": Constraint(lambda x: jnp.stack([x @ x - 1, x.sum() - 3]), 0, 0),
}


@pytest.mark.usefixtures("compiler")
def test_a_decay_comes_back_from_a_bound_on_which_its_cost_is_nan(dtype):
    t = np.linspace(0, 2, 21, dtype=dtype)

    def fit(y):
        start = np.array([1, 50], dtype)
        return jaxlm.least_squares(lambda p: p[0] * jnp.exp(-t / p[1]) - y, start, bounds=(0, None))

    # The second data set is best fitted in the limit of tau = 0.
    sol = jax.vmap(fit)(np.stack([3 * np.exp(-t / 0.2), np.where(t == 0, 3, -0.1)]))
    assert sol.success.all()
    assert_allclose(sol.x[0], [3, 0.2], rtol=1e-5)
    assert_allclose(sol.cost[1], 0.1, rtol=1e-5)
    assert 0 < sol.x[1, 1] < 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("compiler")
@pytest.mark.parametrize("name", CONFLICTS)
def test_limits_that_conflict_are_infeasible_from_every_start(name, dtype):
    starts, targets = 3 * np.random.default_rng(0).normal(size=(2, 200, 2)).astype(dtype)

    def fit(start, target):
        return jaxlm.least_squares(lambda x: x - target, start, constraints=CONFLICTS[name])

    assert np.all(jax.vmap(fit)(starts, targets).status == Status.INFEASIBLE)


def test_a_weight_does_not_vanish_with_the_residual():
    limit = Constraint(lambda x: x[0] * x[1], lower=1)
    sol = jaxlm.least_squares(lambda x: x, np.array([850.0, 1100.0]), constraints=limit)
    assert sol.success
    assert_allclose(sol.cost, 1, rtol=1e-9)


@pytest.mark.slow
def test_many_constraints_may_each_be_given_twice(dtype):
    def on_circle(p, points):
        return jnp.sum((p["points"] - p["centre"]) ** 2, axis=1) - p["radius"] ** 2

    for seed in range(4):
        rng = np.random.default_rng(seed)
        points = 1 - 1j + 2 * np.exp(7j * rng.random(400)) + 0.05 * rng.normal(size=400)
        points = np.stack([points.real, points.imag], axis=1).astype(dtype)
        start = {"points": points, "centre": np.zeros(2, dtype), "radius": dtype(1.5)}
        twice = [Constraint(on_circle, 0, 0)] * 2
        sol = jaxlm.least_squares(lambda p, y: p["points"] - y, start, (points,), constraints=twice)
        best = scipy.optimize.least_squares(
            lambda p, y: np.hypot(*(y - p[:2]).T) - p[2], [0, 0, 1.5], args=(points.astype(float),)
        )
        assert sol.success
        assert_allclose(sol.cost, best.cost, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_long_chain_of_limits_is_met(dtype):
    t = np.linspace(-1, 1, 200)
    hinges = np.column_stack([t**0, t, np.maximum(t[:, None] - t[1:-1], 0)])
    least = np.r_[-np.inf, -np.inf, np.zeros(198)]
    convex = Constraint(lambda x, y: jnp.diff(x, 2), lower=0)
    for seed in range(3):
        y = (t**2 + 0.1 * np.random.default_rng(seed).normal(size=200)).astype(dtype)
        sol = jaxlm.least_squares(lambda x, y: x - y, y, (y,), constraints=convex)
        best = scipy.optimize.lsq_linear(hinges, y.astype(float), (least, np.inf), method="bvls")
        assert sol.success and np.diff(sol.x, 2).min() > -100 * np.finfo(dtype).eps
        assert_allclose(sol.x, hinges @ best.x, atol=1e-3 if dtype is np.float32 else 1e-9)


@pytest.mark.slow
def test_a_very_wide_and_ill_conditioned_problem_takes_few_steps():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 20)))[0] for rows in (20, 220_000))
    matrix = left * np.geomspace(1, 1e-9, 20) @ right.T
    args = matrix, rng.normal(size=20)
    sol = jaxlm.least_squares(lambda x, a, y: a @ x - y, np.zeros(220_000), args)
    assert sol.success and sol.steps <= 60 and sol.cost < 1e-10
