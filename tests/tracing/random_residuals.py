"""Random residuals, made of layers that each map a vector of moderate numbers to another."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

UNKNOWNS, LENGTH = 3, 6
RAMP = [k / LENGTH for k in range(LENGTH)]


def like(v, numbers):
    return np.asarray(numbers, v.dtype)


def table(v):
    return v.reshape(2, 3)


REFUSED = set()


def refused(layer):
    """Marks a layer that the compiler may leave to XLA. It must take all others."""
    REFUSED.add(layer)
    return layer


PRIMITIVES = [
    *(jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.arcsinh, special.erf, special.erfc),
    *(jax.nn.sigmoid, jnp.negative, jnp.flip, jnp.cumsum, lambda v: jnp.abs(v - 0.11)),
    lambda v: jnp.tan(jnp.tanh(v)),
    lambda v: jnp.exp(-v * v),
    lambda v: jnp.expm1(jnp.sin(v)),
    lambda v: jnp.exp2(jnp.cos(v)),
    lambda v: jnp.log(1 + v * v),
    lambda v: jnp.log1p(jnp.square(v)),
    lambda v: v[0] / (2 + jnp.cos(v)),
    lambda v: jnp.sqrt(1 + v**2),
    lambda v: jnp.cbrt(2 + jnp.sin(v)),
    lambda v: lax.rsqrt(1 + v**4),
    lambda v: (1.5 + jnp.sin(v)) ** jnp.cos(v[0]),
    lambda v: (2 + v**2) ** -2,
    lambda v: (1 + v**2) ** 0.3,
    lambda v: jnp.arcsin(jnp.sin(v) / 2),
    lambda v: jnp.arctan2(v, 2 + jnp.cos(v)),
    lambda v: jnp.sinh(jnp.sin(v)) / jnp.cosh(v),
    lambda v: jnp.arctanh(jnp.sin(v) / 2),
    lambda v: special.gammaln(2 + jnp.sin(v)),
    lambda v: v[1] / (1 + jnp.exp(-3 * v)),
    lambda v: jnp.exp(-jnp.exp(v)),
    lambda v: jnp.where(v > 0.3, 2 * v, lax.stop_gradient(v)),
    lambda v: lax.clamp(-1 - v * v, 3 * v, 1 + v * v / 2),
    lambda v: jnp.maximum(v, v[::-1] / 2),
    lambda v: table(v).T.ravel(),
    lambda v: jnp.roll(v, 2),
    lambda v: jnp.pad(v[::2], (1, 2)) + v,
    lambda v: lax.reshape(table(v), (LENGTH,), (1, 0)),
    lambda v: jnp.concatenate(jnp.split(v, 3)[::-1]),
    lambda v: (table(v).sum(0, keepdims=True) * table(v)).ravel() / 3,
    lambda v: v - v.mean(),
    lambda v: jnp.stack([v, jnp.sin(v)]).prod(0),
    lambda v: v - v[jnp.argmax(v)],
    lambda v: jnp.eye(LENGTH, k=1, dtype=v.dtype) @ v,
    lambda v: jnp.outer(v, like(v, RAMP)).sum(0),
    lambda v: v[np.array([3, 3, 0, 5, 1, 2])],
    lambda v: v.at[1].set(0).at[::2].add(v[1::2]),
    lambda v: jnp.sort(v + like(v, RAMP)),
    lambda v: jnp.interp(v + 0.017, like(v, RAMP), like(v, RAMP) ** 2),
    lambda v: jnp.convolve(v, like(v, [0.2, 0, 0.3]), "same"),
    lambda v: v + 0 * v + v * jnp.zeros_like(v),
    lambda v: jnp.polyval(like(v, [0.2, 0, 1]), v),
    lambda v: v / jnp.linalg.norm(2 + jnp.sin(v)),
]


def tall(v):
    """Its singular values are far from each other and from zero."""
    return like(v, [[0, 2], [5, 0], [1, 1]]) + jnp.sin(v).reshape(3, 2) / 3


def square(v):
    return like(v, [[0, 3, 0], [6, 0, 1], [0, 1, -1.5]]) + jnp.sin(v[:3, None] + v[3:]) / 4


def of_symmetric(v):
    values, vectors = jnp.linalg.eigh(square(v))
    return ((vectors * jnp.sin(values)) @ vectors.T)[:2].ravel()


def polar(v):
    left, values, right = jnp.linalg.svd(tall(v), full_matrices=False)
    return (left @ right * values / 4).ravel()


DECOMPOSITIONS = [
    lambda v: jnp.linalg.solve(square(v), table(v).T).ravel(),
    lambda v: jnp.linalg.inv(square(v) + 1j * jnp.sin(v[0]))[1:].imag.ravel(),
    lambda v: v * jnp.linalg.slogdet(square(v))[1] / 3,
    lambda v: jnp.linalg.cholesky(square(v) @ square(v).T)[1:].ravel() / 3,
    lambda v: jnp.linalg.qr(tall(v))[0].ravel(),
    lambda v: v * jnp.linalg.lstsq(tall(v), v[:3])[0].sum(),
    lambda v: jax.scipy.linalg.expm(square(v) / 4)[:2].ravel(),
    of_symmetric,
    polar,
    lambda v: jnp.fft.ifft2(jnp.exp(1j * table(v))).real.ravel(),
    lambda v: v - jnp.median(v + like(v, RAMP)),
    lambda v: special.i0e(9 * v) + special.i1e(9 * v),
    lambda v: special.digamma(2 + jnp.sin(v)),
    lambda v: special.erfinv(jnp.sin(v) * 0.9),
    lambda v: special.gammainc(like(v, RAMP) + 1, 2 + jnp.sin(v)),
    lambda v: jnp.log1p(jnp.exp(1j * v) / 2).imag + jnp.log2(2 + jnp.sin(v)),
]


@jax.custom_jvp
def steep_sine(v):
    """Its rule is not its true derivative, so a path that skips the rule gives itself away."""
    return jnp.sin(v)


steep_sine.defjvp(lambda v, dv: (steep_sine(*v), 2 * jnp.cos(*v) * dv[0]))
mirrored = jax.custom_jvp(lambda v: jnp.tanh(v))
mirrored.defjvp(lambda v, dv: (mirrored(*v), (jnp.cos(*v) * dv[0])[::-1]))
pair = jax.custom_jvp(lambda a, b: (a * jnp.sin(b), jnp.cos(a) + b))
pair.defjvp(lambda v, dv: (pair(*v), (v[1] * dv[0] + dv[1], 3 * dv[0] - v[0] * dv[1])))
power = jax.custom_jvp(lambda z: z.real**2 + z.imag**2)
power.defjvp(lambda z, dz: (power(*z), 2 * (z[0].conj() * dz[0]).real))
phase = jax.custom_jvp(lambda v: lax.complex(jnp.cos(v), jnp.sin(v)))
phase.defjvp(lambda v, dv: (phase(*v), 1j * phase(*v) * dv[0]))
steep_tanh = jax.custom_vjp(lambda v: jnp.tanh(v))
steep_tanh.defvjp(lambda v: (jnp.tanh(v), v), lambda v, u: (3 * u / (1 + v * v),))

RULES = [
    steep_sine,
    mirrored,
    lambda v: sum(pair(jnp.sin(v), v)),
    lambda v: pair(v[0], jnp.sin(v[1]))[0] + jnp.cos(v),
    jax.nn.softplus,
    jax.nn.softmax,
    lambda v: jax.nn.relu(v - 0.21),
    lambda v: jnp.logaddexp(v, -v[0]),
    lambda v: special.xlogy(jnp.sin(v), 1 + v * v),
    jax.jit(lambda v: steep_sine(steep_sine(v))),
]
COMPLEX = [
    lambda v: jnp.exp(1j * v).imag + (1 / (2j + v)).real,
    lambda v: jnp.abs(2 + jnp.exp(1j * v)) + jnp.angle(3 + 1j * v),
    lambda v: ((v + 1j) * jnp.conj(v[::-1] - 2j) / (3j + v)).real,
    lambda v: power(lax.complex(jnp.sin(v), jnp.cos(2 * v))),
    lambda v: (phase(v) * (1 + 2j)).imag,
    lambda v: jnp.fft.irfft(jnp.fft.rfft(v) * jnp.exp(-1j * v[0]), LENGTH),
    lambda v: jnp.sqrt(v + 1j * (2 + jnp.sin(v[0]))).imag,
    lambda v: jnp.log((2 + jnp.cos(v)) * jnp.exp(1j * jnp.sin(v))).real + (v + 2j).imag,
    lambda v: ((2 + 1j * v) ** (0.5 + 0.1j * jnp.sin(v[1]))).imag,
    lambda v: (jnp.sin(z := jnp.tanh(v) * (1 + 0.5j)) * jnp.cosh(z) + jnp.tanh(z)).real,
    lambda v: jnp.outer(z := jnp.exp(1j * v), z.conj()).cumsum(0)[2].imag,
    lambda v: jnp.where(v > 0, v + 1j, (v + 2j) ** -2).at[1].add(1j * v[0]).imag,
]


def on_cut(make_zero, function):
    """A layer whose value depends on the sign of a zero. JAX has no derivative on that sign."""

    def layer(v):
        zero = make_zero(lax.stop_gradient(v))
        return jnp.sin(v + function(zero, -2 - jnp.cos(v)) / 4)

    return layer


# Each is a zero that has one sign whether or not XLA simplifies it.
ZEROS = [
    lambda v: 0 - (v - v),
    lambda v: -(v - v),
    lambda v: jnp.sin(-(v - v)),
    lambda v: jnp.maximum(-(v - v), v - v),
    lambda v: jnp.minimum(v - v, -(v - v)),
    lambda v: jnp.outer(-(v - v), 2 + jnp.sin(v)).sum(1),
    lambda v: (-(v - v)).at[(v[:2] > 0).astype(int)].add(v[:2] - v[:2]),
    lambda v: (1 - (2 + v * v + 0j) ** 2).imag,
    lambda v: jnp.exp(lax.complex(jnp.sin(v), -(v - v))).imag,
    lambda v: jnp.conj(v + 0j).imag,
]
CUTS = [
    jnp.arctan2,
    lambda zero, left: jnp.sqrt(lax.complex(left, zero)).imag,
    lambda zero, left: jnp.log(lax.complex(left, zero)).imag,
    lambda zero, left: (lax.complex(left, zero) ** 0.3).imag,
    lambda zero, left: jnp.copysign(left, zero),
]
SIGNED_ZEROS = [on_cut(zero, cut) for zero in ZEROS for cut in CUTS]


def places(v):
    """Indices that depend on the data, of which some repeat and some are out of range."""
    return jnp.floor(4 * jnp.sin(7 * v[:4]) + 3.3).astype(int)


SCATTERS = [
    lambda v: v.at[places(v)].add(jnp.sin(v[2:])),
    lambda v: v.at[places(v)].add(jnp.sin(v[2:]), mode="clip"),
    lambda v: v.at[places(v)[0]].set(v[0] * v[1]),
    lambda v: table(v).at[:, places(v)[1]].set(jnp.cos(v[:2]), mode="clip").ravel(),
    lambda v: table(v).at[1, ::2].add(v[:2]).at[0].set(v[3:] ** 2).ravel(),
    lambda v: jax.ops.segment_sum(v[:4], places(v), LENGTH) + v,
    lambda v: jax.vmap(lambda row, k: row.at[k].add(row[0]))(table(v), places(v)[:2]).ravel(),
    lambda v: lax.dynamic_update_slice(v, jnp.sin(v[:2]), [places(v)[2]]),
    lambda v: v.at[places(v)].get(mode="fill", fill_value=0.5).sum() / 3 + v,
    refused(lambda v: v + lax.stop_gradient(2 + jnp.sin(v)).at[4:].apply(jnp.log)),
    lambda v: v.at[1:3].multiply(jnp.cos(v[:2]), unique_indices=True),
    lambda v: v.at[places(v)].max(jnp.cos(v[:4])),
]


def newton(v):
    def step(y):
        return y - (y + y**3 / 9 - v) / (1 + y**2 / 3)

    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, step(s[1])), (0, 0 * v))[1]


def through_ref(v):
    out = jax.new_ref(jnp.zeros_like(v))
    out[:3] = jnp.sin(v[3:])
    out[3:] = out[:3] * v[:3]
    return out[...]


CONTROL_FLOW = [
    lambda v: lax.scan(lambda c, u: (jnp.tanh(c / (3 + u**2)) + u, c), v[0], v, reverse=True)[1],
    lambda v: lax.fori_loop(
        0, 3, lambda k, u: jnp.roll(u, 1) / (1 + jnp.exp(jnp.sin(u))) + v / 2, v
    ),
    lambda v: lax.cond(v[0] > v[1], steep_sine, lambda u: (1 + u**2) ** 0.3, v),
    lambda v: lax.switch(jnp.argmax(v[:3]), [jnp.sin, jnp.tanh, lambda u: 1 / (1 + u * u)], v),
    lambda v: lax.map(lambda row: row / jnp.sqrt(1 + row @ row), table(v)).ravel(),
    jax.checkpoint(lambda v: jnp.sqrt(2 + jnp.sin(v))),
    lambda v: jax.jit(lambda u: np.float32(RAMP) * u + 0.0 * u)(v),
    lambda v: lax.custom_linear_solve(
        lambda u: (2 + v * v) * u, jnp.sin(v), lambda _, b: b / (2 + v * v), symmetric=True
    ),
]


def counted_up(v):
    """A loop whose length depends on the data."""
    return v * lax.while_loop(lambda k: k < 3, lambda k: k + 1, places(v)[0]).astype(v.dtype) / 5


# Each of these puts a layer inside a branch or a loop.
NESTINGS = [
    lambda f: lambda v: lax.cond(v[0] > v[2], f, jnp.cos, v),
    lambda f: lambda v: lax.switch(places(v)[0], [jnp.tanh, lambda u: u, f], v),
    lambda f: lambda v: lax.fori_loop(0, 2, lambda _, u: jnp.sin(f(u)) / 2 + v / 2, v),
    lambda f: lambda v: lax.scan(lambda u, a: (jnp.tanh(u + a * f(v)), u[0]), v, jnp.sin(v))[1],
    lambda f: lambda v: lax.cond(v[1] > 0, lambda: counted_up(f(v)), lambda: v),
]


def under(setting, layer):
    def layer_in_context(v):
        with setting():
            return layer(v)

    return layer_in_context


def noisy(v):
    return v * jax.random.uniform(jax.random.key(3), v.shape, v.dtype)


CONTEXTS = [
    refused(under(lambda: jax.threefry_partitionable(False), noisy)),
    refused(under(lambda: jax.threefry_partitionable(True), lambda v: jnp.roll(noisy(v), 1))),
    refused(under(lambda: jax.default_prng_impl("rbg"), noisy)),
    under(
        lambda: jax.default_matmul_precision("float32"),
        lambda v: jnp.sin(table(v).T @ table(v))[:2].ravel(),
    ),
    under(lambda: jax.numpy_dtype_promotion("strict"), lambda v: jnp.sin(v) * 2.0),
    under(
        lambda: jax.enable_x64(True), lambda v: jnp.sqrt(0.7 + v.astype(float) ** 2).astype(v.dtype)
    ),
    under(lambda: jax.named_scope("layer"), lambda v: 1 / (2 + jnp.sin(v))),
]
# A residual has at most one of these, since the first two lack reverse mode and the third forward.
ONE_MODE = [newton, refused(through_ref), steep_tanh]


def positive(v):
    return 1 + jnp.exp(jnp.sin(v)) / 4


# Whatever the size s is, each of these has the same value, and so the same derivatives.
EXTREME = [
    lambda v, s: s * jnp.sin(v) / s,
    lambda v, s: (s * positive(v) - s) / (s / 4),
    lambda v, s: s * jnp.cos(v) / (s * positive(v)),
    lambda v, s: s * positive(v[0]) * jnp.sin(v) / (s * (2 + jnp.sin(v[1])) / 2),
    lambda v, s: (s * positive(v)) ** 0.75 / s**0.75,
    lambda v, s: (s * positive(v)) ** -0.5 * s**0.5,
    lambda v, s: (s / 2 * positive(v)) ** -1 * (s / 2),
    lambda v, s: jnp.sqrt(s * positive(v)) * lax.rsqrt(s * positive(v[::-1])),
    lambda v, s: jnp.exp(jnp.log(s) - jnp.sin(v) ** 2) / jnp.exp(jnp.log(s) - jnp.cos(v) ** 2),
    lambda v, s: jnp.log(s * positive(v)) - jnp.log(s),
    lambda v, s: lax.scan(lambda c, u: (c, s * u / (s * positive(c + u))), v[0], jnp.sin(v))[1],
]


class Case(NamedTuple):
    residual: Callable  # of the unknowns, the data and a size
    x: np.ndarray
    y: np.ndarray
    sizes: np.ndarray  # The first is one, and the others reach the ends of the dtype.
    has_forward_mode: bool
    has_reverse_mode: bool
    may_be_refused: bool


def random_case(seed, dtype):
    rng = np.random.default_rng(seed)

    def pick(layers):
        return layers[rng.integers(len(layers))]

    # Each eight seeds draw from every kind, and the next eight do so in the other precision.
    kinds = [PRIMITIVES, RULES, COMPLEX, SIGNED_ZEROS, SCATTERS, CONTROL_FLOW, CONTEXTS]
    kinds.append(DECOMPOSITIONS)
    layers = [pick(pick([PRIMITIVES] * 6 + kinds)), pick(kinds[(seed + seed // 8) % 8])]
    if rng.random() < 0.06:
        layers[0] = pick(ONE_MODE)
    modes = layers[0] is not steep_tanh, layers[0] not in ONE_MODE[:2]
    may_be_refused = not REFUSED.isdisjoint(layers)
    for _ in range(2 if seed % 3 == 0 else 0):
        layers[1] = pick(NESTINGS)(layers[1])
    extreme, place = pick(EXTREME), rng.integers(len(layers) + 1)

    def residual(x, y, size):
        v = x[0] * like(x, RAMP) + x[1] * y * x[2]
        for layer in layers[:place]:
            v = layer(v)
        v = extreme(v, size)
        for layer in layers[place:]:
            v = layer(v)
        return v - y

    largest = np.finfo(dtype).maxexp
    exponents = [0, largest - 2, *(rng.uniform([0.75, 0.25, -0.9], [1, 0.75, 0]) * (largest - 2))]
    x, y = (rng.uniform(-1, 1, size).astype(dtype) for size in (UNKNOWNS, LENGTH))
    sizes = np.exp2(np.floor(exponents)).astype(dtype)
    return Case(residual, x, y, sizes, *modes, may_be_refused)
