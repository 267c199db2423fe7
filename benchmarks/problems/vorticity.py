"""Barotropic flow on 32 × 32 points, seen twice in each window by 60 moving sensors.

A fifth of the readings are missing. The scheme is unstable over a long run, so each window has a
truth of its own, and a background whose error is drawn from B.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.assimilation import Analysis, FourDVar

TRUTH = np.array([0.5, 0.5, 0.1])  # B's size and length, and the observation error
_SIDE, _TIMES, _SENSORS, _STEPS_BETWEEN = 32, 2, 60, 2
_STEP, _VISCOSITY = 0.1, 2e-3
_KX, _KY = np.fft.fftfreq(_SIDE, 1 / _SIDE)[:, None], np.fft.rfftfreq(_SIDE, 1 / _SIDE)[None]
_K2 = _KX**2 + _KY**2
_IS_RESOLVED = (abs(_KX) < _SIDE / 3) & (_KY < _SIDE / 3)


def _tendency(modes: Array) -> Array:
    stream = modes / np.where(_K2 > 0, _K2, np.inf)
    slopes = 1j * jnp.stack([_KY * stream, -_KX * stream, _KX * modes, _KY * modes])
    u, v, along_x, along_y = jnp.fft.irfft2(slopes)
    return -1.0 * _IS_RESOLVED * jnp.fft.rfft2(u * along_x + v * along_y)


def _advance(vorticity: Array) -> Array:
    modes = jnp.fft.rfft2(vorticity)
    modes += _STEP * _tendency(modes + _STEP / 2 * _tendency(modes))
    return jnp.fft.irfft2(modes * np.exp(-_VISCOSITY * _K2 * _STEP))


def _smooth(size: Any, length: Any, noise: Any) -> Array:
    spectrum = jnp.exp(-_K2 * length**2 / 4)
    spectrum /= jnp.linalg.norm(jnp.fft.irfft2(spectrum))
    return size * jnp.fft.irfft2(spectrum * jnp.fft.rfft2(noise))


class Window(NamedTuple):
    background: Array
    places: Array
    observations: Array


def windows(count: int) -> Window:
    rng, steps = np.random.default_rng(0), _TIMES * _STEPS_BETWEEN
    starts = _smooth(1.5, 0.5, rng.normal(size=(count, _SIDE, _SIDE)))
    truth = lax.scan(lambda x, _: (jax.vmap(_advance)(x),) * 2, starts, length=steps)[1]
    seen = np.array(truth[_STEPS_BETWEEN - 1 :: _STEPS_BETWEEN]).swapaxes(0, 1)
    seen = seen.reshape(count, _TIMES, -1)
    places = rng.integers(0, _SIDE**2, (count, _TIMES, _SENSORS))
    observations = np.take_along_axis(seen, places, 2) + TRUTH[2] * rng.normal(size=places.shape)
    observations[rng.random(places.shape) < 0.2] = np.nan
    errors = _smooth(*TRUTH[:2], rng.normal(size=(count, _SIDE, _SIDE)))
    return Window(starts + errors, jnp.asarray(places), jnp.asarray(observations))


def analyse(settings: Array, window: Window, **options: Any) -> Analysis:
    layer = FourDVar(
        _advance,
        lambda vorticity, places: vorticity.ravel()[places],
        lambda noise: _smooth(settings[0], settings[1], noise),
        settings[2] ** 2,
        steps_between=_STEPS_BETWEEN,
    )
    return layer(window.background, window.observations, context=window.places, **options)


def spread(settings: Array, data: Window) -> Array:
    """The variance of the windows' last states, as something to differentiate."""
    return lax.map(lambda one: analyse(settings, one).trajectory[-1], data).var()
