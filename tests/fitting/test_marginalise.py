"""A sliding window, beside the Kalman filter and the whole problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation

import jaxlm

from ..common import assert_allclose, central

MOTION = np.array([[1, 0.5], [0, 1]])
YS = np.cumsum(np.random.default_rng(0).normal(size=12))


def kalman_filter(noise, ys):
    def step(carry, y):
        mean, covariance = MOTION @ carry[0], MOTION @ carry[1] @ MOTION.T + noise**2 * jnp.eye(2)
        gain = covariance[0] / (covariance[0, 0] + 0.25)
        mean = mean + gain * (y - mean[0])
        return (mean, covariance - jnp.outer(gain, covariance[0])), mean

    return jax.lax.scan(step, (jnp.zeros(2), 4 * jnp.eye(2)), ys)[1]


def sliding_window(noise, ys):
    """The prior is on two states but touches only the first, so its root is singular."""
    motion = MOTION.astype(ys.dtype)

    def link(before, after, y):
        return (after - motion @ before) / noise, (after[0] - y) / 0.5

    def step(carry, pair):
        prior, states = carry

        def window(old, new):
            return prior(jnp.stack([old, new[0]])), link(old, new[0], pair[0])

        def whole(x):
            return window(x[0], x[1:]), link(x[1], x[2], pair[1])

        x = jaxlm.least_squares(whole, jnp.concatenate([states, states[1:]])).x
        # A linear problem may be linearised anywhere.
        return (jaxlm.marginalise(window, x[0] + 1, x[1:] - 2), x[1:]), x[2]

    start = jnp.zeros((2, 2), ys.dtype)
    first = jaxlm.marginalise(lambda _, x: x[0] / 2, None, start)
    return jax.lax.scan(step, (first, start), jnp.stack([ys[:-1], ys[1:]], axis=1))[1]


@pytest.mark.parametrize("derivative", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_sliding_window_is_the_kalman_filter(dtype, derivative):
    def run(method):
        def means(noise):
            return method(noise, YS.astype(dtype))[-11:]

        return jax.jit(jax.grad(lambda s: jnp.sum(means(s) ** 2)) if derivative else means)(
            dtype(0.3)
        )

    assert_allclose(
        run(sliding_window), run(kalman_filter), rtol=1e-9 if dtype is np.float64 else 1e-3
    )


def test_the_prior_is_the_least_linearised_cost_with_any_rank():
    rng = np.random.default_rng(1)
    mix = (
        rng.normal(size=(5, 2)) @ rng.normal(size=(2, 3)),
        rng.normal(size=(5, 4)) * [1e6, 1, 0, 1],
    )
    y, points = rng.normal(size=5), rng.normal(size=(6, 4)) * [1e-6, 1, 1, 1]

    def squares(weight):
        def residual(old, new):
            return jnp.arange(1, 6) ** weight * (mix[0] @ old + mix[1] @ new - y)

        prior = jaxlm.marginalise(residual, np.ones(3), points[0])
        return jnp.diff(jnp.sum(jax.vmap(prior)(points) ** 2, axis=1))

    def least(weight):
        rows = np.arange(1, 6)[:, None] ** weight
        rest = rows * (mix[1] @ points.T - y[:, None])
        return np.diff(
            np.sum((rest - rows * mix[0] @ np.linalg.lstsq(rows * mix[0], rest)[0]) ** 2, 0)
        )

    value, slope = jax.jit(lambda w: jax.jvp(squares, (w,), (1.0,)))(0.5)
    assert_allclose(value, least(0.5))
    assert_allclose(slope, central(least, 0.5), rtol=1e-6)


@pytest.mark.slow
def test_rotations_under_a_robust_loss_keep_their_minimum():
    def retract(matrix, v):
        half = jnp.cross(jnp.eye(3), v) / 2
        return matrix @ jnp.linalg.solve(jnp.eye(3) - half, jnp.eye(3) + half)

    rng, options = np.random.default_rng(2), {"loss": jaxlm.Cauchy(0.3)}
    rotations = jaxlm.Manifold(retract, 3)
    a, b = Rotation.from_rotvec(rng.normal(size=(2, 3))).as_matrix()
    noise = 0.2 * rng.normal(size=(3, 3, 3))

    def past(old, new):
        return old - a + noise[0], old.T @ new - a.T @ b + noise[1]

    def whole(x):
        return past(*x), x[1] - b + noise[2]

    x = jaxlm.least_squares(whole, (a, b), manifolds=(rotations, rotations), **options).x
    prior = jaxlm.marginalise(past, *x, manifolds=rotations, **options)

    def cost(v):
        new = retract(x[1], v)
        squares = (new - b + noise[2]) ** 2
        return (jnp.sum(prior(new) ** 2) + 0.09 * jnp.log1p(squares / 0.09).sum()) / 2

    assert_allclose(jax.grad(cost)(jnp.zeros(3)), 0, atol=1e-6)
    tangent = np.array([0.9, -0.7, 0.3])
    assert_allclose(prior(retract(x[1], tangent)), prior.root @ tangent + prior.offset)
    sol = jaxlm.least_squares(prior, x[1], manifolds=rotations)
    assert_allclose(sol.x, retract(x[1], -np.linalg.solve(prior.root, prior.offset)), atol=1e-9)


def test_an_angle_goes_the_short_way_round():
    angle = jaxlm.Manifold(lambda a, v: (a + v[0] + np.pi) % (2 * np.pi) - np.pi, 1)
    prior = jaxlm.marginalise(lambda _, a: a - 3.1, None, 3.1, manifolds=angle)
    assert_allclose(abs(prior(-3.1)), 2 * np.pi - 6.2)
    with pytest.raises(ValueError, match="shape"):
        prior(np.zeros(2))
