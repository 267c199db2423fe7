"""Random fits in awkward units from poor starts, and an independent judge of their results."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

_POINTS = 24
_T = np.linspace(0, 1, _POINTS)


class Family(NamedTuple):
    model: Callable[[Any, Any, Any], Any]  # of the parameters, the design and the array library
    lower: list[float]
    upper: list[float]


FAMILIES = {
    "decay": Family(lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2], [1, 0.1, -1], [3, 9, 1]),
    "two decays": Family(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t),
        [1, 1, 1, 2],
        [2, 3, 2, 9],
    ),
    "peak": Family(
        lambda p, t, xp: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
        [1, 0.3, 0.1, -1],
        [3, 0.7, 0.4, 1],
    ),
    "logistic": Family(
        lambda p, t, xp: p[0] / (1 + xp.exp(-p[1] * (t - p[2]))), [1, 3, 0.3], [3, 60, 0.7]
    ),
    "rational": Family(
        lambda p, t, xp: (p[0] + p[1] * t) / (1 + p[2] * t + p[3] * t**2),
        [0.5, 1, 0.1, 0.1],
        [2, 4, 3, 3],
    ),
    "wave": Family(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t + p[3]),
        [1, 0.1, 3, 0.1],
        [3, 3, 9, 1],
    ),
    "linear": Family(lambda p, a, xp: sum(p[k] * a[k] for k in range(6)), [-2] * 6, [2] * 6),
}


class Fits(NamedTuple):
    model: Callable[[Any, Any, Any], Any]
    starts: np.ndarray
    data: tuple[np.ndarray, ...]  # the design, the values, and the units of x and of the residual

    def residual(self, x: Any, *data: Any, xp: Any = jnp) -> Array:
        design, values, units, size = data
        return size * (self.model(x / units, design, xp) - values)


def random_fits(name: str, count: int, dtype: type, seed: int = 0, decades: float = 8) -> Fits:
    """A quarter have exact data. A linear fit's condition number is anything up to 1/ε."""
    rng, family = np.random.default_rng(seed), FAMILIES[name]
    n = len(family.lower)
    truth = rng.uniform(family.lower, family.upper, (count, n))
    design = np.tile(_T, (count, 1))
    if name == "linear":
        left, right = (np.linalg.qr(rng.normal(size=(count, k, n)))[0] for k in (_POINTS, n))
        smallest = float(np.finfo(dtype).eps) ** rng.random((count, 1, 1))
        design = ((left * smallest ** np.linspace(0, 1, n)) @ right).mT
    design = design.astype(dtype)
    clean = np.stack([family.model(p, d, np) for p, d in zip(truth, design, strict=True)])
    noise = 10 ** rng.uniform(-6, -1, (count, 1)) * (rng.random((count, 1)) > 0.25)
    values = clean + noise * rng.normal(size=clean.shape)
    units, size = (10 ** rng.uniform(-decades, decades, (count, k)) for k in (n, 1))
    starts = truth * np.exp(0.7 * rng.normal(size=truth.shape)) * units
    data = tuple(part.astype(dtype) for part in (design, values, units, size))
    return Fits(family.model, starts.astype(dtype), data)


# For each family that has a plateau, factors on the start that put it there.
_ON_PLATEAU = {
    "decay": [1, 1e4, 1],
    "two decays": [1, 1, 1, 1e4],
    "peak": [1, 30, 1, 1],
    "logistic": [1, 1e3, 1],
    "wave": [1, 1e4, 1, 1],
}


def degenerate(fits: Fits, name: str, kind: str) -> Fits | None:
    """The same fits from "zeros", "ties" or "plateaus", or None if the family has no such start."""
    design, values, units, size = fits.data
    start = fits.starts / units
    if kind == "zeros":  # A width of zero would make the residual NaN.
        is_zero = np.random.default_rng(0).random(start.shape) < 0.7
        start = np.where(is_zero & ((name != "peak") | (np.arange(start.shape[1]) != 2)), 0, start)
    elif kind == "ties":
        start, units = (np.broadcast_to(a[:, :1], a.shape) for a in (start, units))
    elif name in _ON_PLATEAU:
        start = start * _ON_PLATEAU[name]
    else:
        return None
    return Fits(fits.model, (start * units).astype(units.dtype), (design, values, units, size))


