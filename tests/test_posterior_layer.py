"""The layer's evidence and its later ensembles, beside the joint Gaussian of a linear model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlm.assimilation import Ensemble, FourDVar

from .common import assert_allclose, central, compilations

RNG = np.random.default_rng(0)
MOTION, BACKGROUND = np.eye(3) + 0.2 * RNG.normal(size=(3, 3)), RNG.normal(size=3)
OBSERVATIONS = RNG.normal(size=(4, 2))
OBSERVATIONS[1, 0] = np.nan
ROOTS = np.eye(2) + 0.4 * RNG.normal(size=(4, 2, 2))
STACK = ROOTS @ ROOTS.mT
PRESENT = np.flatnonzero(~np.isnan(OBSERVATIONS))


def joint(b, q, r):
    """The mean and covariance of the present observations, and then of the last state."""
    mean, root, means, roots = BACKGROUND, jnp.sqrt(b) * jnp.eye(3, 15), [], []
    for k in range(4):
        mean, root = MOTION @ mean, MOTION @ root + q**0.5 * jnp.eye(3, 15, 3 * k + 3)
        means.append(mean[:2])
        roots.append(root[:2])
    root = jnp.concatenate([jnp.concatenate(roots)[PRESENT], root])
    noise = jax.scipy.linalg.block_diag(*r)[PRESENT][:, PRESENT]
    covariance = root @ root.T + jnp.pad(noise, (0, 3))
    return jnp.concatenate([jnp.concatenate(means)[PRESENT], mean]), covariance


def analyse(b, q, r, observations=OBSERVATIONS, **options):
    layer = FourDVar(lambda x: MOTION @ x, lambda x: x[:2], b, r, q)
    return layer(BACKGROUND, observations, **options)


@pytest.mark.parametrize("is_weak", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_evidence_and_its_gradient_are_the_closed_form(dtype, is_weak):
    def ours(p):
        return analyse(p[0], p[1] if is_weak else None, p[2] * STACK, evidence=True).log_evidence

    @jax.default_matmul_precision("highest")
    def closed(p):
        mean, covariance = joint(p[0], p[1] if is_weak else 0.0, p[2] * STACK)
        y = OBSERVATIONS.ravel()[PRESENT]
        return jax.scipy.stats.multivariate_normal.logpdf(y, mean[:-3], covariance[:-3, :-3])

    found, wanted = (
        jax.jit(jax.value_and_grad(f))(jnp.array([2, 0.3, 0.7])) for f in (ours, closed)
    )
    assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-9 if dtype is np.float64 else 1e-3)


@pytest.mark.slow
def test_draws_at_the_end_have_the_smoothers_mean_and_covariance():
    padded = STACK.copy()
    padded[1, 0] = padded[1, :, 0] = np.nan
    analysis = analyse(2.0, 0.3, padded, samples=100_000, key=jax.random.key(0), ensemble_at=-1)
    mean, covariance = joint(2.0, 0.3, STACK)
    gain = np.linalg.solve(covariance[:-3, :-3], covariance[:-3, -3:]).T
    wanted = mean[-3:] + gain @ (OBSERVATIONS.ravel()[PRESENT] - mean[:-3])
    assert_allclose(analysis.trajectory[-1], wanted)
    assert_allclose(analysis.ensemble.mean(axis=0), wanted, atol=0.02)
    wanted = covariance[-3:, -3:] - gain @ covariance[:-3, -3:]
    assert_allclose(np.cov(analysis.ensemble.T), wanted, atol=0.02 * wanted.max())
    assert analysis.log_evidence is None


@pytest.mark.slow
def test_an_ensemble_has_the_evidence_of_its_covariance_and_moves_with_the_model():
    members = np.random.default_rng(1).normal(size=(5, 3))
    found = analyse(Ensemble(members), None, 0.5, evidence=True, ensemble_at=2)
    wanted = analyse(np.cov(members.T), None, 0.5, evidence=True).log_evidence
    assert_allclose(found.log_evidence, wanted)
    first = analyse(Ensemble(members), None, 0.5).ensemble
    assert_allclose(found.ensemble, first @ (MOTION @ MOTION).T)
    with compilations() as seen:
        analyse(Ensemble(2 * members), None, 0.5, evidence=True, ensemble_at=2)
    assert seen == []


@pytest.mark.slow
def test_a_nonlinear_gradient_beside_a_failure():
    def total(rate):
        def one(background):
            layer = FourDVar(lambda x: x + rate * jnp.sin(x[::-1]), lambda x: x[:2], 1.0, 0.2, 0.1)
            analysis = layer(background, OBSERVATIONS, evidence=True)
            return jnp.where(analysis.solution.success, analysis.log_evidence, 0)

        return jax.vmap(one)(jnp.stack([BACKGROUND, np.nan * BACKGROUND])).sum()

    both = jax.jit(jax.value_and_grad(total))
    assert_allclose(both(0.3)[1], central(lambda r: both(r)[0], 0.3, h=1e-3), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 2])
def test_a_large_window_is_estimated(stride):
    y = np.random.default_rng(2).normal(size=(1, 6000 // stride))

    def layer(b):
        return FourDVar(lambda x: x + jnp.roll(x, 1), lambda x: x[::stride], b, 1.0)

    def ours(b):
        analysis = layer(b)(jnp.zeros(6000), y, evidence=True, key=jax.random.key(0))
        return analysis.log_evidence, analysis.log_evidence_error

    def closed(b):
        waves = np.cos(2 * np.pi * np.arange(y.size) / y.size) if stride == 1 else 0
        variances = (1 + b * (2 + 2 * waves)) * np.ones(y.size)
        squares = np.abs(np.fft.fft(y[0])) ** 2 / y.size
        return -jnp.sum(jnp.log(2 * np.pi * variances) + squares / variances) / 2

    (value, error), slope = jax.jit(jax.value_and_grad(ours, has_aux=True))(2.0)
    assert abs(value - closed(2.0)) <= error + 1e-5 < 30
    assert_allclose(slope, jax.grad(closed)(2.0), rtol=0.02)
    with pytest.raises(ValueError, match="Pass a `key`"):
        jax.eval_shape(lambda: layer(1.0)(jnp.zeros(6000), y, evidence=True))


def test_mistakes_are_named():
    for message, r, options in [
        ("trajectory has 5", 1.0, {"ensemble_at": 5}),
        ("needs `samples`", 1.0, {"ensemble_at": -1}),
        ("matrix for each time", list(STACK[:3]), {}),
        ("matrix for each time", STACK.T, {}),
        ("observation_var", np.ones((4, 2)), {}),
        ("positive definite", -STACK, {}),
    ]:
        with pytest.raises(ValueError, match=message):
            analyse(1.0, None, r, **options)
