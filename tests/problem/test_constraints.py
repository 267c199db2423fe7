import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from benchmarks.problems import constrained, hock_schittkowski, lorenz96
from jaxlm import Constraint, Status

from ..common import START, T, Y, assert_allclose, central, decay

# From their standard starts these two have other local minima, at which SLSQP stops too.
_LOCAL = {16, 20}


def on_circle(y, radius=1.0, **options):
    circle = Constraint(lambda x, _: x @ x, radius**2, radius**2)
    return jaxlm.least_squares(lambda x, y: x - y, jnp.ones(2), (y,), constraints=circle, **options)


@pytest.mark.slow
@pytest.mark.parametrize("number", sorted(hock_schittkowski.PROBLEMS.keys() - _LOCAL, reverse=True))
def test_hock_and_schittkowskis_optima(number):
    problem = hock_schittkowski.PROBLEMS[number]
    sol = problem.solve()
    assert sol.success
    assert_allclose(2 * sol.cost, problem.optimum, rtol=1e-7, atol=1e-20)


@pytest.mark.parametrize("family", constrained.FAMILIES[::-1])
@pytest.mark.slow
def test_no_success_is_infeasible_or_can_be_improved(family):
    fits = family(40, seed=3)
    sol = fits.solve(fits.starts, fits.data)
    assert sol.success.all()
    assert fits.violations(sol.x, fits.data).max() < 1e-10
    assert fits.improvements(np.asarray(sol.x), fits.data).max() < 1e-9


def test_a_projection_on_a_circle_has_its_closed_form(dtype):
    y, tolerance = np.array([3, -4], dtype), 100 * np.finfo(dtype).eps ** 0.5
    sol = on_circle(y)
    assert sol.success and abs(sol.x @ sol.x - 1) < 16 * np.finfo(dtype).eps
    assert_allclose(sol.x, y / 5, rtol=tolerance)
    # The least cost is ½(5 − √limit)².
    assert_allclose([sol.cost, sol.multipliers[0]], [8, -2], rtol=tolerance)
    assert sol.residual.shape == (2,)


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["dense", "cg"])
@pytest.mark.slow
def test_derivatives_include_the_curvature(solver):
    def fitted(z):
        sol = on_circle(z[:2], z[2], linear_solver=solver)
        return sol.x[0] + sol.multipliers[0] + sol.cost

    def exact(z):
        distance = jnp.hypot(*z[:2])
        return z[2] * z[0] / distance + (1 - distance / z[2]) / 2 + (distance - z[2]) ** 2 / 2

    def both(f):
        return jax.jit(lambda z: jax.jvp(jax.grad(f), (z,), (jnp.array([0.3, 1, -2]),)))

    z = jnp.array([3.0, -4, 1.5])
    assert_allclose(both(fitted)(z), both(exact)(z), rtol=1e-6)


@pytest.mark.slow
def test_derivatives_with_bounds_held_and_redundant_constraints():
    spectra = constrained.endmembers()

    @jax.jit
    def fitted(z):
        constraints = [
            Constraint(jnp.sum, z[0], z[0]),
            Constraint(lambda x: 1e6 * x.sum() / z[0], 1e6, 1e6),
            Constraint(lambda x: jnp.stack([x[0] * x[1] ** z[1], x[2]]), upper=[0.05, 9]),
        ]
        y = spectra @ jnp.array([0.5, 0.4, 0.3 * z[2], -0.3])
        return jaxlm.least_squares(
            lambda x: spectra @ x[:4] + x[4] - y,
            jnp.array([0.2, 0.2, 0.2, 0.2, z[3]]),
            constraints=constraints,
            bounds=(0, None),
            fixed=np.arange(5) == 4,
        )

    z, direction = np.array([0.9, 1.2, 1, 0.01]), np.array([1, -2, 0.5, 0.3])
    sol, change = jax.jvp(fitted, (z,), (direction,))
    assert sol.success and sol.x[3] == 0 and sol.multipliers[2][0] < 0 == sol.multipliers[2][1]
    assert_allclose(change.x, central(lambda z: fitted(z).x, z, direction, 1e-4), atol=2e-5)


def test_units_do_not_matter_and_impossible_limits_never_succeed():
    def solve(unit, area):
        constraints = [
            Constraint(lambda p, _: unit * p[0] / p[1], lower=unit * area),
            Constraint(lambda p, _: p[0], upper=3),
        ]
        return jaxlm.least_squares(decay, START, (Y,), constraints=constraints, bounds=(0.5, None))

    units, areas = np.array([1, 2.0**40, 2.0**-40, 1, 1, 1]), np.array([2, 2, 2, 7, 6.001, np.nan])
    sol = jax.jit(jax.vmap(solve))(units, areas)
    assert sol.success[:3].all() and len(set(sol.steps[:3].tolist())) == 1
    assert_allclose(sol.x[1:3], sol.x[np.zeros(2, int)], rtol=1e-12)
    assert sol.status[3:].tolist() == [Status.INFEASIBLE] * 2 + [Status.INVALID_BOUNDS]
    assert np.isfinite(sol.x).all()


def test_any_start_finds_the_nearest_point_of_a_circle(dtype):
    """At a tiny start the constraint has next to no slope, and a far target bends the cost."""
    sizes, distances = np.meshgrid([0, 1e-12, 1e-8, 1e-6, 1, 1e6], [0.01, 2, 1000])
    starts, direction = sizes.reshape(-1, 1) * [1, 0], np.array([0.6, 0.8])
    targets = distances.reshape(-1, 1) * direction
    circle = Constraint(lambda x, _: x @ x, 1, 1)
    sol = jaxlm.least_squares_batch(
        lambda x, y: x - y, starts.astype(dtype), (targets.astype(dtype),), constraints=circle
    )
    assert sol.success.all()
    assert abs(sol.x - direction).max() < (1e-5 if dtype is np.float64 else 2e-2)