def gain_by_restart(fits: Fits, x: np.ndarray) -> np.ndarray:
    """The part of the cost that SciPy gains in float64, from x moved by a thousandth.

    A gain that rounding could hide in the fits' own dtype counts as zero.
    """
    eps, rng = float(np.finfo(fits.starts.dtype).eps), np.random.default_rng(0)

    def gain(p: np.ndarray, design: np.ndarray, values: np.ndarray) -> float:
        def residual(p: np.ndarray) -> np.ndarray:
            return fits.model(p, design, np) - values

        moved = p + 1e-3 * np.where(p == 0, 1, p) * rng.uniform(-1, 1, len(p))
        try:
            found = scipy.optimize.least_squares(residual, moved, "cs", max_nfev=100)
        except (ValueError, np.linalg.LinAlgError):  # The residual or its Jacobian was not finite.
            return 0.0
        length, terms = np.linalg.norm(residual(p)), np.abs(found.jac) @ np.abs(found.x)
        rounding = eps * np.linalg.norm(terms + np.abs(values))
        is_visible = length**2 / 2 - found.cost > VISIBLE * rounding * (length + VISIBLE * rounding)
        return 1 - 2 * found.cost / length**2 if is_visible else 0.0

    design, values, units, _ = (part.astype(float) for part in fits.data)
    with np.errstate(all="ignore"):
        return np.array(list(map(gain, x / units, design, values)))


def visible_gain(fits: Fits, x: np.ndarray, hold_plateaus: bool = True) -> np.ndarray:
    """What one more step in float64 gains, in units of the rounding of the cost in the fits' dtype.

    The step is the best of 60 dampings, from the SVD of a complex-step Jacobian. Singular values
    below 4ε count as zero. An unknown is on a plateau
    if, to first order, changing it by its own size, or by one, is lost in rounding.
    """
    eps = float(np.finfo(fits.starts.dtype).eps)
    design, values, units, _ = (part.astype(float) for part in fits.data)
    design, p = np.moveaxis(design, 0, -2), np.asarray(x, float) / units

    def residual(p: np.ndarray) -> np.ndarray:
        return fits.model(p.T[..., None], design, np) - values

    with np.errstate(all="ignore"):
        r = residual(p)
        columns = [residual(p + 1e-100j * e).imag * 1e100 for e in np.eye(p.shape[1])]
        jacobian = np.nan_to_num(np.stack(columns, axis=-1), posinf=0, neginf=0)
        if hold_plateaus:
            effect = np.linalg.norm(jacobian, axis=1) * np.maximum(np.abs(p), 1)
            jacobian *= (effect > eps * np.linalg.norm(values, axis=1)[:, None])[:, None]
        norms = np.linalg.norm(jacobian, axis=1)
        norms[norms == 0] = 1
        left, singular, right = np.linalg.svd(jacobian / norms[:, None], full_matrices=False)
        singular *= singular > 4 * eps * singular[:, :1]
        projection, length = np.einsum("bmn,bm->bn", left, r), np.linalg.norm(r, axis=1)
        best = np.zeros(len(p))
        for damping in np.geomspace(eps**2, 1e3, 60):
            weights = singular * projection / (singular**2 + damping)
            new = p - np.einsum("bn,bnk->bk", weights, right) / norms
            terms = np.einsum("bmn,bn->bm", np.abs(jacobian), np.maximum(np.abs(p), np.abs(new)))
            rounding = eps * np.linalg.norm(terms + np.abs(values), axis=1)
            gain = (length**2 - np.sum(residual(new) ** 2, axis=1)) / 2
            best = np.fmax(best, gain / (rounding * (length + rounding)))
    return best


# A gain beyond this many roundings could have been seen in the dtype itself.
VISIBLE = 8
