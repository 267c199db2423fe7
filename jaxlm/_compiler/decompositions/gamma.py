"""The relatives of the gamma function, for float64 arrays of one shape.

The formulas are from NIST's Digital Library of Mathematical Functions, chapters 5, 8 and 25.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import bernoulli

# So many terms are summed directly, after which the asymptotic series have all their digits.
_SHIFT = 10
_BERNOULLI = bernoulli(24)[2::2]  # B₂, B₄, …
_EPS, _TINY = np.finfo(np.float64).eps, 1e-300
# The number of terms grows as the square root of the parameters.
_MOST_TERMS = 20_000


def _is_whole(x: Array) -> Array:
    return x == jnp.floor(x)


def digamma(x: Array) -> Array:
    positive = jnp.where(x < 0, 1 - x, x)
    far = positive + _SHIFT
    series = sum(b / (2 * k) * far ** (-2 * k) for k, b in enumerate(_BERNOULLI[:7], 1))
    value = jnp.log(far) - 0.5 / far - series - sum(1 / (positive + k) for k in range(_SHIFT))
    reflected = value - np.pi / jnp.tan(np.pi * (x - jnp.round(x)))
    return jnp.where(x < 0, jnp.where(_is_whole(x), np.nan, reflected), value)


def zeta(s: Array, q: Array) -> Array:
    """Hurwitz's, by the Euler-Maclaurin formula."""
    head = jnp.sum((q[..., None] + np.arange(_SHIFT)) ** -s[..., None], -1)
    far, series = q + _SHIFT, jnp.zeros_like(q)
    for k, b in reversed(list(enumerate(_BERNOULLI, 1))):
        series = b / math.factorial(2 * k) + series * ((s + 2 * k - 1) * (s + 2 * k) / far**2)
    power = far**-s
    value = head + jnp.where(power == 0, 0, power * (far / (s - 1) + 0.5 + series * s / far))
    at_pole = jnp.where(_is_whole(s / 2), np.inf, np.nan)
    value = jnp.where(q <= 0, jnp.where(_is_whole(q), at_pole, value), value)
    return jnp.where(s == 1, np.inf, jnp.where((s < 1) | (q <= 0) & ~_is_whole(s), np.nan, value))


def polygamma(order: Array, x: Array) -> Array:
    sign = jnp.where(_is_whole(order / 2), -1, 1)
    value = sign * jnp.exp(lax.lgamma(order + 1)) * zeta(order + 1, x)
    value = jnp.where(order == 0, digamma(x), value)
    return jnp.where(_is_whole(order) & (order >= 0), value, np.nan)


