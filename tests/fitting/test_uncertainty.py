"""`uncertainty`, in its dense, matrix-free and sparse forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_array_equal

import jaxlm
from benchmarks.problems import global_fit, network

from ..common import Y, assert_allclose, central, decay, scipy_fit

KEY = jax.random.key(0)


def as_function(problem):
    def residual(x):
        return [
            jax.vmap(term.fn)(*(x[name][rows] for name, rows in term.on.pairs), *term.data)
            for term in problem.terms
        ]

    return residual


def numpy_covariance(residual, x, held=False, absolute=False):
    flat, unravel = ravel_pytree(x)
    values = ravel_pytree(residual(x))[0]
    rows = np.array(jax.jit(jax.jacfwd(lambda v: ravel_pytree(residual(unravel(v)))[0]))(flat))
    rows[:, held] = 0
    inverse, rank = np.linalg.pinv(rows, rcond=1e-11), np.linalg.matrix_rank(rows, rtol=1e-11)
    return inverse @ inverse.T * (1 if absolute else values @ values / (len(values) - rank))


def diagonal_blocks(matrix, width):
    rows = len(matrix) // width
    return np.einsum("iaib->iab", matrix.reshape(rows, width, rows, width))


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["dense", "matrix-free"])
def test_errors_derived_quantities_and_samples_of_a_small_fit(solver):
    x = scipy_fit().x
    wanted, u = (
        numpy_covariance(lambda p: decay(p, Y), x),
        jaxlm.uncertainty(decay, x, (Y,), linear_solver=solver),
    )
    assert_allclose(u.std(), np.sqrt(np.diag(wanted)), rtol=1e-10)
    slopes = np.array([[x[1], x[0]], [0, 1]])
    assert_allclose(u.of(lambda p: (p[0] * p[1], p[1])), slopes @ wanted @ slopes.T, rtol=1e-9)
    draws = np.asarray(u.sample(KEY, 20_000))
    assert_allclose(draws.mean(0), x, atol=0.006)
    assert_allclose(np.cov(draws.T), wanted, rtol=0.05)


def test_the_table_names_values_errors_and_correlations():
    def residual(p):
        return decay(p["decay"], Y) + p["offset"] + 0 * p["idle"]

    x = {"decay": scipy_fit().x, "offset": 0.0, "idle": 1.0}
    text = " ".join(repr(jaxlm.uncertainty(residual, x, fixed={"offset": True})).split())
    matrix = numpy_covariance(lambda p: decay(p, Y), x["decay"])
    errors = np.sqrt(np.diag(matrix))
    assert f"decay[1] {x['decay'][1]:.6g} {errors[1]:.3g}" in text
    assert "offset 0 held" in text and "idle 1 undetermined" in text
    assert f"{matrix[0, 1] / errors.prod():+.3f} decay[0], decay[1]" in text


def test_a_prediction_is_accurate_where_the_covariance_has_lost_it():
    years = np.arange(2000, 2020, dtype=np.float32)
    line = np.array([1, 0], np.float32)
    u = jaxlm.uncertainty(lambda p: p[0] + p[1] * years, line, absolute_sigma=True)
    assert_allclose(u.of(lambda p: p[0] + p[1] * years.mean()), 1 / 20, rtol=1e-3)


@pytest.mark.slow
def test_every_block_of_a_network_equals_the_dense_one():
    survey = network.network(300)
    held = np.arange(150) % 40 == 0
    problem, x = survey.problem(), {"points": survey.truth}
    wanted = numpy_covariance(as_function(problem), x, held.repeat(2))
    found = jaxlm.uncertainty(problem, x, fixed={"points": held}).blocks("points")
    assert_allclose(found, diagonal_blocks(wanted, 2), rtol=1e-7, atol=1e-14)
    assert_array_equal(found[held], 0)


def free_triangles(lengths):
    """Distances alone, with a known scale and a fitted offset, and one point that none touches."""
    i, j = np.triu_indices(6, 1)
    on = [("points", i), ("points", j), ("offset", 0 * i)]
    term = jaxlm.Term(lambda p, q, c, d: jnp.linalg.norm(p - q) + c - d, on, (lengths,))
    points = np.random.default_rng(0).normal(size=(7, 2))
    return jaxlm.SparseProblem([term]), {"points": points, "offset": np.zeros(1)}


@pytest.mark.parametrize("form", ["sparse", "dense", "matrix-free"])
@pytest.mark.slow
def test_gauge_freedom_is_flagged_and_what_it_leaves_alone_is_right(form):
    problem, x = free_triangles(np.linspace(1, 2, 15))
    wanted = numpy_covariance(as_function(problem), x)
    solver = jaxlm.CG() if form == "matrix-free" else None
    u = jaxlm.uncertainty(
        problem if form == "sparse" else as_function(problem), x, linear_solver=solver
    )

    def g(x):
        return jnp.stack([jnp.linalg.norm(x["points"][0] - x["points"][1]), x["points"][0, 0]])

    errors, derived, draws = u.std(), u.of(g), u.sample(KEY, 2)
    assert np.isposinf(errors["points"]).all() and np.isposinf(draws["points"]).all()
    assert_allclose(errors["offset"], wanted[0, 0] ** 0.5, rtol=1e-5)
    slope = ravel_pytree(jax.grad(lambda x: g(x)[0])(x))[0]
    assert_allclose(derived, [[slope @ wanted @ slope, np.inf], [np.inf, np.inf]], rtol=1e-7)
    assert np.isfinite(draws["offset"]).all()


@pytest.mark.parametrize("form", ["sparse", "dense", "matrix-free"])
@pytest.mark.slow
def test_the_forms_agree_with_a_loss_and_gradients_equal_finite_differences(form):
    ys, shift = global_fit.data(30), np.cos(np.arange(30 * 32)).reshape(30, 32)
    solver = jaxlm.CG() if form == "matrix-free" else None

    def setting(t):
        problem, x = global_fit.problem(ys + t * shift)
        return problem, {"own": x["own"] + t, "shared": x["shared"] * (1 + t)}

    def results(t):
        problem, x = setting(t)
        fn = problem if form == "sparse" else as_function(problem)
        u = jaxlm.uncertainty(fn, x, loss="soft_l1", linear_solver=solver)
        parts = u.blocks("own")[3], u.of(lambda x: x["shared"]), u.sample(KEY, 2)["shared"]
        return ravel_pytree(parts)[0]

    weights = np.sin(1 + np.arange(12))
    both = jax.jit(
        jax.value_and_grad(lambda t: (lambda r: (weights @ r, r))(results(t)), has_aux=True)
    )
    (_, found), slope = both(0.1)
    assert_allclose(slope, central(lambda t: both(t)[0][0], 0.1), rtol=1e-6)
    problem, x = setting(0.1)
    wanted = jaxlm.covariance(as_function(problem), x, loss="soft_l1")
    assert_allclose(found[:8], [*wanted[6:8, 6:8].ravel(), *wanted[60:, 60:].ravel()], rtol=1e-8)


def coverage(covers, experiments):
    return np.mean(jax.jit(lambda ys: jax.lax.map(covers, ys, batch_size=500))(experiments))


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.slow
def test_intervals_of_a_dense_fit_cover_the_truth(held):
    t, truth = np.linspace(0, 3, 200), np.array([2, 1.3, 0.5])
    fixed = np.array([False, False, held])

    def residual(p, y):
        return decay(p, y, t) + p[2]

    def covers(y):
        x = jaxlm.least_squares(residual, np.array([1, 1, 0.5]), (y,), fixed=fixed).x
        return (
            jnp.abs(x - truth)[1]
            <= 1.96 * jaxlm.uncertainty(residual, x, (y,), fixed=fixed).std()[1]
        )

    ys = residual(truth, 0) + 0.1 * np.random.default_rng(0).normal(size=(10_000, 200))
    assert 0.94 <= coverage(covers, ys) <= 0.96


@pytest.mark.slow
def test_intervals_of_a_shared_parameter_cover_the_truth():
    def covers(ys):
        problem, start = global_fit.problem(ys)
        x = jaxlm.least_squares(problem, start).x
        error = jaxlm.uncertainty(problem, x).std()["shared"]
        return (jnp.abs(x["shared"] - global_fit.SHARED[None]) <= 1.96 * error)[0, 0]

    assert (
        0.94 <= coverage(covers, np.stack([global_fit.data(5, k) for k in range(10_000)])) <= 0.96
    )


def test_a_large_dense_problem_has_samples_but_no_exact_errors():
    weights = np.linspace(1, 2, 100_000)

    def spectrum(x):
        # The transform is orthogonal, so it fills the Jacobian and leaves JᵀJ as it was.
        waves = jnp.fft.fft(weights * x, norm="ortho")
        return waves.real, waves.imag

    u = jaxlm.uncertainty(spectrum, 0 * weights, absolute_sigma=True)
    with pytest.raises(ValueError, match="sample"):
        u.std()
    assert_allclose(np.std(weights * u.sample(KEY, 2)), 1, rtol=0.01)
    assert "100,000 unknowns" in repr(u)


def test_a_large_sparse_problem_has_exact_errors():
    weights = np.linspace(1, 2, 100_000)
    u = jaxlm.uncertainty(lambda x: weights * x, 0 * weights, absolute_sigma=True)
    assert_allclose(u.std(), 1 / weights)


def test_mistakes_are_named_and_later_changes_to_the_data_are_not_seen():
    y, x = Y.copy(), scipy_fit().x
    u = jaxlm.uncertainty(decay, x, (y,))
    before = u.std()
    y[0] = np.nan
    assert_array_equal(u.std(), before)
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert np.isnan(jaxlm.uncertainty(decay, x, (y,), absolute_sigma=True).std()).all()
    with_aux = jaxlm.uncertainty(lambda p, y: (decay(p, y), p), x, (Y,), has_aux=True)
    assert_allclose(with_aux.std(), before)
    with pytest.raises(ValueError, match="observations"):
        jaxlm.uncertainty(decay, x, (Y,), observations=Y > 0)
    with pytest.raises(ValueError, match="key of an array"):
        u.blocks("points")
    with pytest.raises(ValueError, match="count"):
        u.sample(KEY, 0)
    with pytest.raises(TypeError, match="key"):
        u.sample(0, 3)


def test_residuals_below_rounding_give_a_warning_and_no_tiny_error(dtype):
    noise = 2e-6 if dtype is np.float32 else 1e-13
    legs = 2e4 + noise * np.random.default_rng(0).normal(size=(8, 3))

    def residual(x):
        return x - legs

    x = legs.mean(0).astype(dtype)
    with pytest.warns(RuntimeWarning, match="below the rounding"):
        errors = jaxlm.uncertainty(residual, x).std()
    with pytest.warns(RuntimeWarning, match="below the rounding"):
        assert_allclose(np.diag(jaxlm.covariance(residual, x)), errors**2, rtol=1e-5)
    assert np.all((errors > noise / 8**0.5) & (errors < np.spacing(x)))


@pytest.mark.filterwarnings("error")
def test_one_heavily_weighted_row_leaves_the_other_errors_alone():
    y = np.float32(np.random.default_rng(0).normal(size=20) / 1e3)
    x = np.float32([y.mean(), 5])
    errors = jaxlm.uncertainty(lambda x: (x[0] - y, 1e8 * (x[1] - 5)), x).std()
    assert_allclose(errors[0], y.std(ddof=1) / 20**0.5, rtol=1e-4)
