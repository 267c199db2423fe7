"""The loop: stopping, statuses and reports."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import Status

from ..common import START, TIGHT, T, Y, assert_allclose, decay, peak_gigabytes, scipy_fit

SOLVERS = pytest.mark.parametrize("solver", [jaxlm.Cholesky(), jaxlm.QR(), jaxlm.CG()], ids=type)


@SOLVERS
def test_units_do_not_matter(solver):
    def fit(outer, inner):
        def residual(p, outer, units):
            return outer * decay(p / units, Y)

        units = np.array([inner, 1])
        sol = jaxlm.least_squares(residual, START * units, (outer, units), linear_solver=solver)
        assert sol.success
        assert_allclose(sol.x / units, scipy_fit().x, rtol=1e-7)
        return int(sol.steps)

    steps = [fit(outer, inner) for outer in (1e-8, 1.0, 1e8) for inner in (1e-8, 1.0, 1e8)]
    assert max(steps) - min(steps) <= 3


@SOLVERS
def test_a_nan_trial_is_shortened(solver):
    sol = jaxlm.least_squares(lambda x: jnp.log(x) + 5, 1.0, linear_solver=solver)
    assert sol.success
    assert_allclose(sol.x, np.exp(-5), rtol=1e-12)


@pytest.mark.parametrize(
    ("residual", "start", "answer", "slope"),
    [
        (lambda x, s: jnp.stack([x - s, x + 1]), 3.0, 0, 0.5),
        (lambda x, s: s * jnp.ones(2), 3.0, 3, 0),
        (lambda x, s: x - s, 1.0, 1, 1),
        (lambda x, s: (x - s + 1) ** 2 + 1, 3.0, 0, 1),
    ],
    ids=["opposed", "constant", "at the optimum", "vanishing Jacobian"],
)
@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=type)
@pytest.mark.slow
def test_degenerate_problems_succeed(residual, start, answer, slope, solver):
    def fit(s):
        sol = jaxlm.least_squares(residual, start, (s,), linear_solver=solver)
        return sol.x, sol.success

    (x, success), gradient = jax.value_and_grad(fit, has_aux=True)(1.0)
    assert success
    assert_allclose([x, gradient], [answer, slope], atol=1e-6)


def test_float32_stops_at_its_floor_and_says_so():
    y, t, start = (a.astype("f4") for a in (Y, T, START))
    sol = jaxlm.least_squares(decay, start, (y, t), ftol=1e-12, xtol=1e-12, gtol=1e-12)
    assert sol.status == Status.PRECISION_FLOOR and sol.success and sol.steps < 30
    assert "precision" in sol.message
    assert_allclose(sol.x, scipy_fit().x, rtol=1e-5)


def test_a_wrong_derivative_is_a_stall():
    @jax.custom_jvp
    def liar(x):
        return x

    liar.defjvp(lambda p, t: (p[0], -t[0]))
    assert jaxlm.least_squares(lambda x: liar(x) - 3, 1.0).status == Status.STALLED


def test_huge_damping_is_not_convergence():
    sol = jaxlm.least_squares(decay, START, (Y,), method=jaxlm.LM.bergou(2, mu0=1e12), max_steps=50)
    assert not sol.success


def test_a_cost_that_underflows_is_not_a_success():
    assert not jaxlm.least_squares(lambda x: 1e-30 * (x - 3), np.float32(1)).success


def test_history_aux_and_stop_when():
    sol = jaxlm.least_squares(
        lambda p: (decay(p, Y), {"twice": 2 * p}),
        np.array([1.0, 8.0]),
        has_aux=True,
        history=True,
        stop_when=lambda x, r: r @ r < 1.0,
    )
    steps, history = int(sol.steps), sol.history
    assert sol.status == Status.STOP_WHEN and sol.success
    assert 2 * sol.cost < 1.0 <= 2 * history.cost[steps - 1]
    assert_allclose(history.cost[0], np.sum(decay([1, 8], Y) ** 2) / 2)
    assert np.array_equal(np.diff(history.cost[:steps]) < 0, history.accepted[: steps - 1])
    assert np.isnan(history.cost[steps:]).all()
    assert_allclose(sol.aux["twice"], 2 * sol.x)
    assert_allclose(sol.grad_norm, np.linalg.norm(jax.jacfwd(decay)(sol.x, Y).T @ sol.residual))


def test_max_steps_and_throw():
    def fit(y, **options):
        return jaxlm.least_squares(decay, START, (y,), max_steps=2, **TIGHT, **options)

    assert (fit(Y).status, fit(Y).steps) == (Status.MAX_STEPS, 2)
    assert "MAX_STEPS after 2 steps" in str(fit(Y))
    with pytest.raises(RuntimeError, match="max_steps"):
        fit(Y, throw=True)
    with pytest.raises(Exception, match="max_steps"):
        jax.jit(lambda y: fit(y, throw=True).x)(Y).block_until_ready()


def test_progress_shows_a_bar_and_is_absent_when_off(capsys):
    sol = jaxlm.least_squares(decay, START, (Y,), progress=True)
    jax.effects_barrier()
    assert f"{sol.steps}step" in capsys.readouterr().err
    assert "callback" not in str(
        jax.make_jaxpr(lambda y: jaxlm.least_squares(decay, START, (y,)))(Y)
    )


linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@linux
@pytest.mark.slow
def test_a_million_unknowns_solve_and_differentiate():
    code = """
y = jnp.linspace(1, 9, 10**6)
def total(y):
    sol = jaxlm.least_squares(lambda x, y: x**3 + x - y, jnp.zeros_like(y), (y,))
    return sol.x.sum(), (sol.x, sol.success)
gradient, (x, success) = jax.grad(total, has_aux=True)(y)
assert success and np.allclose(gradient, 1 / (3 * x**2 + 1), rtol=1e-8)
"""
    assert peak_gigabytes(code) < 1.5


@linux
@pytest.mark.slow
def test_ten_million_residuals_take_a_few_times_the_data():
    code = """
t = jnp.linspace(0, 3, 10**7)
y = 2 * jnp.exp(-1.3 * t) + 0.5
sol = jaxlm.least_squares(lambda p, t, y: p[0] * jnp.exp(-p[1] * t) + p[2] - y, jnp.ones(3), (t, y))
assert np.allclose(sol.x, np.array([2, 1.3, 0.5]))
"""
    assert peak_gigabytes(code) < 1.2
