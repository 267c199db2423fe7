"""A good fit is never a failure, and a bad one never a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from benchmarks.problems import random_fits
from jaxlm import Status
from jaxlm._loop.stopping import confirmed

from ..common import START, TIGHT, T, Y, assert_allclose, decay, scipy_fit

DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@pytest.mark.parametrize(
    "options",
    [{}, {"linear_solver": jaxlm.CG()}, {"method": jaxlm.LM.bergou()}],
    ids=["default", "cg", "preset"],
)
@pytest.mark.slow
def test_an_ill_conditioned_polynomial_gets_the_least_cost(options):
    t = np.linspace(0, 1, 60)
    basis, y = np.vander(t, 15), np.abs(t - 0.4)
    sol = jaxlm.least_squares(lambda p: basis @ p - y, np.zeros(15), **options)
    assert sol.success
    assert_allclose(sol.cost, np.linalg.lstsq(basis, y)[1] / 2, rtol=1e-5)


def test_a_large_matrix_free_problem_does_not_hide_a_weak_direction():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 80)))[0] for rows in (100, 80))
    matrix, y = left * np.append(np.ones(79), 1e-9) @ right, rng.normal(size=100)
    sol = jaxlm.least_squares(lambda x: matrix @ x - y, np.zeros(80), linear_solver=jaxlm.CG())
    assert sol.success
    assert_allclose(sol.cost, np.linalg.lstsq(matrix, y)[1] / 2, rtol=1e-5)


@pytest.mark.parametrize("spectrum", ["graded", "one tiny"])
@pytest.mark.parametrize("shape", [(10, 100), (30, 100)])
@pytest.mark.slow
def test_a_wide_matrix_free_problem_gets_the_least_cost_or_fails(shape, spectrum, dtype):
    rng, least = np.random.default_rng(0), 1e-12 if dtype is np.float64 else 3e-5
    left, right = (np.linalg.qr(rng.normal(size=(rows, shape[0])))[0] for rows in shape)
    values = np.geomspace(1, least, shape[0])
    values[:-1] = values[:-1] if spectrum == "graded" else np.linspace(1, 0.1, shape[0] - 1)
    matrix, y = left * values @ right.T, left.sum(1)
    sol = jaxlm.least_squares(lambda x: matrix @ x - y, 0 * matrix[0], linear_solver=jaxlm.CG())
    assert sol.cost < 1e-3 if sol.success else sol.status in (Status.STALLED, Status.MAX_STEPS)
    assert sol.success or spectrum == "graded"


@DTYPES
def test_the_shoulder_of_a_sigmoid_is_no_minimum(dtype):
    x, y = dtype(200 * np.arange(7)), dtype([0, 0, 0.15, 0.3, 0.8, 0.9, 0.9])
    for k in (0.08, 0.1):
        sol = jaxlm.least_squares(
            lambda p: 1 / (1 + jnp.exp(-p[1] * (x - p[0]))) - y, dtype([600, k])
        )
        assert sol.success
        assert_allclose(sol.cost, 0.00942, rtol=1e-3)


@pytest.mark.slow
def test_an_ill_conditioned_polynomial_in_float32_gets_what_qr_would():
    t = np.linspace(0, 1, 60, dtype=np.float32)
    basis, y = np.vander(t, 8).astype(np.float32), np.abs(t - 0.4)
    sol = jaxlm.least_squares(lambda p: basis @ p - y, np.zeros(8, np.float32))
    assert sol.success
    assert_allclose(sol.cost, np.linalg.lstsq(basis.astype(float), y)[1] / 2, rtol=1e-2)


@DTYPES
def test_an_exact_line_through_the_origin(dtype):
    x = np.arange(200, dtype=dtype)
    sol = jaxlm.least_squares(lambda p: p[0] * x + p[1] - 2 * x, np.ones(2, dtype))
    assert sol.success and sol.steps < 8
    assert_allclose(sol.x, [2, 0], atol=400 * np.finfo(dtype).eps)


ROOTS = {
    "cube": (lambda x: x**3, [1]),
    "coupled": (lambda x: jnp.stack([x[0] + x[1] ** 2, x[1] ** 2]), [3, 1]),
    "mixed": (lambda x: jnp.stack([x[0] ** 2, x[1] ** 3 + x[0] * x[1]]), [2, 2]),
}


@DTYPES
@pytest.mark.parametrize("name", ROOTS)
def test_singular_roots_anywhere_and_in_any_units(name, dtype):
    function, start = ROOTS[name]
    for root, unit, size in [(0, 1, 1), (0, 1e-6, 1e4), (0, 1e5, 1e-3), (1.5, 1, 1)]:
        sol = jaxlm.least_squares(
            lambda x, root, unit, size: size * function(x / unit - root),
            dtype(unit * np.add(start, root)),
            tuple(map(dtype, (root, unit, size))),
        )
        assert sol.success and sol.steps < 60
        assert_allclose(sol.x / unit, root, atol=4 * np.finfo(dtype).eps ** 0.5)


def test_a_far_start_is_not_mistaken_for_a_singular_root():
    for start in (1e4, 1e12, 1e30):
        sol = jaxlm.least_squares(lambda x: x**3 - 1, start)
        assert sol.success
        assert_allclose(sol.x, 1)


@pytest.mark.slow
def test_an_adaptive_ode_solve_ends_in_success_at_its_own_noise(dtype):
    diffrax = pytest.importorskip("diffrax")

    def field(t, y, p):
        return jnp.stack([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])])

    @jax.jit
    def path(p, rtol):
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Bosh3(), 0, 6, None, jnp.array([3.0, 1]), p),
            saveat=diffrax.SaveAt(ts=2 * T),
            stepsize_controller=diffrax.PIDController(rtol, 1e-3 * rtol),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys

    truth, tight = np.array([1, 0.5, 0.9, 0.3]), 1e-8 if dtype is np.float64 else 1e-6
    data = path(truth, tight) + 0.02 * np.random.default_rng(0).normal(size=(20, 2))
    fit = jax.jit(lambda rtol: jaxlm.least_squares(lambda p: path(p, rtol) - data, 1.1 * truth))
    exact = fit(tight)
    for rtol in (1e-3, 1e-5):
        assert fit(rtol).success
        assert_allclose(fit(rtol).x, exact.x, rtol=30 * rtol + (dtype is np.float32) * 1e-3)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 0.01), (np.float32, 0.3)])
def test_a_jump_and_a_wrong_derivative_are_no_noise(dtype, error):
    @jax.custom_jvp
    def exp(z):
        return jnp.exp(z)

    exp.defjvp(lambda z, dz: (jnp.exp(*z), jnp.exp(*z) * (1 + error * z[0]) * dz[0]))
    # At the true minimum, the wrong derivative promises a gain that no step delivers.
    best = dtype(scipy_fit().x)
    wrong = jaxlm.least_squares(lambda p: p[0] * exp(-p[1] * dtype(T)) - dtype(Y), best)
    assert wrong.status == Status.STALLED
    jump = jaxlm.least_squares(lambda x: jnp.where(x > 1, x - 8, x - 3), dtype(0.2))
    assert jump.status == Status.STALLED


def test_a_minimum_on_a_kink_is_a_success(dtype):
    assert jaxlm.least_squares(lambda x: jnp.abs(x - 1) + 1, dtype(3.3)).success
    # The data are narrower than the template, and any shift between its knots would widen it.
    knots = np.linspace(-3, 3, 13, dtype=dtype)
    template, y = np.exp(-(knots**2)), 2 * np.exp(-(knots**2) / 0.8)
    sol = jaxlm.least_squares(
        lambda p: p[0] * jnp.interp(knots - p[1], knots, template) + p[2] - y, dtype([1, 0.3, 0.1])
    )
    assert sol.success
    assert_allclose(sol.x, np.insert(np.polyfit(template, y, 1), 1, 0), atol=1e-3)


@pytest.mark.slow
def test_a_kink_that_is_no_minimum_is_followed_or_is_a_stall(dtype):
    def residual(p):
        return jnp.stack([3 * jnp.abs(p[0] - 2 * p[1]) + 1, p[0] - 1, p[1] - 1])

    # The steps meet the kink far from its lowest point. No unknown alone can move along it.
    sol = jaxlm.least_squares(residual, dtype([3, -1]))
    assert sol.success
    assert_allclose(sol.cost, 0.6, rtol=1e-4)

    def ridges(x):
        return jnp.stack([30 * jnp.abs(jnp.diff(x)).sum() + 1, x.sum() - 40])

    sol = jaxlm.least_squares(ridges, np.linspace(0, 1, 20, dtype=dtype) ** 2)
    assert sol.cost < 0.501 if sol.success else sol.status in (Status.STALLED, Status.MAX_STEPS)


@pytest.mark.parametrize("phase", [0, 0.4])
def test_an_exact_fit_with_an_amplitude_on_its_bound_and_a_free_phase(phase, dtype):
    x, inf = np.linspace(0, 2 * np.pi, 40, dtype=dtype), np.inf
    sol = jaxlm.least_squares(
        lambda p: p[0] + p[1] * jnp.sin(x + p[2]) + p[3] * jnp.sin(2 * x + p[4]) - np.cos(x),
        dtype([0, 0.7, 0, 1, phase]),
        bounds=(dtype([-inf, 0, -inf, 0, -inf]), dtype([inf, 2, inf, 2, inf])),
    )
    assert sol.success
    assert_allclose(sol.x[:4], [0, 1, np.pi / 2, 0], atol=1e-5)


def test_a_weibull_curve_from_a_shape_of_zero(dtype):
    t = np.linspace(0, 3, 30, dtype=dtype)

    def curve(p):
        return p[2] * (1 - jnp.exp(-((t / p[0]) ** p[1])))

    y = curve(dtype([1.3, 2.2, 2]))
    sol = jaxlm.least_squares(lambda p: curve(p) - y, dtype([1, 0, 1]), bounds=(0, None))
    assert sol.success and sol.steps < 30
    assert_allclose(sol.x, [1.3, 2.2, 2], rtol=1e-4)


def test_hidden_cancellation_and_a_rounded_unknown_are_noise():
    def rounded(p):
        rate = p[1] + jax.lax.stop_gradient(jnp.round(p[1], 3) - p[1])
        return decay((p[0], rate), Y)

    for residual in (rounded, lambda p: (decay(p, 0) + 1e11) - (Y + 1e11)):
        sol = jaxlm.least_squares(residual, START)
        assert sol.success
        assert_allclose(sol.x, scipy_fit().x, rtol=3e-3)


def test_one_huge_column_excuses_no_other_gradient():
    def residual(x):
        return jnp.stack([1e20 * (x[0] - 1), jnp.exp(x[1]) - 2, x[1]])

    sol = jaxlm.least_squares(residual, np.array([1.0, 5.0]))
    assert sol.success
    assert_allclose(np.exp(sol.x[1]) * (np.exp(sol.x[1]) - 2), -sol.x[1], rtol=1e-6)


@DTYPES
@pytest.mark.parametrize("family", ["linear", "two decays"])
@pytest.mark.slow
def test_random_fits_leave_nothing_for_an_svd_step_in_float64(family, dtype):
    fits = random_fits.random_fits(family, 200, dtype, seed=1)
    sol = jaxlm.least_squares_batch(fits.residual, fits.starts, fits.data)
    assert np.all(random_fits.visible_gain(fits, sol.x)[sol.success] <= random_fits.VISIBLE)
    assert np.mean(sol.success) > 0.98
    # The judge does see a gain where there is one.
    assert np.mean(random_fits.visible_gain(fits, fits.starts) > random_fits.VISIBLE) > 0.98


def test_a_descent_that_ends_only_because_the_jacobian_overflows_is_no_success():
    def residual(p):
        return jnp.stack([1e15 * p[0] * jnp.exp(p[1]) - 1, 1 + 1 / p[1]])

    sol = jaxlm.least_squares(residual, np.float32([1e-16, 2]))
    assert not sol.success


def test_a_success_is_withdrawn_if_the_reported_cost_is_not_finite():
    statuses = jnp.array([Status.FTOL, Status.FTOL, Status.MAX_STEPS])
    found = confirmed(statuses, jnp.array([1, jnp.nan, jnp.nan]))
    assert found.tolist() == [Status.FTOL, Status.STALLED, Status.MAX_STEPS]


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=type)
def test_an_unknown_whose_column_underflows_when_squared(solver, dtype):
    units = np.array([1, 1e22 if dtype is np.float32 else 1e160])
    sol = jaxlm.least_squares(
        lambda p: p[0] + p[1] / units[1] * T - (1 + 4 * T), units, linear_solver=solver
    )
    # Without a matrix, the norms come from squares.
    assert sol.success or (solver and sol.status in (Status.STALLED, Status.MAX_STEPS))
    assert not sol.success or np.allclose(sol.x / units, [1, 4], rtol=1e-4)


def test_an_exact_fit_is_a_success_although_cg_cannot_converge():
    t, centres = np.linspace(0, 1, 80), np.linspace(0, 1, 300)
    blur = np.exp(-(((t[:, None] - centres) / 0.03) ** 2))
    y = blur @ np.sin(9 * centres)
    sol = jaxlm.least_squares(lambda x: blur @ x - y, 0 * centres, linear_solver=jaxlm.CG())
    assert sol.success and sol.cost < 1e-20


@pytest.mark.parametrize("status", [Status.FTOL, Status.XTOL, Status.GTOL], ids=lambda s: s.name)
def test_each_tolerance_ends_the_solve_once_its_own_measure_is_that_small(status):
    def measure(x):
        r, jacobian = decay(x, Y), jax.jacfwd(decay)(x, Y)
        step = np.linalg.lstsq(jacobian, -r)[0]
        cosines = r @ jacobian / np.linalg.norm(jacobian, axis=0) / np.linalg.norm(r)
        return {
            Status.FTOL: np.sum((jacobian @ step) ** 2) / (r @ r),
            Status.XTOL: np.abs(step / x).max(),
            Status.GTOL: np.abs(cosines).max(),
        }[status]

    for tolerance in (1e-2, 1e-5):
        options = TIGHT | {status.name.lower(): tolerance}
        sol = jaxlm.least_squares(decay, START, (Y,), **options)
        before = jaxlm.least_squares(decay, START, (Y,), max_steps=int(sol.steps) - 1, **TIGHT)
        assert sol.status == status and sol.success
        assert measure(sol.x) <= tolerance < measure(before.x)


def test_an_unknown_that_starts_tiny_is_not_taken_for_a_plateau(dtype):
    for tiny in (1e-12, 1e-30):
        sol = jaxlm.least_squares(lambda p: decay(p[:2], Y) + p[2], np.array([1, 9, tiny]))
        peer = scipy.optimize.least_squares(
            lambda p: p[0] * np.exp(-p[1] * T) + p[2] - Y, [1, 1, 0]
        )
        assert sol.success
        assert_allclose(sol.cost, peer.cost, rtol=1e-4)


@pytest.mark.parametrize("bend", [0, 1])
def test_a_steep_kink_is_no_minimum_while_the_cost_falls_along_it(bend, dtype):
    def residual(x, weight):
        return jnp.stack([1 + weight * jnp.abs(x[1] - x[0] - bend * (x[0] ** 2 - x[0])), x[0] - 1])

    starts = dtype([-1.2, 1] * np.exp(np.linspace(0, 0.2, 20)[:, None]))
    for weight in (10, 30, 1e3) if dtype is np.float32 else (30, 1e5):
        sol = jaxlm.least_squares_batch(residual, starts, (np.full(20, weight, dtype),))
        assert np.all(sol.cost[sol.success] < 0.5 + 300 * weight * np.finfo(dtype).eps)


def test_a_jump_is_no_noise_however_large_x_is():
    sol = jaxlm.least_squares(lambda x: jnp.stack([x - 10005 + 10 * (x > 10001), 1]), 10000.5)
    assert sol.status == Status.STALLED


def test_cg_that_runs_out_of_iterations_certifies_no_loose_tolerance():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 200)))[0] for rows in (300, 200))
    matrix, y = left * np.logspace(0, -6, 200) @ right.T, left @ rng.normal(size=200)
    options = {"linear_solver": jaxlm.CG(), "ftol": 1e-2, "max_steps": 200}
    sol = jaxlm.least_squares(lambda x: matrix @ x - y, np.zeros(200), **options)
    assert not sol.success or sol.cost < 1e-6


def test_noise_that_is_smooth_on_a_small_scale_is_not_chased_for_ever():
    def residual(p, size, frequency):
        ripple = jnp.sin(frequency * (1.3 * p[0] + p[1] * (1 + T)))
        return decay(p, Y) + size * jax.lax.stop_gradient(ripple)

    for size, frequency in [(1e-4, 1e4), (1e-6, 1e7), (1e-4, 1e7), (1e-3, 1e7)]:
        sol = jaxlm.least_squares(residual, START, (size, frequency))
        assert sol.success and sol.steps < 200
        assert_allclose(sol.x, scipy_fit().x, rtol=size**0.5)


def test_a_long_step_that_raises_the_cost_slightly_hides_no_gain():
    fits = random_fits.random_fits("logistic", 14_300, np.float64, 2027)
    fits = random_fits.Fits(
        fits.model, fits.starts[12044:12045], tuple(part[12044:12045] for part in fits.data)
    )
    sol = jaxlm.least_squares_batch(fits.residual, fits.starts, fits.data)
    gain = random_fits.visible_gain(fits, np.asarray(sol.x))
    assert not (sol.success[0] and gain[0] > random_fits.VISIBLE)
