"""The special functions over their whole range, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax import lax

from .compiled import in_lanes

REFERENCES = {
    name: getattr(mpmath, name)
    for name in """exp log sqrt expm1 log1p sin cos tan sinh cosh tanh asin acos atan asinh acosh
    atanh erf""".split()
}
REFERENCES |= {
    "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)),
    "erfc": lambda x: mpmath.erfc(max(min(x, 99), -99)),
    "exp2": lambda x: 2**x,
    "lgamma": lambda x: mpmath.inf if x <= 0 and x == int(x) else mpmath.loggamma(x).real,
    "logistic": mpmath.sigmoid,
    "rsqrt": lambda x: 1 / mpmath.sqrt(x),
}
# Only later versions of JAX have these as primitives.
LATER = {
    "log2": lambda x: mpmath.log(x, 2),
    "log2p1": lambda x: mpmath.log1p(x) / mpmath.ln2,
    "exp2m1": lambda x: mpmath.expm1(x * mpmath.ln2),
    "sinpi": mpmath.sinpi,
    "cospi": mpmath.cospi,
    "atanpi": lambda x: mpmath.atan(x) / mpmath.pi,
}
REFERENCES |= {name: f for name, f in LATER.items() if hasattr(lax, f"{name}_p")}


def arguments(dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    sizes = 2.0 ** rng.uniform(limits.minexp, limits.maxexp, 150)
    ends = np.log([float(limits.max), float(limits.tiny)])[:, None] + rng.uniform(-1, 1, 40)
    usual = [rng.uniform(-2, 2, 300), rng.normal(0, 40, 200), 1 + rng.normal(0, 1e-3, 50)]
    turns = np.pi / 2 * rng.integers(1, 700_000, 60)
    return np.concatenate([turns, sizes, -sizes, ends.ravel(), *usual]).astype(dtype)


def assert_within_four_ulp(function, reference, *arguments, target):
    dtype, limits = arguments[0].dtype, np.finfo(arguments[0].dtype)
    with mpmath.workprec(120):
        exact = [reference(*(mpmath.mpf(float(a)) for a in row)) for row in np.stack(arguments, 1)]
    is_real = np.array([isinstance(e, mpmath.mpf) and not mpmath.isnan(e) for e in exact])
    with np.errstate(over="ignore"):
        wanted = np.array([float(e) for e in np.array(exact)[is_real]]).astype(dtype)
    found = np.asarray(in_lanes(lambda row: function(*row), np.stack(arguments, 1), target=target))[
        is_real
    ]
    is_finite = np.isfinite(wanted)
    np.testing.assert_array_equal(found[~is_finite], wanted[~is_finite])
    found, wanted = found[is_finite], wanted[is_finite]
    # XLA's threads flush subnormal numbers to zero.
    allowed = np.where(abs(wanted) <= 4 * limits.tiny, 4 * limits.tiny, 4 * np.spacing(abs(wanted)))
    assert np.all(abs(found - wanted) <= allowed)


# A warp computes each function just as a thread does.
on_both = pytest.mark.parametrize("target", ["lanes", "thread"])


@on_both
@pytest.mark.parametrize("name", REFERENCES)
def test_within_four_ulp(name, target):
    for dtype in (np.float64, np.float32):
        assert_within_four_ulp(
            getattr(lax, name), REFERENCES[name], arguments(dtype), target=target
        )


@on_both
def test_functions_of_two_arguments(dtype, target):
    x, rng = arguments(dtype), np.random.default_rng(1)
    assert_within_four_ulp(lax.atan2, mpmath.atan2, x, rng.permutation(x), target=target)
    powers = rng.normal(0, 4, len(x))
    powers[::3] = powers[::3].round()
    assert_within_four_ulp(lax.pow, mpmath.power, x, powers.astype(dtype), target=target)
    # The logarithm of the base must have far more digits than the result.
    bases = rng.uniform(0.6, 1.5, 300)
    powers = rng.uniform(-1, 1, 300) * np.log(np.finfo(dtype).max) / np.log(bases)
    assert_within_four_ulp(lax.pow, mpmath.power, dtype(bases), dtype(powers), target=target)
    y = rng.permutation(x)
    found = in_lanes(lambda row: lax.rem(*row), np.stack([x, y], 1), target=target)
    np.testing.assert_allclose(found, np.fmod(x, y), rtol=0, atol=np.finfo(dtype).tiny)


@on_both
@pytest.mark.parametrize("order", [0, 1])
def test_bessel_functions(order, dtype, target):
    function, x = (lax.bessel_i0e, lax.bessel_i1e)[order], arguments(dtype)
    found = in_lanes(function, x, target=target)
    wanted = (scipy.special.i0e, scipy.special.i1e)[order](x.astype(float))
    limits = np.finfo(dtype)
    np.testing.assert_allclose(found, wanted, rtol=12 * limits.eps, atol=limits.tiny)


def test_a_gpu_keeps_subnormal_numbers(dtype):
    x = np.finfo(dtype).smallest_subnormal * dtype([1, 3, 1000, 77777])
    for name in ("log", "cbrt", "lgamma", "rsqrt"):
        assert_within_four_ulp(getattr(lax, name), REFERENCES[name], x, target="thread")


def test_infinities_nans_zeros_and_subnormals_are_as_in_xla(dtype):
    def all_of(x):
        return {name: getattr(lax, name)(x) for name in REFERENCES.keys() - {"lgamma", "log2"}}

    limits = np.finfo(dtype)
    x = np.array([np.nan, np.inf, -np.inf, 0, -1, 1, -3, limits.tiny / 8], dtype)
    found, wanted = in_lanes(all_of, x), jax.jit(all_of)(jnp.asarray(x))
    for name in found:
        np.testing.assert_allclose(
            found[name], wanted[name], rtol=8 * limits.eps, atol=limits.tiny**0.3, err_msg=name
        )
