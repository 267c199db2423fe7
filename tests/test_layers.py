"""4D-Var, learning through fits, and lowering for accelerators."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlm
from benchmarks.problems import lorenz96
from benchmarks.problems.network import network
from jaxlm.assimilation import FourDVar

from .common import START, Y, assert_allclose, decay
from .sparse.test_sparse import START as SPARSE_START
from .sparse.test_sparse import VALUES, small


class Lorenz(eqx.Module):
    forcing: jax.Array

    def __call__(self, x):
        return lorenz96.step(x, self.forcing)


def lorenz_layer(forcing):
    return FourDVar(Lorenz(forcing), lorenz96.observe, 0.25, 0.25, steps_between=2)


def test_cycled_analyses_beat_the_observations():
    experiment, layer = lorenz96.experiment(40, windows=30), lorenz_layer(8.0)

    def cycle(background, observations):
        analysis = layer(background, observations)
        return analysis.trajectory[-1], (analysis.initial_state, analysis.solution.success)

    states, success = jax.lax.scan(cycle, experiment.background, experiment.observations)[1]
    assert success.all()
    assert np.sqrt(np.mean((states - experiment.truth) ** 2, axis=1)).max() < lorenz96.ERROR


def train(loss, params, optimiser, steps):
    def step(carry, _):
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[0][0]


@pytest.mark.slow
def test_learned_weights_beat_the_unweighted_fit():
    def sample(seed):
        rng = np.random.default_rng(seed)
        truth = rng.uniform([1, 0.5], [3, 2], (64, 2))
        outliers = (
            (np.arange(20) % 4 == 1) * (rng.random((64, 20)) < 0.5) * rng.normal(size=(64, 20))
        )
        return truth, jax.vmap(decay, (0, None))(truth, 0) + 0.02 * rng.normal(
            size=(64, 20)
        ) + outliers

    def error(log_weights, truth, ys):
        def residual(p, y):
            return jnp.exp(log_weights) * decay(p, y)

        return jnp.mean(
            (jaxlm.least_squares_batch(residual, START, (ys,), in_axes=(None, 0)).x - truth) ** 2
        )

    learned = train(lambda w: jnp.log(error(w, *sample(0))), jnp.zeros(20), optax.adam(0.1), 40)
    held_out = jax.jit(lambda w: error(w, *sample(1)))
    assert held_out(learned) < held_out(jnp.zeros(20)) / 10


def _network_cost(s):
    survey = network(20_000)
    return (
        jaxlm.least_squares(
            survey.problem([(s * survey.data[0][0],), *survey.data[1:]]), {"points": survey.start}
        )
        .x["points"]
        .sum()
    )


PROGRAMS = {
    "dense": lambda s: jaxlm.least_squares(decay, START, (s * Y,), bounds=(0, 9), loss="huber").x[
        0
    ],
    "batch": lambda s: jaxlm.least_squares_batch(
        decay, START, (s * np.tile(Y, (999, 1)),), in_axes=(None, 0)
    ).x.sum(),
    "cg": lambda s: jaxlm.least_squares(lambda x: jnp.sinh(x) - s, np.zeros(5000)).x[0],
    "banded": lambda s: jaxlm.least_squares(small(s * VALUES), SPARSE_START).x["rows"].sum(),
    "schur": lambda s: (
        jaxlm.least_squares(small(s * VALUES), SPARSE_START, linear_solver=jaxlm.Schur())
        .x["rows"]
        .sum()
    ),
    "network": _network_cost,
    "4d-var": lambda s: lorenz_layer(s)(np.ones(1000), np.ones((3, 500))).initial_state[0],
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.slow
def test_programs_and_gradients_lower_for_cuda_without_callbacks(name):
    exported = jax.export.export(jax.jit(jax.value_and_grad(PROGRAMS[name])), platforms=["cuda"])(
        1.0
    )
    text = exported.mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and "stablehlo" in line
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_float32_gradient_survives_thousands_of_iterations_of_cg():
    def gradient():
        rng, waves = np.random.default_rng(0), np.fft.fftfreq(32, 1 / 32) ** 2
        sensors, seen = rng.integers(0, 1024, (2, 60)), 0.5 * rng.normal(size=(2, 60))

        def loss(log_length):
            spectrum = jnp.exp(-(waves[:, None] + waves[:17]) * jnp.exp(2 * log_length) / 4)

            def root(noise):
                return 3 * jnp.fft.irfft2(spectrum * jnp.fft.rfft2(noise))

            def drift(field):
                return jnp.roll(field, 1, 0) + 0.02 * field**2

            layer = FourDVar(drift, lambda x, k: x.ravel()[k], root, 0.003**2, 1e-6, 2)
            return jnp.mean(layer(jnp.zeros((32, 32)), seen, context=sensors).initial_state ** 2)

        return jax.grad(loss)(np.log(0.6))

    with jax.enable_x64(False):
        found = gradient()
    assert_allclose(found, gradient(), rtol=0.02)
