"""The residual whose least-squares fit maximises the likelihood of counts."""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._util.arrays import epsilon, is_traced
from .._util.data import as_data, as_floats

# With μ expected and y counted, let v = (μ − y)/(μ + y). Below this |v| the logarithm in the
# deviance cancels against its other terms, and a series in v takes its place.
_LARGEST_IN_SERIES = 0.25


def poisson_residual(expected: ArrayLike, counts: ArrayLike) -> Array:
    """The deviance residual sign(μ − y)·√(2(μ − y + y log(y/μ))), entry by entry.

    Half its sum of squares is the negative Poisson log-likelihood, plus a constant. It is NaN where
    either argument is negative. For error bars, pass `absolute_sigma=True` to `uncertainty`.

    JᵀJ is then close to the Fisher information. It is 8% less in bins that expect one count, and
    tends to half in bins that expect far fewer, so there the error bars are too wide. A bin that
    expects zero and counts zero has no effect, so zeros can pad a batch.

    A fit that drives an empty bin's expectation to zero ends as `STALLED`, unless a bound stops it
    there. On that bound the parameter's own error is far too small, so profile it.

    Args:
        expected: The model's mean counts μ.
        counts: The observed counts y. They need not be whole numbers.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> deviance = lambda mean: jaxlm.poisson_residual(mean, jnp.array([0, 1, 5]))
        >>> round(float(jaxlm.least_squares(deviance, 1.0).x), 2)
        2.0
    """
    mean, counted = (as_floats(jnp.asarray(as_data(a))) for a in (expected, counts))
    dtype = jnp.result_type(mean, counted)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"`expected` and `counts` must be real, not {dtype}.")
    if not is_traced(given := as_data(counts)) and (negative := np.less(given, 0).sum()):
        message = (
            f"`counts` holds negative counts ({negative} of them), for which the residual is NaN. "
            "Fit the raw counts, and add any background to `expected`."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    dtype = jnp.promote_types(dtype, jnp.float32)
    return _deviance(*jnp.broadcast_arrays(mean.astype(dtype), counted.astype(dtype)))


class _Parts(NamedTuple):
    """What the residual and its derivative share."""

    is_near: Array  # whether the series applies
    v: Array  # zero where it does not
    remainder: Array
    log_ratio: Array  # log(y/μ), or zero where nothing was counted
    size: Array  # r / v where the series applies, and |r| elsewhere


def _parts(mean: Array, counts: Array) -> _Parts:
    difference, total = mean - counts, mean + counts
    is_near = jnp.abs(difference) < _LARGEST_IN_SERIES * total
    v = jnp.where(is_near, difference, 0) / jnp.where(is_near, total, 1)
    remainder, is_empty = _atanh_remainder(v), counts == 0
    log_ratio = jnp.log(jnp.where(is_empty, 1, counts) / jnp.where(is_empty, 1, mean))
    near, far = total * (1 - v * (1 - v) * remainder), difference + counts * log_ratio
    size = jnp.sqrt(jnp.where(total == 0, 1, 2 * jnp.where(is_near, near, far)))
    return _Parts(is_near=is_near, v=v, remainder=remainder, log_ratio=log_ratio, size=size)


def _atanh_remainder(v: Array) -> Array:
    """(atanh v − v) / v³, with enough terms for its derivatives too."""
    terms = math.ceil(math.log(epsilon(v)) / math.log(_LARGEST_IN_SERIES**2))
    # Estrin's scheme joins the terms in pairs, so that few operations wait for one another.
    parts: list[Any] = [1 / (2 * k + 3) for k in range(terms)]
    while parts[1:]:
        v, pairs = v * v, itertools.zip_longest(parts[::2], parts[1::2])
        parts = [low if high is None else low + high * v for low, high in pairs]
    return parts[0]


@jax.custom_jvp
def _deviance(mean: Array, counts: Array) -> Array:
    parts = _parts(mean, counts)
    residual = jnp.where(parts.is_near, parts.v, jnp.sign(mean - counts)) * parts.size
    return jnp.where((mean < 0) | (counts < 0), jnp.nan, residual)


@_deviance.defjvp
def _deviance_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """r·∂r/∂μ = 1 − y/μ and r·∂r/∂y = log(y/μ). Near a match, v is cancelled from both sides.

    At y = 0 the slope in y is infinite, and is taken as zero. A fit depends on y only through
    r·∂r/∂μ, from which that slope cancels, so the fit's derivative is right all the same.
    """
    mean, counts = primals
    residual, (is_near, v, remainder, log_ratio, size) = _deviance(*primals), _parts(*primals)
    # An empty entry has no effect on a fit, and its second derivative would overflow.
    is_used = (mean > float(jnp.finfo(mean.dtype).tiny) ** 0.4) | (counts > 0)
    weight = 1 / jnp.where(is_used, jnp.where(is_near, size, residual), 1)
    in_mean = jnp.where(is_near, mean + counts, mean - counts) / jnp.where(is_used, mean, 1)
    in_counts = jnp.where(is_near, -2 * (1 + v * v * remainder), log_ratio)
    slopes = [
        jnp.where(is_used & jnp.isfinite(residual), weight * a, 0) for a in (in_mean, in_counts)
    ]
    return residual, slopes[0] * tangents[0] + slopes[1] * tangents[1]
