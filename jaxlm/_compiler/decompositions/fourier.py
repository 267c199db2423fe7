"""Fourier transforms of any length. Each helper works along the last axis, and does not scale."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import over_stack, stored, take, times_real

# A length with a larger prime factor is quicker as a convolution.
_LARGEST_RADIX = 61


def fft(x: Array, fft_type: lax.FftType, fft_lengths: Sequence[int]) -> Array:
    """One signal at a time, which then stays in the cache."""
    return over_stack(lambda one: _of_signal(one, fft_type, fft_lengths), x, rank=len(fft_lengths))


def _of_signal(x: Array, fft_type: lax.FftType, fft_lengths: Sequence[int]) -> Array:
    sign = 1 if fft_type in (lax.FftType.IFFT, lax.FftType.IRFFT) else -1
    x = _from_real(x) if fft_type == lax.FftType.RFFT else x
    for axis in range(-len(fft_lengths), -1):
        x = _transform(x.swapaxes(axis, -1), sign).swapaxes(axis, -1)
    if fft_type == lax.FftType.IRFFT:
        x = _to_real(x, fft_lengths[-1])
    elif fft_type != lax.FftType.RFFT:
        x = _transform(x, sign)
    return times_real(x, 1 / math.prod(fft_lengths)) if sign > 0 else x


def _roots(powers: Any, order: int, like: Array) -> np.ndarray:
    """exp(2πi powers / order), which is exact on the axes."""
    roots = np.exp(2j * np.pi * (powers % order) / order)
    return np.where(4 * powers % order == 0, roots.round(), roots).astype(like.dtype)


def _times_i(z: Array, sign: int) -> Array:
    return lax.complex(-z.imag, z.real) if sign > 0 else lax.complex(z.imag, -z.real)


def _radices(length: int) -> list[int] | None:
    radices = []
    for radix in (4, *range(2, _LARGEST_RADIX + 1)):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices if length == 1 else None


def _transform(z: Array, sign: int) -> Array:
    """Stockham's form of Cooley and Tukey's algorithm, which needs no reordering.

    After the stages whose radices multiply to `done`, column j of the work holds the transform of
    every (length / done)th entry from j on.
    """
    *stack, length = z.shape
    if (radices := _radices(length)) is None:
        return _by_convolution(z, sign)
    done = 1
    for radix in radices:
        twiddles = _roots(sign * np.outer(range(done), range(radix)), done * radix, z)
        z = _butterflies(z.reshape(*stack, done, radix, -1), twiddles[..., None], sign)
        z, done = stored(z).reshape(*stack, length), done * radix
    return z


def _butterflies(z: Array, twiddles: np.ndarray, sign: int) -> Array:
    """Short transforms along the last axis but one, which then moves one place to the front."""
    done, radix, _ = twiddles.shape
    if radix not in (2, 4):
        matrix = _roots(sign * np.outer(range(radix), range(radix)), radix, z)
        return jnp.einsum("qp,...kpj->...qkj", matrix, z * twiddles)
    a, *others = (z[..., p, :] for p in range(radix))
    if done > 1:
        others = [part * twiddles[:, p] for p, part in enumerate(others, 1)]
    if radix == 2:
        return jnp.stack([a + others[0], a - others[0]], -3)
    b, c, d = others
    turned = _times_i(b - d, sign)
    return jnp.stack([a + c + (b + d), a - c + turned, a + c - (b + d), a - c - turned], -3)


def _by_convolution(z: Array, sign: int) -> Array:
    """Bluestein's algorithm, from jk = (j² + k² − (k − j)²) / 2."""
    length = z.shape[-1]
    padded = 2 ** (2 * length - 2).bit_length()
    lags = np.arange(padded)
    chirp = np.exp(
        sign * 1j * np.pi * (np.minimum(lags, padded - lags) ** 2 % (2 * length)) / length
    )
    kernel, chirp = (a.astype(z.dtype) for a in (np.fft.fft(chirp.conj()) / padded, chirp[:length]))
    z = jnp.pad(z * chirp, [(0, 0)] * (z.ndim - 1) + [(0, padded - length)])
    return _transform(_transform(z, -1) * kernel, 1)[..., :length] * chirp


def _from_real(x: Array) -> Array:
    """With an even length, the odd entries ride as the imaginary parts of the even ones."""
    half, is_odd = divmod(x.shape[-1], 2)
    if is_odd:
        return _transform(lax.complex(x, jnp.zeros_like(x)), -1)[..., : half + 1]
    z, k = _transform(lax.complex(x[..., ::2], x[..., 1::2]), -1), np.arange(half + 1)
    own, mirrored = take(z, k % half, -1), take(z, -k % half, -1).conj()
    odd = (own - mirrored) * (-0.5j * _roots(-k, 2 * half, z))
    return stored(times_real(own + mirrored, 0.5) + odd)


def _to_real(z: Array, length: int) -> Array:
    """It ignores the imaginary parts that the transform of a real signal cannot have."""
    half, is_odd = divmod(length, 2)
    z = stored(jnp.where(2 * np.arange(half + 1) % length == 0, z.real, z))
    if is_odd:
        return _transform(jnp.concatenate([z, z[..., :0:-1].conj()], -1), 1).real
    own, mirrored = z[..., :half], z[..., :0:-1].conj()
    z = _transform(own + mirrored + (own - mirrored) * (1j * _roots(np.arange(half), length, z)), 1)
    return jnp.stack([z.real, z.imag], -1).reshape(*z.shape[:-1], length)