def _until_settled(following: Callable[[Array, Any], Any], state: Any) -> Any:
    """The limit of the state's first array. `following(n, state)` takes in term n."""

    def iteration(carried: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        n, _, old = carried
        new = following(n, old)
        return n + 1, jnp.any(abs(new[0] - old[0]) > 2 * _EPS * abs(new[0])), new

    first = jnp.float64(1), jnp.bool(True), state
    return lax.while_loop(lambda c: c[1] & (c[0] < _MOST_TERMS), iteration, first)[2][0]


def _lentz(state: tuple[Array, ...], a: Array, b: Any) -> tuple[Array, ...]:
    """The next convergent of b₀ + a₁ / (b₁ + a₂ / (b₂ + …)). The first state is (b₀, b₀, 0)."""
    value, upper, lower = state
    upper, lower = (jnp.where(v == 0, _TINY, v) for v in (b + a / upper, b + a * lower))
    return value * (upper / lower), upper, 1 / lower


def _gamma_factor(a: Array, x: Array) -> Array:
    return jnp.exp(a * jnp.log(x) - x - lax.lgamma(a + 1))


def _gamma_expansion(a: Array, x: Array) -> tuple[Callable[[Array, Any], Any], Any]:
    """A series for P(a, x) or, past the mean, a continued fraction for Q(a, x)."""
    is_upper, first = x > a + 1, x + 1 - a
    # An entry that does not need the loop must not keep it turning.
    x = jnp.where(_gamma_factor(a, x) > 0, x, np.nan)

    def following(n: Array, state: tuple[Array, ...]) -> list[Array]:
        total, term, unused = state
        series = total + (term := term * x / (a + n)), term, unused
        fraction = _lentz(state, n * (a - n), x + 2 * n + 1 - a)
        return [jnp.where(is_upper, *pair) for pair in zip(fraction, series, strict=True)]

    return following, [*2 * [jnp.where(is_upper, first, 1)], jnp.zeros_like(x)]


def _smaller_tail(a: Array, x: Array, limit: Array | None = None) -> tuple[Array, Array]:
    """P or Q, whichever the expansion gives, and whether it is Q."""
    limit = _until_settled(*_gamma_expansion(a, x)) if limit is None else limit
    factor, is_upper = _gamma_factor(a, x), (x > a + 1) | (a == 0)
    return jnp.where(factor > 0, factor * jnp.where(is_upper, a / limit, limit), 0), is_upper


def _is_outside(a: Array, x: Array) -> Array:
    return ~((a >= 0) & (x >= 0)) | (a == x) & ((a == 0) | (a == np.inf))


def igamma(a: Array, x: Array) -> Array:
    tail, is_upper = _smaller_tail(a, x)
    return jnp.where(_is_outside(a, x), np.nan, jnp.where(is_upper, 1 - tail, tail))


def igammac(a: Array, x: Array) -> Array:
    tail, is_upper = _smaller_tail(a, x)
    return jnp.where(_is_outside(a, x), np.nan, jnp.where(is_upper, tail, 1 - tail))


def igamma_grad_a(a: Array, x: Array) -> Array:
    """At a whole a the fraction ends early and its derivative does not, so both must settle."""

    def following(n: Array, state: Any) -> Any:
        def take_in(a: Array, old: Any) -> Any:
            return _gamma_expansion(a, x)[0](n, old)

        return joined(*jax.jvp(take_in, (a, state[1]), (one, state[2])))

    def joined(values: Any, slopes: Any) -> Any:
        return lax.complex(values[0], slopes[0]), values, slopes

    one = jnp.ones_like(a)
    first = joined(*jax.jvp(lambda a: _gamma_expansion(a, x)[1], (a,), (one,)))
    limit = _until_settled(following, first)
    slope = jax.jvp(lambda a, s: _smaller_tail(a, x, s)[0], (a, limit.real), (one, limit.imag))[1]
    return jnp.where((a > 0) & (x >= 0), jnp.where(x > a + 1, -slope, slope), np.nan)


def betainc(a: Array, b: Array, x: Array) -> Array:
    """The fraction converges quickly below the mean, so above it the two ends change places."""
    all_at_zero, all_at_one = (a == 0) | (b == np.inf), (b == 0) | (a == np.inf)
    is_inside = (a >= 0) & (b >= 0) & (x >= 0) & (x <= 1) & ~(all_at_zero & all_at_one)
    is_upper = x > (a + 1) / (a + b + 2)
    p, q, t = (jnp.where(is_upper, *pair) for pair in ((b, a), (a, b), (1 - x, x)))

    def following(m: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Two terms at a time, since one of them may be tiny long before the other."""
        odd = -(p + m - 1) * (p + q + m - 1) / ((p + 2 * m - 2) * (p + 2 * m - 1))
        even = m * (q - m) / ((p + 2 * m - 1) * (p + 2 * m))
        return _lentz(_lentz(state, odd * t, 1), even * t, 1)

    one = jnp.where(is_inside, jnp.ones_like(x), np.nan)
    beta = lax.lgamma(p + 1) + lax.lgamma(q) - lax.lgamma(p + q)
    tail = jnp.exp(a * jnp.log(x) + b * jnp.log1p(-x) - beta)
    tail /= _until_settled(following, (one, one, jnp.zeros_like(x)))
    value = jnp.where(is_upper, 1 - tail, tail)
    value = jnp.where(all_at_zero, x > 0, jnp.where(all_at_one, x == 1, value))
    return jnp.where(is_inside, value, np.nan)
