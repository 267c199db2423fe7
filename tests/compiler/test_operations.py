"""What the compiler makes of each kind of operation, and of its derivatives, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxlm._transforms.autodiff import jacobian

from ..common import assert_allclose
from .compiled import in_lanes

TABLE = np.random.default_rng(0).normal(size=200)


def definite(p, t):
    columns = jnp.cos(t[:12, None] * t[None, :9] * p[0])
    return columns @ columns.T + p[1] * jnp.eye(len(columns))


def runge_kutta(p, t):
    def step(y, dt):
        middle = y + dt / 2 * jnp.stack([p[0] * y[1], -jnp.sin(y[0])])
        return y + dt * jnp.stack([p[0] * middle[1], -jnp.sin(middle[0])]), y[0]

    return lax.scan(step, p[1:], t / 9)[1] + lax.scan(step, p[1:], t / 9, reverse=True)[1]


def diffusion(p, t):
    def step(_, u):
        return u + 0.1 * p[0] * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1))

    return lax.fori_loop(0, 5, step, jnp.exp(-p[1] * t))


def coupled_fields(p, t):
    """Only the first of these loops can replace its state in place."""

    def local(k, pair):
        return pair[1] * p[0] - pair[0].mean() + pair[1][0], jnp.sin(pair[0] + k)

    def mirrored(_, pair):
        return pair[1][::-1] * p[1], jnp.cos(pair[0])

    return sum(lax.fori_loop(0, 3, mirrored, lax.fori_loop(0, 3, local, (t * p[2], t))))


def stencils(p, t):
    u = jnp.sin(p[0] * t)
    for _ in range(8):
        padded = jnp.pad(u, 1)
        u = u + p[1] * (padded[2:] - padded[:-2]) / 4
    return u


def nested_loops(p, t):
    def outer(total, row):
        inner = lax.while_loop(lambda s: s[0] < 3, lambda s: s * p[0] + 2 + row, p[1:] + 0 * row)
        return total + inner, lax.cond(inner[1] > 4, jnp.sin, lambda a: a * 2, inner[0])

    total, rows = lax.scan(outer, jnp.zeros(2, p.dtype), t)
    return rows + total.sum()


def impedance(p, t):
    z = p[0] + 1 / (1j * t * p[1] + (1j * t + 0.1) ** p[2]) + jnp.sqrt(1j * t - p[0]) ** 3
    z = jnp.where(t > 1, z.conj(), jnp.exp(-z / 9)) + jnp.log(z) * jnp.sin(z / 9) * jnp.cos(z / 9)
    return jnp.concatenate([z.real, jnp.angle(z), jnp.abs(z @ z[::-1])[None], (z**-2).imag])


# Each takes three parameters near one, and a grid whose length decides between loops and unrolling.
MODELS = {
    "arithmetic": lambda p, t: jnp.clip(p[0] * t, 0.3, p[1]) ** 3 / jnp.sqrt(t + p[2]) - t**-2,
    "rounding": lambda p, t: jnp.floor(p[0] * t) + jnp.round(t * 7) * jnp.sign(t - p[1]) + t % p[2],
    "trigonometry": lambda p, t: jnp.sinc(p[0] * t) + jnp.arctan2(t, p[1]) + jnp.tanh(t * p[2]),
    "powers": lambda p, t: (t * p[0]) ** p[1] + jnp.logaddexp(t, p[2]) + jnp.hypot(t, p[0]),
    "errors": lambda p, t: special.erf(p[0] * t) + special.ndtr(t - p[1]) + special.expit(t / p[2]),
    "counts": lambda p, t: special.xlogy(t, p[0] * t) + special.gammaln(t + 1) * p[1],
    "reductions": lambda p, t: jax.nn.softmax(p[0] * t) * t[jnp.argmin(abs(t - p[1]))] + p.prod(),
    "running sums": lambda p, t: (
        jnp.cumsum(p[0] * t) + lax.cumprod(1 + p[1] * t / 99, reverse=True)
    ),
    "images": lambda p, t: jnp.exp(-p[0] * t[:, None] - p[1] * t[None, :9]).T.ravel()[3::2],
    "peaks": lambda p, t: jnp.exp(-((t[None] - p[:, None]) ** 2)).sum(0) * jnp.polyval(p, t),
    "pieces": lambda p, t: jnp.concatenate([p, jnp.tile(t * p[0], 2), jnp.diff(t ** p[1])])[::-1],
    "padding": lambda p, t: lax.pad(t * p[0], p[1], [(-1, 2, 2)]),
    "interp": lambda p, t: jnp.interp(p[0] * t, t, jnp.sin(t * p[1])),
    "table": lambda p, t: p[1] * jnp.asarray(TABLE, p.dtype)[(p[0] * t * 90).astype(int)],
    "out of range": lambda p, t: t.at[(p * 40 - 30).astype(int)].get(mode="fill", fill_value=2) * p,
    "updates": lambda p, t: (t * p[0]).at[1].set(p[1]).at[np.array([2, 0, 2, 999])].add(p[2]),
    "windows": lambda p, t: lax.dynamic_update_slice(
        t * p[0],
        lax.dynamic_slice(t * p[1], [(p[0] * 9).astype(int)], [2]),
        [(p[2] * 4).astype(int)],
    ),
    "convolution": lambda p, t: jnp.convolve(jnp.exp(-p[0] * t), t[:4], "same"),
    "moving kernel": lambda p, t: jnp.convolve(jnp.exp(-p[0] * t), jnp.sin(t * p[1])),
    "short sums": lambda p, t: (lambda a: a.cumsum(1) * lax.cumsum(a, 1, True))(p ** t[:, None]),
    "matrices": lambda p, t: (
        jnp.outer(t, p) @ jnp.outer(p, p) @ p + jnp.einsum("i,j,j->i", t, t, t)
    ),
    "diagonals": lambda p, t: jnp.diagonal(jnp.outer(t * p[0], t)) + jnp.trace(jnp.diag(p)),
    "cholesky": lambda p, t: cho_solve((jnp.linalg.cholesky(definite(p, t)), True), t[:12]),
    "triangles": lambda p, t: solve_triangular(definite(p, t), definite(p, t)[:, :2], trans=1),
    "runge-kutta": runge_kutta,
    "diffusion": diffusion,
    "coupled fields": coupled_fields,
    "stencils": stencils,
    "nested loops": nested_loops,
    "switch": lambda p, t: lax.switch(
        (p[0] * 5 - 4).astype(int), [jnp.sin, lambda a: a, lambda a: a / a.sum()], t * p[1]
    ),
    "complex": impedance,
    "warburg": lambda p, t: abs(
        jnp.tanh(z := jnp.sqrt(1j * t * p[0]))
        + jnp.tan(z * p[1])
        + jnp.sinh(z) / jnp.cosh(z * p[2])
    ),
    "voigt": lambda p, t: special.wofz((t - p[0] + 1j * p[1]) / p[2]).real,
}


@pytest.mark.parametrize(("length", "size"), [(5, 1), (14, 11), (150, 11)])
@pytest.mark.parametrize("name", MODELS)
def test_values_and_jacobians(name, length, size):
    def both(p, t):
        return jacobian(lambda p: MODELS[name](p, t), p, forward=True)

    ps, t = np.random.default_rng(1).uniform(0.6, 1.4, (size, 3)), np.linspace(0.1, 2.03, length)
    wanted = jax.jit(jax.vmap(both, (0, None)))(ps, t)
    for ours, theirs in zip(in_lanes(both, ps, t), wanted, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11 * np.abs(theirs).max())


@pytest.mark.parametrize("name", sorted(set(MODELS) - {"nested loops"}))
def test_gradients_in_float32(name):
    def gradient(p, t):
        return jax.value_and_grad(lambda p: jnp.sum(MODELS[name](p, t) ** 2))(p)

    with jax.enable_x64(False):
        ps = np.random.default_rng(2).uniform(0.6, 1.4, (9, 3)).astype(np.float32)
        t = np.linspace(0.1, 2.03, 14, dtype=np.float32)
        found, wanted = in_lanes(gradient, ps, t), jax.jit(jax.vmap(gradient, (0, None)))(ps, t)
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours, theirs, atol=3e-4 * np.abs(theirs).max())


@pytest.mark.parametrize(("team", "length"), [("thread", 14), ("warp", 150)])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_jacobians_and_their_sums_on_a_gpu(name, team, length):
    def sums(p, t):
        value, columns = jacobian(lambda p: MODELS[name](p, t).ravel(), p, forward=True)
        return value, columns, columns @ columns.T, columns @ value, value.max()

    ps, t = np.random.default_rng(1).uniform(0.6, 1.4, (3, 3)), np.linspace(0.1, 2.03, length)
    wanted = jax.jit(jax.vmap(sums, (0, None)))(ps, t)
    for ours, theirs in zip(in_lanes(sums, ps, t, target=team), wanted, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11 * np.abs(theirs).max())


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint32, np.int64, np.float32])
def test_every_reduction_of_a_long_axis(dtype, target):
    def function(v):
        arithmetic = (
            (v.any(), v.all()) if dtype is bool else (v.sum(dtype=dtype), v[:20].prod(dtype=dtype))
        )
        return *arithmetic, v.max(), v.min(), v.argmax(), v.reshape(9, -1).max(1).min()

    rows = np.random.default_rng(0).integers(-2, 3, (4, 4500)).astype(dtype)
    rows[0] = 1
    found = in_lanes(function, rows, target=target)
    jax.tree.map(np.testing.assert_array_equal, found, jax.vmap(function)(rows))


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, np.int64])
def test_integers_where_a_processor_would_trap(dtype, target):
    def function(pair):
        a, b = pair
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        results = lax.div(a, b), lax.rem(a, b), a * b, abs(a), ~a ^ b, jnp.sign(a), lax.max(a, b)
        return *results, *(shift(a, b) for shift in shifts), a < b, a.astype(float)

    limits = np.iinfo(dtype)
    values = np.array([limits.min, limits.max, -1, 0, 1, 7, 64]).astype(dtype)
    pairs = np.stack(np.meshgrid(values, values), axis=-1).reshape(-1, 2)
    jax.tree.map(
        np.testing.assert_array_equal,
        in_lanes(function, pairs, target=target),
        jax.vmap(function)(pairs),
    )


def test_infinities_and_nans_go_where_xla_sends_them(target):
    def function(pair, flags):
        a, b = pair
        extremes = jnp.maximum(a, b), jnp.minimum(a, 1), pair.max(), jnp.argmax(pair)
        return *extremes, a * 0, a.astype(np.int32), jnp.sign(a), a != b, flags & (a > 0)

    values = np.array([np.nan, np.inf, -np.inf, 0, -2.5, 1e300])
    pairs = np.stack(np.meshgrid(values, values), axis=-1).reshape(-1, 2)
    flags = np.arange(20) % 3 == 0
    found = in_lanes(function, pairs, flags, target=target)
    wanted = jax.vmap(function, (0, None))(pairs, flags)
    jax.tree.map(np.testing.assert_array_equal, found, wanted)


@pytest.mark.parametrize("n", [3, 12])
def test_an_indefinite_matrix_has_a_factor_of_nans(n, target):
    matrices = np.stack([np.diag(np.where(np.arange(n) == k, -1.0, 2)) for k in (0, n - 1, n)])
    assert_allclose(
        in_lanes(jnp.linalg.cholesky, matrices, target=target),
        jnp.linalg.cholesky(matrices),
        equal_nan=True,
    )


def test_buffers_that_are_never_needed_together_share_memory(monkeypatch):
    def function(v):
        for _ in range(40):  # Together, these would be over the limit.
            v = jnp.sin(v - v.mean())
        return v.sum()

    monkeypatch.setattr("jaxlm._compiler.cpu.kernel._MOST_SCRATCH_BYTES", 2**22)
    rows = np.random.default_rng(0).normal(size=(2, 10_000))
    assert_allclose(in_lanes(function, rows), jax.vmap(function)(rows), atol=1e-8)


def test_a_real_matrix_times_a_complex_vector():
    rng = np.random.default_rng(0)
    z, matrix = rng.normal(size=(6, 10, 2)) @ [1, 1j], rng.normal(size=(3, 10))
    assert_allclose(in_lanes(lambda v, a: a @ v, z, matrix), z @ matrix.T)


def test_complex_inputs_and_results(target):
    z = np.random.default_rng(0).normal(size=(6, 10, 2)) @ [1, 1j]
    assert_allclose(
        in_lanes(lambda a, b: a / b + a.sum(), z, z[0], target=target), z / z[0] + z.sum(1)[:, None]
    )
