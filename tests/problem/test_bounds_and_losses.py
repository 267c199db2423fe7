import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm

from ..common import START, Y, assert_allclose, decay, scipy_fit

SOLVERS = pytest.mark.parametrize("solver", [jaxlm.Cholesky(), jaxlm.QR(), jaxlm.CG()], ids=type)


@SOLVERS
@pytest.mark.parametrize(
    ("start", "bounds", "answer"),
    [
        (-0.5, (-0.5, 9), -0.5),
        (3, (-0.1, 9), -0.1),
        (2, (2, 2), 2),
        (-4, (-4, 9), -1),
        (9, (-4, 9), -1),
    ],
)
def test_lands_exactly_on_active_bounds(start, bounds, answer, solver):
    sol = jaxlm.least_squares(lambda x: x + 1, start, bounds=bounds, linear_solver=solver)
    assert sol.success
    assert_allclose(sol.x, answer, rtol=0, atol=0 if answer in bounds else 1e-14)


def test_bounds_as_a_prefix_with_one_parameter_held():
    def residual(p):
        return decay([p["a"], p["k"][0]], Y)

    bounds = {"a": 1.5, "k": None}, {"a": 1.5, "k": 9}
    sol = jaxlm.least_squares(residual, {"a": 1.5, "k": np.ones(1)}, bounds=bounds)
    assert sol.x["a"] == 1.5
    assert_allclose(sol.x["k"], scipy_fit(bounds=(0, [1.5, 9])).x[1], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"linear_solver": jaxlm.CG()},
        {"method": jaxlm.LM(geodesic=True)},
        {"method": jaxlm.SingularScalingLM(np.eye(2))},
    ],
    ids=["dense", "cg", "geodesic", "line search"],
)
def test_never_evaluated_outside_even_with_an_infinite_slope(options):
    seen = []

    def residual(x):
        jax.debug.callback(lambda x: seen.append(np.min(x)), x)
        return jnp.sqrt(x) + np.array([1, -0.1])

    sol = jaxlm.least_squares(residual, START, bounds=(0, np.inf), **options)
    jax.effects_barrier()
    assert sol.success and min(seen) >= 0
    assert sol.x[0] == 0
    assert_allclose(sol.x[1], 0.01, rtol=1e-6)


@pytest.mark.parametrize("adjoint", [jaxlm.Implicit(), jaxlm.Unrolled()], ids=type)
def test_a_fit_stops_short_of_a_jump_on_a_bound(adjoint):
    def fit(jump):
        def residual(x):
            return jnp.array([x + 1, jnp.where(x > 0, 0, jump)])

        return jaxlm.least_squares(residual, 1.0, bounds=(0, None), adjoint=adjoint)

    sol = jax.vmap(fit)(jnp.array([0.0, 5.0]))
    assert sol.success.all() and sol.x[0] == 0 and 0 < sol.x[1] < 1e-20
    assert_allclose(sol.cost, 0.5)


def test_tukey_ignores_outliers_entirely():
    y = np.array([-0.1, 0.1, 0, 50, 80])
    sol = jaxlm.least_squares(lambda x: x - y, 0.3, loss=jaxlm.Tukey(2.0))
    assert_allclose([sol.x, sol.cost], [0, 4 / 6 * (2 + 2 * (1 - (1 - 0.0025) ** 3))], atol=1e-7)


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["dense", "cg"])
@pytest.mark.slow
def test_random_problems_end_as_low_as_scipy(solver):
    rng, t, count = np.random.default_rng(1), np.linspace(0, 4, 40), 50

    def residual(p, y, np=jnp):
        return p[0] * np.exp(-p[1] * t) + p[2] * np.sin(p[3] * t) + p[4] - y

    worse = 0
    for loss in ("linear", "huber", "soft_l1", "cauchy", "arctan"):
        truth = rng.uniform([1, 0.5, 0.5, 2, -1], [3, 2, 1, 3, 1], (count, 5))
        ys = np.array([residual(p, 0, np) for p in truth]) + 0.05 * rng.normal(size=(count, 40))
        ys += (rng.random(ys.shape) < 0.1) * rng.normal(size=ys.shape) * 2
        lower = truth - rng.uniform(-0.1, 0.5, truth.shape)
        upper = lower + rng.uniform(0.1, 1, truth.shape)
        starts = np.clip(truth + 0.1 * rng.normal(size=truth.shape), lower, upper)
        sol = jaxlm.least_squares_batch(
            residual, starts, (ys,), bounds=(lower, upper), loss=loss, linear_solver=solver
        )
        assert sol.success.all()
        for k in range(count):
            options = {
                "args": (ys[k], np),
                "bounds": (lower[k], upper[k]),
                "loss": loss,
                "jac": "cs",
            }
            peer = scipy.optimize.least_squares(
                residual, starts[k], ftol=1e-12, xtol=1e-12, **options
            )
            worse += sol.cost[k] > peer.cost * (1 + 1e-6)
            x = np.asarray(sol.x[k])
            gradient = scipy.optimize.least_squares(residual, x, max_nfev=1, **options).grad
            assert_allclose(np.clip(x - gradient, lower[k], upper[k]), x, atol=1e-5)
    assert worse <= 2


def test_float32_fits_whose_amplitude_ends_on_its_bound():
    t = np.linspace(10, 300, 20, dtype=np.float32)
    ys = np.float32(20 + 5 * np.random.default_rng(0).normal(size=(200, 20)))
    ys[0] = 0
    sol = jaxlm.least_squares_batch(
        lambda p, y: p[0] * jnp.exp(-t / p[1]) + p[2] - y,
        np.float32([500, 80, 0]),
        (ys,),
        in_axes=(None, 0),
        bounds=(np.float32([0, 5, 0]), np.float32([5000, 500, 100])),
    )
    assert sol.success.all()
    assert np.all(sol.cost <= (1 + 1e-4) * 10 * ys.var(axis=1) + 1e-25)  # the cost of a constant
