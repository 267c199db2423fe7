"""The evidence, beside closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxlm

from ..common import START, Y, assert_allclose, central, decay, noisy

LOG_TWO_PI = np.log(2 * np.pi)


def evidence(fn, start, args=(), key=None, **options):
    sol = jaxlm.least_squares(fn, start, args, **options)
    return jaxlm.uncertainty(fn, sol, args, absolute_sigma=True, **options).log_evidence(key)


def by_matrices(residual, start):
    """The exact integral, for a residual that is linear in a vector."""
    jacobian, offset = jax.jacfwd(residual)(start), residual(0 * start)
    normal = jacobian.T @ jacobian
    gradient = jacobian.T @ offset
    cost = (offset @ offset - gradient @ jnp.linalg.solve(normal, gradient)) / 2
    return -cost + (len(start) * LOG_TWO_PI - jnp.linalg.slogdet(normal)[1]) / 2


def test_a_linear_model_has_the_marginal_likelihood_of_its_data(dtype):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(7, 3)).astype(dtype), rng.normal(size=7).astype(dtype)

    def ours(scales):
        def residual(x):
            return x / scales[0], (design @ x - y) / scales[1]

        normaliser = 3 * jnp.log(scales[0]) + 7 * jnp.log(scales[1]) + 5 * float(LOG_TWO_PI)
        return evidence(residual, jnp.zeros(3, dtype)) - normaliser

    def closed(scales):
        covariance = scales[0] ** 2 * design @ design.T + scales[1] ** 2 * jnp.eye(7, dtype=dtype)
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance)

    scales = jnp.array([1.5, 0.4], dtype)
    found, wanted = (jax.jit(jax.value_and_grad(f))(scales) for f in (ours, closed))
    assert found[0].dtype == dtype
    assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1000 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_derivatives_follow_the_solution_and_a_mask_removes_a_failure():
    def total(weight, ys):
        def one(y):
            found = evidence(lambda p: weight * decay(p, weight * y), START, loss="soft_l1")
            return jnp.where(jnp.isnan(found), 0, found)

        return jax.vmap(one)(ys).sum()

    ys = noisy(3)
    ys[1, 4] = np.nan
    slope = jax.jit(jax.grad(total))(1.3, ys)
    value = jax.jit(total)
    assert_allclose(slope, central(lambda w: value(w, ys), 1.3, h=1e-3), rtol=1e-4)
    assert_allclose(value(1.3, ys), value(1.3, ys[[0, 2, 2]]) / 3 + value(1.3, ys[[0, 0, 2]]) / 3)


@pytest.mark.slow
def test_only_free_directions_count():
    rng = np.random.default_rng(1)
    design, y = rng.normal(size=(6, 4)) * [1, 10, 0.1, 1], rng.normal(size=6)

    def residual(x):
        return design @ x - y

    found = evidence(residual, np.zeros(4), fixed=np.arange(4) == 1)
    assert_allclose(found, by_matrices(lambda v: residual(jnp.insert(v, 1, 0)), np.zeros(3)))
    twice = jaxlm.Constraint(lambda x: jnp.array([1, 2]) * x.sum(), 0, 0)
    basis = scipy.linalg.null_space(np.ones((1, 4)))
    found = evidence(residual, np.zeros(4), constraints=twice)
    assert_allclose(found, by_matrices(lambda v: residual(basis @ v), np.zeros(3)), rtol=1e-6)
    assert evidence(lambda x: residual(x.sum() * jnp.ones(4)), np.zeros(2)) == np.inf


@pytest.mark.slow
def test_a_circle_has_the_same_evidence_as_a_constraint_and_as_a_manifold():
    def residual(x):
        return 20 * (x - jnp.array([0.9, 1.2]))

    circle = jaxlm.Constraint(lambda x: x @ x, 1, 1)
    wanted = -50 + (LOG_TWO_PI - np.log(400 * 1.5)) / 2
    assert_allclose(evidence(residual, np.array([1.0, 0]), constraints=circle), wanted, rtol=1e-6)

    def turn(point, angle):
        return jnp.cos(angle) * point + jnp.sin(angle) * jnp.array([-point[1], point[0]])

    # In the tangent space, JᵀJ leaves out the curvature that the residual's pull adds.
    found = evidence(residual, np.array([1.0, 0]), manifolds=jaxlm.Manifold(turn, 1))
    assert_allclose(found, wanted + np.log(1.5) / 2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["terms", "pattern"])
def test_sparse_factors_give_the_exact_evidence(form):
    n = 600
    y = np.random.default_rng(2).normal(size=n)

    def residual(x, weight):
        total = [x.sum()[None]] if form == "pattern" else []
        return jnp.concatenate([x - y, weight * jnp.diff(x), *total])

    def ours(weight):
        if form == "pattern":
            return evidence(residual, np.zeros(n), (weight,))
        rows = np.arange(n)
        seen = jaxlm.Term(lambda x, y, _: x - y, [("x", rows)], (y,))
        smooth = jaxlm.Term(lambda a, b, w: w * (b - a), [("x", rows[:-1]), ("x", rows[1:])])
        return evidence(jaxlm.SparseProblem([seen, smooth]), {"x": np.zeros(n)}, (weight,))

    wanted = jax.value_and_grad(lambda w: by_matrices(lambda x: residual(x, w), np.zeros(n)))
    assert_allclose(jax.jit(jax.value_and_grad(ours))(3.0), jax.jit(wanted)(3.0), rtol=1e-7)


@pytest.mark.slow
def test_an_estimate_and_its_derivatives_are_near_the_known_values(dtype):
    n = 5000
    units = np.geomspace(1e-3, 1e3, n).astype(dtype)
    eigenvalues = (2 - 2 * np.cos(2 * np.pi * np.arange(n) / n)).astype(dtype)

    def estimate(weight, key):
        def residual(x):
            return x / units, weight * (x / units - jnp.roll(x / units, 1))

        u = jaxlm.uncertainty(residual, 0 * units, absolute_sigma=True, linear_solver=jaxlm.CG())
        return u.log_evidence(key, with_error=True)

    def known(weight):
        return (n * float(LOG_TWO_PI) - jnp.log1p(weight**2 * eigenvalues).sum()) / 2

    weight, keys = dtype(3), jax.random.split(jax.random.key(0), 20)
    values, errors = jax.jit(jax.vmap(estimate, (None, 0)))(weight, keys)
    misses = np.abs(values - known(weight))
    assert np.all(misses < 1.5 * errors) and np.mean(misses) > np.mean(errors) / 10
    derivatives = [
        jax.jit(jax.value_and_grad(jax.grad(f)))(weight)
        for f in (lambda w: estimate(w, keys[0])[0], known)
    ]
    assert_allclose(*derivatives, rtol=0.02)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="absolute_sigma"):
        jaxlm.uncertainty(decay, START, (Y,)).log_evidence()
    large = jaxlm.uncertainty(lambda x: jnp.fft.fft(x), np.zeros(5000), absolute_sigma=True)
    with pytest.raises(ValueError, match="Pass a `key`"):
        large.log_evidence()
