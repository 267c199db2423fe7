"""The papers' methods against plain transcriptions of their algorithm boxes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_array_equal

import jaxlm
from benchmarks import papers
from benchmarks.problems import inverse, mgh
from jaxlm._methods.augmented_lagrangian import AugmentedLagrangian
from jaxlm._methods.extrapolation import Extrapolation
from jaxlm._methods.zero_root import ZeroRoot

from ..common import START, TIGHT, Y, assert_allclose, decay, noisy, scipy_fit


def exact_step(matrix, g):
    return np.linalg.solve(matrix, -g)


def cauchy_step(matrix, g):
    return -(g @ g) / (g @ matrix @ g) * g


def two_cg_steps(matrix, g):
    krylov = np.linalg.qr(np.stack([g, matrix @ g], axis=1))[0]
    return krylov @ exact_step(krylov.T @ matrix @ krylov, krylov.T @ g)


def algorithm_box(name, residual, x, solve, steps):
    mu = good = 1.0
    lam, rows, jacobian = 2 if name == "2017" else 5, [], jax.jit(jax.jacfwd(residual))
    for _ in range(steps):
        F, J = np.asarray(residual(x)), np.asarray(jacobian(x))
        g = J.T @ F
        gamma = mu * {"2017": g @ g, "Zhao-Fan": norm(g)}.get(name, F @ F)
        s = solve(J.T @ J + gamma * np.eye(len(x)), g)
        rho = (F @ F - norm(residual(x + s)) ** 2) / (F @ F - norm(F + J @ s) ** 2 - gamma * s @ s)
        rows.append((F @ F / 2, gamma, rho))
        if not rho >= 0.01:
            mu *= lam
            continue
        x = x + s
        if name == "variant 1":
            mu, good = max(good / lam, 1e-16), mu
        elif name == "variant 2":
            mu, good = good, mu
        elif name == "2017":
            mu = good = max(good / lam, 1e-16)
        elif gamma < 0.1:
            mu *= 5
        elif gamma > 0.9:
            mu = max(5 * mu / 6, 1e-16)
    return x, np.array(rows)


@pytest.mark.parametrize("name", papers.PRESETS)
@pytest.mark.parametrize(
    ("solver", "solve"),
    [
        (None, exact_step),
        (jaxlm.CauchyStep(), cauchy_step),
        (jaxlm.CG(max_steps=2, rtol=0), two_cg_steps),
    ],
    ids=["exact", "cauchy", "cg"],
)
@pytest.mark.slow
def test_presets_follow_the_box_step_for_step(name, solver, solve):
    case, steps = mgh.CASES["rosex"], 16
    start = 0.3 * case.start + np.linspace(0, 0.3, 10)
    options = {"linear_solver": solver, "history": True, "max_steps": steps, **TIGHT}
    sol = jaxlm.least_squares(case.residual, start, method=papers.PRESETS[name], **options)
    x, rows = algorithm_box(name, case.residual, start, solve, steps)
    assert_allclose(sol.x, x, rtol=1e-7)
    history = sol.history
    assert_allclose(
        np.transpose([history.cost, history.damping, history.gain_ratio]), rows, rtol=1e-5
    )
    assert_array_equal(history.accepted, rows[:, 2] >= 0.01)


def gradient_norms(residual, start, method):
    sol = jaxlm.least_squares(residual, np.array(start), method=method, history=True)
    assert sol.success
    return sol, np.append(sol.history.grad_norm[sol.history.accepted], sol.grad_norm)


@pytest.mark.parametrize("variant", [1, 2])
def test_quadratic_rate_with_a_rank_deficient_jacobian(variant):
    def residual(x):
        return jnp.stack([jnp.expm1(x[0] - x[1]), (x[0] - x[1]) * (2 + x[0] - x[1])])

    _, g = gradient_norms(residual, [1.0, 0.2], jaxlm.LM.bergou(variant))
    g = g[(g > 1e-13) & (g < 1)]
    assert len(g) >= 3 and np.all(g[1:] <= g[:-1] ** 2)


def test_linear_rate_with_a_small_residual():
    # Gauss-Newton contracts the error by 0.1 at this minimum, x = 0.
    def residual(x):
        return jnp.stack([x + 1, 0.1 * x**2 + x - 1])

    _, g = gradient_norms(residual, 1.0, jaxlm.LM.bergou())
    assert_allclose(g[-2:] / g[-3:-1], 0.1, rtol=0.15)


@pytest.mark.parametrize("variant", [1, 2])
def test_example_4_2(variant):
    def residual(x):
        return jnp.stack([jnp.expm1(x[0] - x[1]), x[2] - 1, x[2] + 1])

    sol, _ = gradient_norms(residual, [2.0, 0.5, 3.0], jaxlm.LM.bergou(variant))
    assert_allclose([sol.x[0] - sol.x[1], sol.x[2], sol.cost], [0, 0, 1], atol=1e-7)


class Constant(jaxlm.Damping):
    gamma: jax.Array

    def init(self, cost, grad_norm, curvature):
        return None

    def value(self, state, cost, grad_norm):
        return self.gamma

    def update(self, state, step):
        return state


@pytest.mark.parametrize(
    "solver",
    [jaxlm.Cholesky(), jaxlm.QR(), jaxlm.CauchyStep(), jaxlm.CG(), jaxlm.CG(max_steps=1)],
    ids=["cholesky", "qr", "cauchy", "cg", "one cg step"],
)
@pytest.mark.parametrize("shape", [(9, 4), (5, 12)])
@pytest.mark.slow
def test_every_solver_reaches_the_cauchy_decrease(solver, shape):
    rng = np.random.default_rng(0)
    for _ in range(30):
        J = rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, shape[1])
        F, gamma = rng.normal(size=shape[0]), 10 ** rng.uniform(-3, 2)
        method = jaxlm.LM(Constant(jnp.asarray(gamma)), scale=False)
        options = {"method": method, "linear_solver": solver, "max_steps": 1}
        s = jaxlm.least_squares(lambda s, J, F: F + J @ s, np.zeros(shape[1]), (J, F), **options).x
        cauchy = cauchy_step(J.T @ J + gamma * np.eye(shape[1]), J.T @ F)
        found, bound = (norm(F + J @ v) ** 2 + gamma * v @ v for v in (s, cauchy))
        assert found <= bound * (1 + 1e-12)


@pytest.mark.parametrize("method", [*papers.PRESETS.values(), jaxlm.SingularScalingLM([[1, -1]])])
@pytest.mark.slow
def test_under_jit_vmap_and_grad(method):
    def batch(**options):
        def rate(y):
            return jaxlm.least_squares(decay, START, (y,), **options).x[1]

        return jax.jit(jax.vmap(jax.value_and_grad(rate)))(noisy(2))

    found = batch(method=method)
    assert_allclose(found[0], [scipy_fit(y).x[1] for y in noisy(2)], rtol=1e-6)
    assert_allclose(found[1], batch()[1], atol=1e-6)


@pytest.mark.parametrize("r", [1.0, 0.5])
def test_singular_scaling_follows_its_box(r):
    case, L = mgh.CASES["rosen"], np.array([[1.0, -1.0]])

    def cost(x):
        return jnp.sum(case.residual(x) ** 2) / 2

    x, gradient, shortened = case.start, jax.grad(cost), 0
    for _ in range(10):
        J, g = jax.jacfwd(case.residual)(x), gradient(x)
        d, length = exact_step(J.T @ J + norm(g) ** r * L.T @ L, g), 1.0
        if norm(gradient(x + d)) > 0.9 * norm(g):
            while cost(x + length * d) - cost(x) > 0.01 * length * g @ d:
                length, shortened = 0.7 * length, shortened + 1
        x = x + length * d
    sol = jaxlm.least_squares(
        case.residual, case.start, method=jaxlm.SingularScalingLM(L, r), max_steps=10
    )
    assert shortened
    assert_allclose(sol.x, x, rtol=1e-8)


def regularise(problem, L, **options):
    method = jaxlm.SingularScalingLM(L)
    return jaxlm.least_squares(
        problem.residual, problem.start, method=method, stop_when=problem.fits, **options
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_the_coefficient_problem():
    problem = inverse.coefficient()
    plain = regularise(problem, np.eye(64), max_steps=200)
    assert not plain.success and problem.error(plain.x) == pytest.approx(0.23, abs=0.02)
    matrix = np.diff(np.eye(64), axis=0)
    for L in (matrix, scipy.sparse.csr_array(matrix), jaxlm.first_differences()):
        sol = regularise(problem, L)
        assert sol.steps == 6 and 0.02 < problem.error(sol.x) < 0.025
    for solver in (None, jaxlm.QR(), jaxlm.CG()):
        sol = regularise(problem, jaxlm.second_differences(), linear_solver=solver)
        assert sol.steps == 4 and problem.error(sol.x) < 0.0075


@pytest.mark.optimised
@pytest.mark.slow
def test_conductivity_on_a_grid():
    problem = inverse.conductivity()
    smooth, plain = (regularise(problem, L) for L in (jaxlm.first_differences(), lambda x: x))
    assert smooth.success and plain.success
    assert problem.error(smooth.x) < problem.error(plain.x) / 3


@pytest.mark.parametrize("solver", [None, jaxlm.QR(), jaxlm.CG()], ids=type)
@pytest.mark.slow
def test_a_null_direction_shared_with_the_jacobian(solver):
    method = jaxlm.SingularScalingLM(jaxlm.first_differences())
    sol = jaxlm.least_squares(
        lambda x: jnp.diff(x) - Y, np.zeros(21), method=method, linear_solver=solver
    )
    assert sol.success
    assert_allclose(np.diff(sol.x), Y, atol=1e-8)


def test_differences_on_a_grid_of_three_dimensions():
    i, j, k = np.mgrid[:3, :4, :5] * 1.0
    assert_array_equal(np.unique(jaxlm.first_differences()(i + 2 * j + 3 * k)), [1, 2, 3])
    assert_array_equal(np.unique(jaxlm.second_differences((3, 4, 5))((i + k**2).ravel())), [0, 2])
    with pytest.raises(ValueError, match="`L`"):
        jaxlm.least_squares(decay, START, (Y,), method=jaxlm.SingularScalingLM(np.eye(3)))


@pytest.mark.slow
def test_extensions_nest_in_any_order(monkeypatch):
    """The constraints' rounds, which pose their own problems, here stand inside the others."""

    def inside_out(method, size):
        return Extrapolation(ZeroRoot(AugmentedLagrangian(method.method.method, size)))

    monkeypatch.setattr("jaxlm._solve.assemble.AugmentedLagrangian", inside_out)
    circle = jaxlm.Constraint(lambda x: x @ x, 1, 1)
    sol = jaxlm.least_squares(lambda x: x - jnp.array([3, 4]), np.ones(2), constraints=circle)
    assert sol.success
    assert_allclose([*sol.x, *sol.multipliers], [0.6, 0.8, -2], rtol=1e-7)
