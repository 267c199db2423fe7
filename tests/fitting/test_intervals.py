"""Profile-likelihood intervals, beside SciPy's profiles and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxlm
from benchmarks.problems import decays

from ..common import START, T, Y, assert_allclose, central, decay, noisy

Z = scipy.stats.norm.ppf(0.975)


def interval(fn, start, args=(), absolute_sigma=True, level=0.95, **options):
    sol = jaxlm.least_squares(fn, start, args, **options)
    return jaxlm.uncertainty(fn, sol, args, absolute_sigma=absolute_sigma, **options).interval(
        level
    )


def test_a_line_has_students_intervals(dtype):
    design, y = np.stack([T**0, T], axis=1)[:6], Y[:6]
    x, squares = np.linalg.lstsq(design, y)[:2]
    half = scipy.stats.t.ppf(0.9, 4) * np.sqrt(
        np.diag(np.linalg.inv(design.T @ design)) * squares / 4
    )
    args = design.astype(dtype), y.astype(dtype)
    found = interval(lambda p, a, y: a @ jnp.stack(p) - y, (0.0, 0.0), args, False, 0.8)
    assert found[0][0].dtype == dtype
    assert_allclose(found, [x - half, x + half], rtol=1e-9 if dtype is np.float64 else 1e-4)


@pytest.mark.slow
def test_a_batch_of_counts_agrees_with_scipys_profiles():
    counts = decays.counts(12)
    found = np.stack(jax.jit(jax.vmap(decays.interval))(counts), axis=1)
    wanted = np.array([decays.interval_by_scipy(row) for row in counts])
    assert np.any(wanted == 0)
    assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_side_ends_at_a_bound_or_never_and_a_held_unknown_stays():
    def residual(p):
        return jnp.exp(-p["rate"]) - 0.5, p["bounded"] - 1, p["held"] - p["bounded"]

    start = {"rate": 1.0, "bounded": 1.0, "held": 1.0, "unused": 1.0}
    bounds = {"rate": None, "bounded": 0.5, "held": None, "unused": -3}, None
    lower, upper = interval(residual, start, bounds=bounds, fixed={"held": True})
    assert_allclose([lower["rate"], upper["rate"]], [-np.log(0.5 + Z), np.inf], rtol=1e-7)
    assert_allclose([lower["bounded"], upper["bounded"]], [0.5, 1 + Z / 2**0.5], rtol=1e-7)
    assert (lower["held"], upper["held"], lower["unused"], upper["unused"]) == (1, 1, -3, np.inf)


@pytest.mark.slow
def test_constraints_bend_an_interval_and_end_it():
    def ends(radius):
        disc = jaxlm.Constraint(lambda x: x @ x - radius**2, upper=0)
        return jnp.stack(interval(lambda x: x - jnp.array([0.5, 0]), np.zeros(2), constraints=disc))

    def closed(radius):
        # The side of y ends where the circle of Z about the data crosses the disc's rim.
        x = radius**2 + 0.25 - Z**2
        y = jnp.sqrt(radius**2 - x**2)
        return jnp.array([[0.5 - Z, -y], [radius, y]])

    found, wanted = (jax.jit(lambda r, f=f: jax.jvp(f, (r,), (1.0,)))(1.95) for f in (ends, closed))
    assert_allclose(found[0][:, 0], wanted[0][:, 0], rtol=1e-5)
    assert_allclose(found[1][:, 0], wanted[1][:, 0], atol=1e-4)
    assert_allclose(np.array(found)[..., 1], np.array(wanted)[..., 1], rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_width_and_a_failure_beside_it():
    ys = noisy(3)
    ys[1, 0] = np.nan

    def widths(shift):
        lower, upper = jax.vmap(lambda y: interval(decay, START, (y + shift,), False))(ys)
        return upper - lower

    def total(shift):
        return jnp.nansum(widths(shift))

    value = jax.jit(widths)
    assert np.array_equal(np.isnan(value(0.1)).all(axis=1), [False, True, False])
    wanted = central(lambda shift: np.nansum(value(shift)), 0.1, h=1e-3)
    assert_allclose(jax.jit(jax.grad(total))(0.1), wanted, rtol=1e-4)


@pytest.mark.slow
def test_flat_unknowns_beside_a_manifold_and_rows_of_a_sparse_problem():
    def turn(point, angle):
        return jnp.cos(angle) * point + jnp.sin(angle) * jnp.array([-point[1], point[0]])

    lower, upper = interval(
        lambda x: x["length"] * x["way"] - jnp.array([3, 4]),
        {"length": 1.0, "way": np.array([1.0, 0])},
        manifolds={"way": jaxlm.Manifold(turn, 1)},
    )
    assert lower["way"] is None
    assert_allclose([lower["length"], upper["length"]], [5 - Z, 5 + Z], rtol=1e-7)

    rises = jaxlm.Term(lambda a, b: b - a - 1, [("x", [2, 0]), ("x", [0, 1])])
    chain = jaxlm.SparseProblem([rises], fixed={"x": np.arange(3) == 2})
    upper = interval(chain, {"x": np.zeros(3)})[1]
    assert_allclose(upper["x"], [1 + Z, 2 + Z * 2**0.5, 0], rtol=1e-7)


@pytest.mark.slow
def test_the_ends_follow_a_held_value():
    def ends(held):
        start = {"held": held, "free": 0.0}
        lower, upper = interval(lambda x: x["held"] * x["free"] - 1, start, fixed={"held": True})
        return jnp.array([lower["free"], upper["free"], upper["held"]])

    assert_allclose(jax.jit(jax.jacfwd(ends))(2.0), [(Z - 1) / 4, -(Z + 1) / 4, 1], rtol=1e-6)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="`level`"):
        jaxlm.uncertainty(decay, START, (Y,)).interval(95)
    with pytest.raises(TypeError, match="Solution"):
        jaxlm.uncertainty(decay, START, (Y,)).interval()
    with pytest.raises(ValueError, match="sandwich"):
        jaxlm.uncertainty(decay, START, (Y,), sandwich=True).interval()
    with pytest.raises(ValueError, match="up to 512"):
        jaxlm.uncertainty(lambda x: x, np.zeros(513), linear_solver=jaxlm.CG()).interval()
