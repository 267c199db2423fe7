"""Models as people write them, where the chain rule gives 0·∞ or overflows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from scipy.spatial.transform import Rotation

import jaxlm
from jaxlm._tracing.traced import Traced

from ..common import assert_allclose, central

DOSES, DAYS = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100]), np.arange(200.0)


# Each has a model, the truth and a start.
MODELS = {
    "hill": (
        lambda p, xp: p[0] + (p[1] - p[0]) / (1 + (xp.asarray(DOSES) / p[2]) ** p[3]),
        [0.1, 1, 2, 0.8],
        [0, 1, 1, 0.8],
    ),
    "hill upside down": (
        lambda p, xp: p[0] / (1 + (p[1] / xp.asarray(DOSES)) ** p[2]),
        [1, 2, 0.8],
        [1, 1, 1],
    ),
    "logistic": (
        lambda p, xp: p[0] / (1 + xp.exp(-p[1] * (DAYS - p[2]))),
        [2, 0.8, 150],
        [1, 1, 148],
    ),
    "gompertz": (
        lambda p, xp: p[0] * xp.exp(-xp.exp(-p[1] * (5 * DAYS - p[2]))),
        [2, 0.9, 801],
        [2, 1, 800.5],
    ),
}


@pytest.mark.parametrize(
    ("name", "x64", "solver"),
    [(name, name != "logistic", None) for name in MODELS]
    + [
        pytest.param(name, name == "logistic", None, marks=pytest.mark.slow)
        for name in ("hill", "logistic")
    ]
    + [("hill", False, jaxlm.CG())],
)
@pytest.mark.slow
def test_the_fit_its_covariance_and_its_gradient(name, x64, solver):
    model, truth, start = MODELS[name]

    def peer(y):
        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
        return scipy.optimize.least_squares(lambda p: model(p, np) - y, truth, "3-point", **tight)

    with np.errstate(all="ignore"):
        clean = model(np.array(truth), np)
        direction = np.cos(np.arange(len(clean)) * 2.0)
        y = clean + 0.003 * np.sin(np.arange(len(clean)) * 7.0)
        wanted, slope = peer(y), central(lambda y: peer(y).x[1], y, direction, 1e-4)

    def fit(y):
        def residual(p):
            return model(p, jnp) - y

        sol = jaxlm.least_squares(residual, np.array(start, float), linear_solver=solver)
        return sol.x[1], (sol, jaxlm.covariance(residual, sol.x, absolute_sigma=True))

    with jax.enable_x64(x64):
        gradient, (sol, covariance) = jax.jit(jax.grad(fit, has_aux=True))(y)
    assert sol.success
    assert_allclose(sol.x, wanted.x, rtol=1e-6 if x64 else 1e-3)
    assert_allclose(np.diag(covariance), np.diag(np.linalg.inv(wanted.jac.T @ wanted.jac)), 1e-2)
    assert_allclose(np.asarray(gradient) @ direction, slope, rtol=1e-2)


@pytest.mark.parametrize("x64", [True, False])
def test_a_rotation_from_the_zero_vector(x64):
    points = np.random.default_rng(0).normal(size=(6, 3))

    def residual(w, targets):
        angle = jnp.linalg.norm(w)
        axis = jnp.nan_to_num(w / angle)
        along = jnp.outer(points @ axis, axis)
        turned = jnp.cos(angle) * (points - along) + jnp.sin(angle) * jnp.cross(axis, points)
        return along + turned - targets

    vectors = np.array([[0.3, -0.5, 0.2], [0, 0, 0]])
    targets = np.stack([Rotation.from_rotvec(w).apply(points) for w in vectors])
    with jax.enable_x64(x64):
        sol = jaxlm.least_squares_batch(residual, np.zeros((2, 3)), (targets,))
        covariance = jaxlm.covariance(residual, np.zeros(3), (points,), absolute_sigma=True)
    assert sol.success.all()
    assert_allclose(sol.x, vectors, atol=1e-5)
    inertia = np.sum(points**2) * np.eye(3) - points.T @ points
    assert_allclose(covariance, np.linalg.inv(inertia), atol=1e-3)


def test_a_power_of_zero_inside_a_loop():
    def run(p):
        return jax.lax.scan(lambda y, u: (y + u - p[0] * y ** p[1], y), 0.0, np.ones(9))[1]

    sol = jaxlm.least_squares(lambda p: run(p) - run(np.array([0.3, 0.8])), np.array([0.2, 0.7]))
    assert sol.success
    assert_allclose(sol.x, [0.3, 0.8])


@pytest.mark.parametrize("model", [jnp.sqrt, jnp.cbrt, lambda x: x + jnp.abs(x) ** 0.5])
def test_a_slope_that_is_truly_infinite_stays_a_failure(model):
    sol = jaxlm.least_squares(lambda x: model(x) - 1, 0.0)
    assert (sol.status, sol.x) == (jaxlm.Status.NONFINITE_JACOBIAN, 0)


def test_only_a_divisor_that_holds_data_is_guarded():
    t = np.linspace(0, 2, 9)

    def has_guards(model):
        return Traced(model, np.ones(2), guard=True).has_singularities

    assert not has_guards(lambda p: p[0] * jnp.exp(-(t**2) / (2 * p[1] ** 2)))
    assert has_guards(lambda p: p[0] * jnp.exp(-1 / (p[1] * t)))
    assert has_guards(lambda p: jnp.where(p[1] == 0, t, jnp.sin(p[1] * t) / p[1]))


def test_a_steep_logistic_has_the_errors_and_the_gradient_of_its_stable_form():
    t, start = np.linspace(0, 10, 400), np.array([2, 40, 9.0])
    y = 2 * scipy.special.expit(40 * (t - 9)) + 1e-3 * np.random.default_rng(0).normal(size=400)

    def outcome(sigmoid):
        def residual(p, y):
            return p[0] * sigmoid(p[1] * (t - p[2])) - y

        gradient = jax.grad(lambda y: jaxlm.least_squares(residual, start, (y,)).x[2])(y)
        return jaxlm.uncertainty(residual, start, (y,)).std(), gradient

    with jax.enable_x64(False):
        found, wanted = outcome(lambda z: 1 / (1 + jnp.exp(-z))), outcome(jax.nn.sigmoid)
    assert_allclose(found[0], wanted[0], rtol=1e-3)
    assert_allclose(found[1], wanted[1], atol=1e-3 * np.abs(wanted[1]).max())
