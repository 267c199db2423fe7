"""Functions that follow from those which the reader has."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import times_real

# Winitzki's constant, with which his formula for the inverse of erf has three digits.
_WINITZKI = 0.147


def erf_inv(x: Array) -> Array:
    """Each of Halley's steps triples the digits. Near one, only erfc has any to give."""
    size = abs(x)
    logarithm = jnp.log1p(-size) + jnp.log1p(size)
    middle = 2 / (np.pi * _WINITZKI) + logarithm / 2
    first = jnp.sqrt(jnp.maximum(jnp.sqrt(middle**2 - logarithm / _WINITZKI) - middle, 0))

    def improve(_: int, y: Array) -> Array:
        error = jnp.where(size < 0.5, lax.erf(y) - size, (1 - size) - lax.erfc(y))
        newton = error * jnp.exp(y**2) * (np.pi**0.5 / 2)
        return y - newton / (1 + y * newton)

    y = lax.fori_loop(0, 3, improve, jnp.where(size < 0.01, size * (np.pi**0.5 / 2), first))
    return jnp.copysign(jnp.where(size == 1, np.inf, y), x)


def nextafter(x: Array, towards: Array) -> Array:
    """In integers, since a processor may take a subnormal number for zero."""
    whole = np.iinfo(f"i{x.dtype.itemsize}")
    own, other = (v.view(whole.dtype) for v in (x, towards))
    size, goal = own & whole.max, other & whole.max
    bits = jnp.where((size > goal) | (own ^ other < 0), own - 1, own + 1)
    bits = jnp.where(size == 0, other & whole.min | 1, bits)
    bits = jnp.where((own == other) | (size | goal == 0), other, bits)
    return jnp.where((x != x) | (towards != towards), np.nan, bits.view(x.dtype))


def complex_expm1(z: Array) -> Array:
    grown, half_sine = jnp.expm1(z.real), jnp.sin(z.imag / 2)
    real = grown * jnp.cos(z.imag) - 2 * half_sine**2
    return lax.complex(real, jnp.where(z.imag == 0, 0, jnp.exp(z.real) * jnp.sin(z.imag)))


def complex_log1p(z: Array) -> Array:
    small = jnp.log1p(z.real * (2 + z.real) + z.imag**2) / 2
    large = jnp.log(lax.complex(z.real + 1, z.imag))
    return lax.complex(jnp.where(abs(z) < 0.5, small, large.real), large.imag)


def complex_sign(z: Array) -> Array:
    return jnp.where(z == 0, 0, lax.complex(z.real / abs(z), z.imag / abs(z)))


def complex_log2(z: Array) -> Array:
    return times_real(jnp.log(z), 1 / np.log(2).item())


def running(combine: Callable[[Array, Array], Array], x: Array, axis: int, reverse: bool) -> Array:
    """The cumulative results of an operation."""
    rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    later = lax.scan(lambda total, row: 2 * (combine(total, row),), rows[0], rows[1:])[1]
    results = jnp.moveaxis(jnp.concatenate([rows[:1], later]), 0, axis)
    return jnp.flip(results, axis) if reverse else results


def complex_product(z: Array, axes: Sequence[int]) -> Array:
    rows = jnp.moveaxis(z, axes, range(len(axes)))
    rows = rows.reshape(np.prod(rows.shape[: len(axes)], dtype=int), *rows.shape[len(axes) :])
    first = jnp.ones(rows.shape[1:], z.dtype)
    return lax.scan(lambda total, row: (total * row, None), first, rows)[0]
