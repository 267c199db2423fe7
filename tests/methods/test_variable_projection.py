import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from benchmarks.problems import batches, nist
from jaxlm._tracing.degrees import is_affine

from ..common import T, Y, assert_allclose, central, decay, scipy_fit

PROJECTED = jaxlm.VariableProjection()


def test_the_start_of_the_amplitudes_does_not_matter():
    starts = np.array([[0, 5.0], [1e12, 5], [-3, 5]])
    sol = jaxlm.least_squares_batch(decay, starts, (Y,), in_axes=(0, None), method=PROJECTED)
    assert sol.success.all()
    assert_allclose(sol.x, np.tile(scipy_fit().x, (3, 1)), rtol=1e-7)


def test_decays_are_found_from_far_off():
    fits = batches.decays(300)
    best = jaxlm.least_squares_batch(fits.residual, fits.starts, (fits.data,))
    starts = batches.far_starts(np.asarray(best.x))
    sol = jaxlm.least_squares_batch(fits.residual, starts, (fits.data,), method=PROJECTED)
    assert_allclose(sol.cost, best.cost, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MGH17", "Lanczos1", "Lanczos2", "Lanczos3"])
def test_it_halves_the_steps_on_sums_of_exponentials(name):
    problem = nist.load(name)
    plain, sol = (
        jaxlm.least_squares(problem.residual, problem.starts[0], method=method)
        for method in (jaxlm.LM(), PROJECTED)
    )
    assert sol.success and 2 * sol.steps <= plain.steps
    assert_allclose(np.sort(sol.x), np.sort(problem.certified), rtol=1e-6)


def test_bounded_amplitudes_agree_with_nnls_and_have_two_derivatives():
    def basis(rate):
        return jnp.stack([jnp.exp(-rate * T), jnp.sin(4 * T + 0.3), -jnp.sin(5 * T)], axis=1)

    @jax.jit
    def fit(y):
        return jaxlm.least_squares(
            lambda p: basis(p["rate"]) @ p["heights"] - y,
            {"heights": np.zeros(3), "rate": 4.0},
            method=jaxlm.VariableProjection({"heights": True}),
            bounds=(0, None),
        ).x

    y = Y + 0.1 * np.sin(5 * T)
    x = fit(y)
    assert x["heights"][2] == 0
    assert_allclose(x["heights"], scipy.optimize.nnls(basis(x["rate"]), y)[0], atol=1e-8)
    slope = jax.jit(jax.grad(lambda y: fit(y)["rate"]))
    assert_allclose(slope(y) @ T, central(lambda y: fit(y)["rate"], y, T, 1e-4), rtol=1e-4)
    assert_allclose(jax.jvp(slope, (y,), (T,))[1], central(slope, y, T, 1e-4), atol=1e-4)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_global_fit_recovers_its_shared_rates(is_sparse):
    rates, heights = np.array([3, 0.5]), np.random.default_rng(0).uniform(0.5, 2, (400, 2))
    curves = heights @ np.exp(-rates[:, None] * T)

    def misfit(heights, rates, curves):
        return heights @ jnp.exp(-rates[:, None] * T) - curves

    rows = [("heights", np.arange(400)), ("rates", np.zeros(400, int))]
    problem = jaxlm.SparseProblem([jaxlm.Term(misfit, rows, (curves,))])
    sol = jaxlm.least_squares(
        problem if is_sparse else lambda p: misfit(p["heights"], p["rates"][0], curves),
        {"heights": np.zeros((400, 2)), "rates": np.array([[10, 0.1]])},
        method=PROJECTED,
    )
    assert sol.success and sol.steps < 20
    order = np.argsort(-sol.x["rates"][0])
    assert_allclose(sol.x["rates"][0, order], rates, rtol=1e-9)
    assert_allclose(sol.x["heights"][:, order], heights, rtol=1e-8)


def test_it_combines_with_constraints_and_held_unknowns():
    def residual(p):
        return p[3] * (p[0] * jnp.exp(-p[1] * T) + p[2]) - Y

    options = {
        "constraints": jaxlm.Constraint(lambda p: p[0] + p[2], 1, 1),
        "fixed": np.arange(4) == 3,
    }
    sol = jaxlm.least_squares(residual, np.array([0, 5, 0, 2.0]), method=PROJECTED, **options)
    other = scipy.optimize.least_squares(lambda q: residual([*q, 1 - q[0], 2]), [1, 1], ftol=1e-14)
    assert sol.success
    assert_allclose(sol.x[:2], other.x, rtol=1e-5)


def test_naming_an_unknown_that_is_not_linear_is_an_error():
    def solve(linear, model):
        method = jaxlm.VariableProjection(linear)
        jaxlm.least_squares(lambda p: model(**p) - Y, {"a": 1.0, "b": 1.0}, method=method)

    with pytest.raises(ValueError, match=r"not linear: the marked entries of x0\['b'\]"):
        solve(True, lambda a, b: a + jnp.exp(b * T))
    with pytest.raises(ValueError, match="all of them together"):
        solve(True, lambda a, b: a * (T + b))
    with pytest.raises(ValueError, match="no free unknown"):
        solve(None, lambda a, b: jnp.abs(a) + jnp.exp(b * T))


def _steps(p):
    return jax.lax.scan(lambda y, t: (jnp.cos(p[1]) * y + p[2] * t, y), p[0], T)[1]


@pytest.mark.parametrize(
    ("model", "linear", "other"),
    [
        (lambda p: p[::2] @ jnp.exp(-p[1::2, None] * T), [0, 2], 1),
        (lambda p: p[np.array([3, 0])].sum() * jnp.sin(p[1] * T) / p[2], [0, 3], 2),
        (lambda p: jnp.where(p[0] < T, p[1], p[2] * T), [1, 2], 0),
        (lambda p: jnp.convolve(p[0] * jnp.exp(p[1] * T) + p[3], T), [0, 3], 1),
        (lambda p: jnp.polyval(p[:3], p[3] * T), [0, 1, 2], 3),
        (lambda p: jnp.concatenate([p[:2], jax.nn.relu(p[2:])]), [0, 1], 2),
        (lambda p: jnp.fft.fft(p[0] * T + 1j * p[1]) + p[2].astype(int), [0, 1], 2),
        (lambda p: jnp.zeros(3).at[1].set(p[0]) * p[1], [0], 1),
        (_steps, [0, 2], 1),
    ],
)
def test_linear_entries_are_told_from_the_others(model, linear, other):
    traced = jax.make_jaxpr(model)(np.ones(4))
    assert is_affine(traced, [np.isin(range(4), linear)])
    assert not is_affine(traced, [np.isin(range(4), [*linear, other])])