def test_nearly_parallel_equalities_are_told_from_contradictory_ones():
    lines = Constraint(lambda x, tilt: x.sum() + jnp.array([0, tilt * x[1] - 1e-4]), 1, 1)
    sol = jaxlm.least_squares_batch(
        lambda x, _: x - 3,
        np.zeros(2),
        (np.array([1e-4, 0]),),
        in_axes=(None, 0),
        constraints=lines,
    )
    assert sol.success[0] and sol.status[1] == Status.INFEASIBLE
    assert_allclose(sol.x[0], [0, 1], atol=1e-9)


@pytest.mark.slow
@pytest.mark.optimised
def test_hundreds_of_inequalities_without_a_matrix():
    y = np.linspace(0, 1, 300) + 0.2 * np.random.default_rng(0).normal(size=300)

    def fit(y):
        options = {"constraints": Constraint(jnp.diff, 0), "linear_solver": jaxlm.CG()}
        return jaxlm.least_squares(lambda x: x - y, np.zeros(300), **options)

    def exact(y):
        return scipy.optimize.isotonic_regression(y).x

    sol, change = jax.jvp(fit, (y,), (np.sin(y),))
    assert sol.success
    assert_allclose([sol.x, change.x], [exact(y), central(exact, y, np.sin(y), 1e-7)], atol=1e-7)


@pytest.mark.slow
@pytest.mark.optimised
def test_no_round_ends_on_a_step_that_cg_has_cut_short():
    ys = np.linspace(0, 1, 300) + 0.2 * np.random.default_rng(1).normal(size=(8, 300))
    options = {"constraints": Constraint(lambda x, y: jnp.diff(x), 0), "linear_solver": jaxlm.CG()}
    for y in ys:
        sol = jaxlm.least_squares(lambda x, y: x - y, np.zeros(300), (y,), **options)
        assert sol.success
        assert_allclose(sol.x, scipy.optimize.isotonic_regression(y).x, atol=1e-7)


def test_stop_when_waits_for_a_feasible_point():
    sol = on_circle(np.array([3.0, -4]), stop_when=lambda x, r: jnp.asarray(True))
    assert sol.status == Status.STOP_WHEN and abs(sol.x @ sol.x - 1) < 1e-9


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["dense", "cg"])
def test_the_covariance_lies_along_the_constraint_and_feels_its_curvature(solver):
    def covariance(y):
        limits = [Constraint(lambda x: x @ x, upper=1), Constraint(lambda x: x[0], upper=2)]
        options = {"constraints": limits, "absolute_sigma": True, "linear_solver": solver}
        return jaxlm.uncertainty(lambda x: x - y, y / jnp.hypot(*y), **options).of(lambda x: x)

    def exact(y):
        """The cost is ‖y‖(1 − cos θ) along the circle."""
        return (jnp.eye(2) - jnp.outer(y, y) / (y @ y)) / jnp.hypot(*y)

    y, direction = (jnp.array([3.0, -4]),), (jnp.array([1.0, 0.5]),)
    assert_allclose(jax.jvp(covariance, y, direction), jax.jvp(exact, y, direction), atol=1e-9)


def test_curve_fit_equals_the_fit_with_a_parameter_substituted():
    area = Constraint(lambda p: p[0] - 2 * p[1], 0, 0)
    popt, pcov = jaxlm.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T, Y, constraints=area)
    rate, variance = scipy.optimize.curve_fit(lambda t, k: 2 * k * np.exp(-k * t), T, Y, ftol=1e-14)
    assert_allclose(popt, rate * [2, 1], rtol=1e-6)
    assert_allclose(pcov, variance * np.outer([2, 1], [2, 1]), rtol=1e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_an_analysis_conserves_its_total():
    n, rng = 10_000, np.random.default_rng(0)
    background, observations = 3 + rng.normal(size=n), 3.5 + rng.normal(size=(2, n // 2))

    @jax.jit
    def analyse(total):
        layer = jaxlm.assimilation.FourDVar(
            lorenz96.step,
            lambda x: x[::2],
            0.25,
            0.25,
            constraints=Constraint(jnp.sum, total, total),
        )
        analysis = layer(background, observations)
        return analysis.initial_state, analysis.solution

    total = background.sum()
    (state, sol), (d_state, d_sol) = jax.jvp(analyse, (total,), (np.float64(1),))
    assert sol.success and abs(state.sum() / total - 1) < 2e-15
    assert_allclose([d_state.sum(), d_sol.cost], [1, sol.multipliers[0]], rtol=1e-6)
    assert_allclose(d_state, central(lambda t: analyse(t)[0], total, h=1), atol=1e-2 / n)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Constraint(jnp.sum, 2, 1), ValueError, "No number lies between"),
        (lambda: lambda p, y: p, TypeError, "jaxlm.Constraint"),
        (lambda: Constraint(lambda p, y: p, np.zeros(3)), ValueError, "limit of shape"),
        (lambda: Constraint(lambda p, y: p > 0, 1), TypeError, "real numbers"),
        (lambda: Constraint(lambda p: p, 0), TypeError, "the `args` of the residual"),
    ],
)
def test_mistakes_are_named(make, error, words):
    with pytest.raises(error, match=words):
        jaxlm.least_squares(decay, START, (Y,), constraints=make())


def test_a_constraint_without_limits_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="no limits"):
        sol = jaxlm.least_squares(lambda x: x - 3, 0.0, constraints=jaxlm.Constraint(lambda x: -x))
    assert_allclose(sol.x, 3)
