"""The primitives that are written as plain JAX, against JAX's own, on hard inputs too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from ..common import assert_allclose
from .compiled import in_lanes


def matrices(height, width, dtype):
    """Four ordinary ones, and then ties, a low rank, a zero column, all zeros and a NaN."""
    rng = np.random.default_rng(height)
    stack = rng.normal(size=(9, height, width, 2)) @ [1, 1j]
    stack[4] = np.eye(height, width)[::-1]
    stack[5] = np.outer(0.5 ** np.arange(height), np.ones(width))
    stack[6, :, 0] = stack[7] = 0
    stack[8, 0, 0] = np.nan
    return (stack if np.dtype(dtype).kind == "c" else stack.real).astype(dtype)


def assert_as_in_jax(function, batch, target, digits=1e3):
    found = in_lanes(function, batch, target=target)
    wanted = jax.jit(lambda batch: lax.map(function, batch))(batch)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if not jnp.issubdtype(ours.dtype, jnp.inexact):
            np.testing.assert_array_equal(ours, theirs)
            continue
        for own, other in zip(np.asarray(ours), np.asarray(theirs), strict=True):
            if np.isfinite(other).all():
                tolerance = digits * np.finfo(own.dtype).eps * np.abs(other).max(initial=1e-30)
                assert_allclose(own, other, rtol=0, atol=tolerance)
            else:  # Which of the entries a NaN reaches depends on the order of the operations.
                assert not np.isfinite(own).all()


def spectral(a):
    a += 0 * a.sum()  # LAPACK may overlook one NaN.
    values, vectors = jnp.linalg.eigh(a, symmetrize_input=False)
    return values, (vectors * jnp.sin(values)) @ vectors.conj().T, jnp.linalg.eigvalsh(a, "U")


def singular(a):
    (u, s, vh), (full, _, other) = (jnp.linalg.svd(a, full_matrices=f) for f in (False, True))
    finite = 1 + 0 * s.sum()
    bases = [finite * b.conj().T @ b for b in (full, other)]
    return s, (u * s) @ vh, bases, jnp.linalg.svdvals(a)


def definite(a):
    return a @ a.conj().T + jnp.eye(len(a), dtype=a.dtype)


SQUARE = {
    "solve": lambda a: (jnp.linalg.solve(a, a[::-1].T), jnp.linalg.inv(a), jnp.linalg.det(a)),
    "cholesky": lambda a: (
        linalg.cho_solve(linalg.cho_factor(definite(a)), a[0]),
        jnp.linalg.cholesky(jnp.stack([definite(a), definite(a.T)])),
        jnp.linalg.cholesky(-definite(a)),
    ),
    "eigh": spectral,
    "expm": linalg.expm,
}
RECTANGULAR = {
    "lu": lambda a: [factor * (1 + 0 * a[0, 0]) for factor in linalg.lu(a)],
    "qr": lambda a: (jnp.linalg.qr(a), jnp.linalg.qr(a, "complete")),
    "svd": singular,
}
# Each target gets each kind of matrix once. A short axis is written out, and a long one is a loop.
CASES = [
    ("lanes", 3, np.float64),
    ("lanes", 2, np.complex64),
    ("lanes", 9, np.complex128),
    pytest.param("lanes", 8, np.float32, marks=pytest.mark.slow),
    pytest.param("thread", 3, np.float32, marks=pytest.mark.slow),
    pytest.param("warp", 9, np.float64, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("target", "n", "dtype"), CASES)
@pytest.mark.parametrize("name", SQUARE)
def test_square_matrices(name, target, n, dtype):
    assert_as_in_jax(SQUARE[name], matrices(n, n, dtype), target)


@pytest.mark.parametrize(("target", "n", "dtype"), CASES)
@pytest.mark.parametrize("name", RECTANGULAR)
def test_tall_and_wide_matrices(name, target, n, dtype):
    batch = matrices(n + 2, n, dtype)
    if name == "qr":  # Past the rank, the columns of Q are made of rounding.
        batch = np.delete(batch, [5, 6], 0)
    assert_as_in_jax(lambda a: (RECTANGULAR[name](a), RECTANGULAR[name](a.T)), batch, target)


@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_squares_do_not_leave_the_range(size):
    def function(a):
        return jnp.linalg.eigvalsh(a), jnp.linalg.svdvals(a), jnp.linalg.qr(a)

    found = in_lanes(function, size * (batch := matrices(3, 3, float)[:4]))
    values, singular_values, (q, r) = jax.vmap(function)(batch)
    wanted = size * values, size * singular_values, q, size * r
    for ours, theirs in zip(jax.tree.leaves(found), wanted, strict=True):
        assert_allclose(ours, theirs, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("target", "length"),
    [("lanes", k) for k in (1, 2, 7, 64, 90, 134)] + [("thread", 12), ("warp", 96)],
)
def test_fourier_transforms(target, length):
    def function(z):
        fft = jnp.fft
        return fft.fft(z), fft.ifft(z), fft.rfft(z.real), fft.irfft(z[: length // 2 + 1], length)

    assert_as_in_jax(function, matrices(1, length, complex)[:, 0], target, digits=30)


def test_fourier_transforms_of_images(dtype):
    def function(a):
        spectrum = jnp.fft.rfft2(a)
        return (
            jnp.fft.ifft2(a),
            spectrum,
            jnp.fft.irfft2(spectrum * (1 + 1j)),
            jnp.fft.fft(a, axis=0),
        )

    assert_as_in_jax(function, matrices(9, 8, dtype), "lanes", digits=30)


@pytest.mark.parametrize("length", [1, 5, 37])
def test_sorting_with_ties_zeros_and_nans(length, target):
    def function(a):
        by_two = jnp.lexsort((a[1], a[0] > 0)), jnp.argsort(lax.complex(*a))
        return jnp.sort(a), jnp.argsort(a, 0), by_two, lax.top_k(a, length // 2 + 1)

    values = [-np.inf, -1, -0.0, 0, 2.5, 2.5, np.inf, np.nan, 1e-300]
    batch = np.random.default_rng(0).choice(values, (12, 2, length))
    found, wanted = in_lanes(function, batch, target=target), jax.vmap(function)(batch)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_array_equal(ours, theirs)
        np.testing.assert_array_equal(np.signbit(ours), np.signbit(theirs))


CORNERS = [np.nan, -2, -0.3, 0, 1e-8, 0.4, 1, 2, 3.7, 25, 400]
# The corners that are left out are those at which JAX's versions differ, or give a needless NaN.
FUNCTIONS = {
    "digamma": (special.digamma, [[c for c in CORNERS if c] + [-7.6, np.inf]]),
    "polygamma": (lax.polygamma, [[0, 1, 2, 5], [np.nan, -0.3, 1e-8, 0.4, 1, 25, 1e6]]),
    "zeta": (special.zeta, [[np.nan, 0.5, 1, 1.01, 2, 3, 7.5], CORNERS]),
    "gammainc": (lax.igamma, [[c for c in CORNERS if c], [*CORNERS, np.inf]]),
    "gammaincc": (lax.igammac, [[*CORNERS[:4], *CORNERS[5:]], [*CORNERS, np.inf]]),
    "its slope": (lax.igamma_grad_a, [CORNERS[5:], CORNERS]),
    "betainc": (special.betainc, [CORNERS, CORNERS, [-1, 0, 1e-9, 0.2, 0.5, 0.97, 1, np.nan]]),
    "erfinv": (special.erfinv, [[*CORNERS, -1, 1e-200, 0.009, 0.5, 0.9, -0.999999]]),
    "nextafter": (jnp.nextafter, 2 * [[*CORNERS, -0.0, np.inf, -np.inf]]),
}


@pytest.mark.parametrize("target", ["lanes", "thread"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_special_functions(name, target):
    function, values = FUNCTIONS[name]
    rows = np.stack(np.meshgrid(*values), -1).reshape(-1, len(values))
    found = in_lanes(lambda row: function(*row), rows, target=target)
    # Past the mean, both find `betainc` as one less its other tail.
    rtol, atol = {"nextafter": (0, 0), "betainc": (1e-10, 1e-13)}.get(name, (1e-10, 1e-300))
    np.testing.assert_allclose(found, function(*rows.T), rtol=rtol, atol=atol)


def test_complex_functions(target):
    def function(z):
        unary = jnp.expm1, jnp.log1p, jnp.log2, jnp.exp2, jnp.sign, lax.logistic, jnp.prod
        return (
            [f(z) for f in unary],
            lax.cumprod(z, reverse=True),
            lax.cumlogsumexp(z.real),
            jnp.empty_like(z).at[:].set(z),
        )

    batch = matrices(1, 9, complex)[:4, 0] * np.array([1e-9, 0.3, 1, 4])[:, None]
    assert_as_in_jax(function, batch, target, digits=30)


def test_every_way_to_combine_updates(target):
    def function(a):
        at = a.at[(3 * a[:4]).astype(int)]
        return [update(a[4:]) for update in (at.subtract, at.multiply, at.min, at.max)]

    assert_as_in_jax(function, matrices(1, 8, float)[:, 0], target, digits=4)


def test_a_mapped_while_loop(target):
    def halvings(x):
        return lax.while_loop(lambda s: s[0][0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))

    assert_as_in_jax(jax.vmap(halvings), 99 * matrices(8, 2, float), target)
