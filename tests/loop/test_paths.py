"""A fit gives the same answer alone, under `vmap` and in a batch, whatever its neighbours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from jax.scipy import special
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_array_equal

import jaxlm
from benchmarks.problems import random_fits

from ..common import START, T, Y, assert_allclose, central, decay, noisy, run_python, scipy_fit


def fit(y, **options):
    return jaxlm.least_squares(decay, START, (y,), **options)


def euler(v):
    return lax.scan(lambda y, u: (y + 0.3 * (u - jnp.tanh(y)),) * 2, 0.0, v)[1]


def newton(v):
    def step(y):
        return y - (y + y**3 - v) / (1 + 3 * y**2)

    return lax.while_loop(lambda y: jnp.max(jnp.abs(y + y**3 - v)) > 1e-14, step, 0 * v)


# Each maps a vector with entries in (0, 1) to another of its length.
PLAIN = [
    lambda v: jnp.exp(-v) + jnp.log(1 + v) + jnp.tanh(v),
    lambda v: jnp.sin(3 * v) + jnp.cos(v) * jnp.tan(v) + jnp.arctan2(v, 2.0),
    lambda v: jnp.sqrt(v) + jnp.cbrt(v) + lax.rsqrt(1 + v) + v**1.7,
    lambda v: jnp.arcsin(v / 2) - jnp.arccos(v / 2) + jnp.arctanh(v / 2) + jnp.arcsinh(v),
    lambda v: jnp.sinh(v) + jnp.cosh(v) + jnp.arccosh(2 + v) + jnp.exp2(v) + jnp.expm1(v),
    lambda v: special.erf(v) + 2 * special.erfc(v) + special.erfinv(v / 2) + jax.nn.sigmoid(v),
    lambda v: jnp.where(v > 0.5, v**2, v - 0.25) + jax.nn.softplus(v) + jnp.clip(v, -1, 2),
    lambda v: jnp.roll(v, 2) + v[::-1] / 3 + jnp.pad(v[1:], (1, 0)),
    lambda v: v[np.random.default_rng(0).permutation(len(v))] + v.mean() + v[:3].prod(),
    lambda v: jnp.stack([v, v**2]).T.sum(1) + jnp.concatenate([v[3:], v[:3]]),
    lambda v: jnp.polyval(jnp.array([1.0, 2, 3]), v) * (1 + (jnp.arange(len(v)) >> 4 << 1)),
]
LIBRARY = {
    "product": lambda v: np.random.default_rng(0).normal(size=(len(v),) * 2) @ v / 3,
    "sort": lambda v: jnp.sort(v - np.arange(len(v))) + np.arange(len(v))[::-1],
    "fft": lambda v: jnp.fft.irfft(jnp.fft.rfft(v) / (1 + np.arange(len(v) // 2 + 1)), len(v)),
    "ode": euler,
    "inner solve": newton,
}


def check_paths(layers, seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 9), rng.choice([14, 33, 81, 150])
    centres, t = np.linspace(0, 1, n)[:, None], np.linspace(0, 1, m)

    def model(p):
        v = 0.2 + t / 10 + jnp.sum(p[:, None] * np.exp(-((n * (t - centres)) ** 2)), 0) / 4
        return sum(layer(v) for layer in layers)

    def residual(p, y):
        return model(p) - y

    truth = rng.uniform(0.5, 1, (5, n))
    ys = jax.jit(jax.vmap(model))(truth) + 1e-3 * rng.normal(size=(5, m))
    starts = truth * rng.uniform(0.9, 1.1, truth.shape)
    mapped = jax.jit(jax.vmap(lambda x, y: jaxlm.least_squares(residual, x, (y,))))
    found = mapped(starts, ys)
    other = jax.jit(
        lambda *batch: lax.map(lambda a: jaxlm.least_squares(residual, a[0], a[1:]), batch)
    )(starts, ys)
    peer = scipy.optimize.least_squares(jax.jit(residual), starts[0], args=(ys[0],), ftol=1e-14)
    assert found.success.all() and other.success.all()
    assert_allclose(found.x, other.x, rtol=1e-6)
    assert_allclose(found.cost[0], peer.cost, rtol=1e-5)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
@pytest.mark.slow
def test_a_batch_and_single_fits_agree_on_random_models(seed):
    order = np.random.default_rng(0).permutation(len(PLAIN))
    check_paths([PLAIN[k] for k in order[seed::3]], seed)


@pytest.mark.parametrize("name", LIBRARY)
@pytest.mark.slow
def test_they_agree_on_a_model_that_needs_a_library_or_a_loop(name):
    check_paths([PLAIN[0], LIBRARY[name]], len(name))


def test_a_result_does_not_depend_on_its_place_in_the_batch():
    fits = random_fits.random_fits("linear", 600, np.float32, seed=3)
    fits.starts[[0, 255, 256, 599]] = np.nan
    solve = jax.jit(jax.vmap(lambda x, *data: jaxlm.least_squares(fits.residual, x, data)))
    forward = solve(fits.starts, *fits.data)
    backward = solve(fits.starts[::-1], *(part[::-1] for part in fits.data))
    assert np.flatnonzero(forward.status == jaxlm.Status.NONFINITE_START).tolist() == [
        0,
        255,
        256,
        599,
    ]
    assert forward.success.sum() > 590
    assert_array_equal(forward.x, backward.x[::-1])
    assert_array_equal(forward.steps, backward.steps[::-1])


def test_inputs_that_are_constant_empty_or_unused():
    def residual(p, y, unused, empty):
        return decay(p, y), 0 * p, p[0] * empty

    def solve():
        return jaxlm.least_squares(residual, START, (Y, np.ones(7), np.zeros(0))).x

    assert_allclose(jax.jit(solve)(), scipy_fit().x, rtol=1e-6)


def fits_with_bounds(ys):
    options = {"in_axes": (None, 0), "bounds": (0, 9), "chunk_size": 3}
    return jaxlm.least_squares_batch(decay, START, (ys,), **options)


@pytest.mark.parametrize(
    ("fits", "platforms", "size"),
    [
        (jax.vmap(fit), ["cpu"], "4"),
        (jax.vmap(fit), ["cpu", "cuda"], "b"),
        (fits_with_bounds, ["cpu", "cuda"], "b"),
    ],
    ids=["fixed", "symbolic", "symbolic in chunks"],
)
@pytest.mark.slow
def test_an_exported_batch_runs(fits, platforms, size):
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"{size}, {len(Y)}"), float)
    exported = jax.export.export(jax.jit(fits), platforms=platforms)(like)
    assert_allclose(exported.call(noisy(4)).x, [scipy_fit(y).x for y in noisy(4)], rtol=1e-6)


@pytest.mark.slow
def test_a_gradient_and_error_bars_are_exported_for_any_batch_size(dtype):
    def both(ys):
        def one(y):
            sol = jaxlm.least_squares(lambda p: decay(p, y, dtype(T)), dtype(START))
            return sol.x[1], jaxlm.covariance(lambda p: decay(p, y, dtype(T)), sol.x)

        def total(ys):
            rates, covariances = jax.vmap(one)(ys)
            return rates.sum(), covariances

        return jax.grad(total, has_aux=True)(ys)

    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, {len(Y)}"), dtype)
    exported = jax.export.export(jax.jit(both), platforms=["cpu", "cuda"])(like)
    slopes, covariances = exported.call(dtype(noisy(3)))
    for y, slope, covariance in zip(noisy(3), slopes, covariances, strict=True):
        wanted = scipy_fit(y)
        assert_allclose(slope @ T, central(lambda y: scipy_fit(y).x[1], y, T, 1e-3), rtol=2e-3)
        variance = 2 * wanted.cost / (len(y) - 2)
        assert_allclose(covariance, variance * np.linalg.inv(wanted.jac.T @ wanted.jac), rtol=2e-3)


def test_data_on_several_devices():
    mesh = Mesh(jax.devices()[:2], ("d",))
    y = jax.device_put(Y, NamedSharding(mesh, PartitionSpec("d")))
    assert_allclose(fit(y).x, scipy_fit().x, rtol=1e-6)


@pytest.mark.slow
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    code = f"""
import jax, jax.numpy as jnp, numpy as np, jaxlm
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
t = np.linspace(0, 3, 20)
ys = np.exp(-np.outer(np.linspace(1, 2, 1024), t))
sol = jaxlm.least_squares_batch(lambda k, y: jnp.exp(-k * t) - y, np.ones(1024), (ys,))
print(sum("cache_misses" in event for event in events), round(float(np.asarray(sol.x)[-1]), 4))
"""
    first, second = (run_python(code).split() for _ in range(2))
    assert int(first[0]) > 0 and second == ["0", "2.0"]
