"""The 35 problems of Moré, Garbow and Hillstrom, "Testing Unconstrained Optimization Software",
ACM Transactions on Mathematical Software 7(1), 1981. Minima are sums of squares, with no half."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import exp, hstack


class Case(NamedTuple):
    residual: Callable[[Array], Array]
    start: np.ndarray
    minima: tuple[float, ...]

    def reached(self, cost: float) -> bool:
        """Whether the cost is a published minimum, to its six digits."""
        return any(abs(2 * cost - value) <= max(1e-5 * value, 1e-16) for value in self.minima)


def _table(numbers: str) -> np.ndarray:
    return np.array(numbers.split(), float)


def _to(last: int) -> np.ndarray:
    return np.arange(1.0, last + 1)


_BARD = _table("0.14 0.18 0.22 0.25 0.29 0.32 0.35 0.39 0.37 0.58 0.73 0.96 1.34 2.1 4.39")
_GAUSS = _table(
    "0.0009 0.0044 0.0175 0.054 0.1295 0.242 0.3521 0.3989 0.3521 0.242 0.1295 0.054 0.0175 "
    "0.0044 0.0009"
)
_MEYER = _table(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)
_KOWALIK_Y = _table("0.1957 0.1947 0.1735 0.16 0.0844 0.0627 0.0456 0.0342 0.0323 0.0235 0.0246")
_KOWALIK_U = _table("4 2 1 0.5 0.25 0.167 0.125 0.1 0.0833 0.0714 0.0625")
_OSBORNE_1 = _table(
    "0.844 0.908 0.932 0.936 0.925 0.908 0.881 0.85 0.818 0.784 0.751 0.718 0.685 0.658 0.628 "
    "0.603 0.58 0.558 0.538 0.522 0.506 0.49 0.478 0.467 0.457 0.448 0.438 0.431 0.424 0.42 "
    "0.414 0.411 0.406"
)
_OSBORNE_2 = _table(
    "1.366 1.191 1.112 1.013 0.991 0.885 0.831 0.847 0.786 0.725 0.746 0.679 0.608 0.655 0.616 "
    "0.606 0.602 0.626 0.651 0.724 0.649 0.649 0.694 0.644 0.624 0.661 0.612 0.558 0.533 0.495 "
    "0.5 0.423 0.395 0.375 0.372 0.391 0.396 0.405 0.428 0.429 0.523 0.562 0.607 0.653 0.672 "
    "0.708 0.633 0.668 0.645 0.632 0.591 0.559 0.597 0.625 0.739 0.71 0.729 0.72 0.636 0.581 "
    "0.428 0.292 0.162 0.098 0.054"
)


def rosen(x: Array) -> Array:
    return hstack([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def froth(x: Array) -> Array:
    a, b = x
    return hstack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b])


def badscp(x: Array) -> Array:
    return hstack([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


def badscb(x: Array) -> Array:
    return hstack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Array) -> Array:
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - hstack([x[1] ** k for k in (1, 2, 3)]))


def jensam(x: Array) -> Array:
    i = _to(10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def helix(x: Array) -> Array:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return hstack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def bard(x: Array) -> Array:
    i = _to(15)
    return _BARD - x[0] - i / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2])


def gauss(x: Array) -> Array:
    return x[0] * exp(-x[1] * ((8 - _to(15)) / 2 - x[2]) ** 2 / 2) - _GAUSS


def meyer(x: Array) -> Array:
    return x[0] * exp(x[1] / (45 + 5 * _to(16) + x[2])) - _MEYER


def gulf(x: Array) -> Array:
    t = _to(10) / 100
    return exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x: Array) -> Array:
    t = _to(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def sing(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return hstack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x: Array) -> Array:
    a, b, c, d = x
    coupling = [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return hstack([10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, *coupling])


def kowosb(x: Array) -> Array:
    u = _KOWALIK_U
    return _KOWALIK_Y - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def bd(x: Array) -> Array:
    t = _to(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osb1(x: Array) -> Array:
    t = 10 * (_to(33) - 1)
    return _OSBORNE_1 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def biggs(x: Array) -> Array:
    t = _to(13) / 10
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - data


def osb2(x: Array) -> Array:
    t = (_to(65) - 1) / 10
    peaks = sum(x[k] * exp(-x[k + 4] * (t - x[k + 7]) ** 2) for k in (1, 2, 3))
    return _OSBORNE_2 - x[0] * exp(-t * x[4]) - peaks


def watson(x: Array) -> Array:
    powers = np.vander(_to(29) / 29, x.size, increasing=True)
    slope = (powers[:, :-1] * _to(x.size - 1)[None]) @ x[1:]
    return hstack([slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1])


def pen1(x: Array) -> Array:
    return hstack([1e-5**0.5 * (x - 1), x @ x - 0.25])


def pen2(x: Array) -> Array:
    e, data = exp(x / 10), np.exp(_to(x.size) / 10)
    small = hstack([e[1:] + e[:-1] - data[1:] - data[:-1], e[1:] - np.exp(-0.1)])
    return hstack([x[0] - 0.2, 1e-5**0.5 * small, _to(x.size)[::-1] @ x**2 - 1])


def vardim(x: Array) -> Array:
    total = _to(x.size) @ (x - 1)
    return hstack([x - 1, total, total**2])


def trig(x: Array) -> Array:
    return x.size - jnp.cos(x).sum() + _to(x.size) * (1 - jnp.cos(x)) - jnp.sin(x)


def almost(x: Array) -> Array:
    return hstack([x[:-1] + x.sum() - (x.size + 1), x.prod() - 1])


def _nodes(n: int) -> np.ndarray:
    return _to(n) / (n + 1)


def bv(x: Array) -> Array:
    padded, t = jnp.pad(x, 1), _nodes(x.size)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def ie(x: Array) -> Array:
    t = _nodes(x.size)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def trid(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def band(x: Array) -> Array:
    near = sum(np.eye(x.size, k=k) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - near @ (x * (1 + x))


def lin(x: Array) -> Array:
    return jnp.pad(x, (0, x.size)) - x.mean() - 1


def lin1(x: Array) -> Array:
    return _to(2 * x.size) * (_to(x.size) @ x) - 1


def lin0(x: Array) -> Array:
    return jnp.pad(_to(2 * x.size - 2), 1) * (_to(x.size)[1:-1] @ x[1:-1]) - 1


def cheb(x: Array) -> Array:
    terms = [jnp.ones_like(x), 2 * x - 1]
    while len(terms) <= x.size:
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    integrals = [0 if i % 2 else -1 / (i**2 - 1) for i in range(1, x.size + 1)]
    return jnp.stack(terms[1:]).mean(axis=1) - np.array(integrals)


def _case(residual: Callable[[Array], Array], start: object, *minima: float) -> Case:
    return Case(residual, np.array(start, float), minima)


def sized(name: str, n: int) -> Case:
    """A problem of variable size. The linear ones have m = 2n."""
    t, m = _nodes(n), 2 * n
    return {
        "watson": _case(watson, [0] * n, {6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10}.get(n, 0)),
        "rosex": _case(rosen, [-1.2, 1] * (n // 2), 0),
        "singx": _case(sing, [3, -1, 0, 1] * (n // 4), 0),
        "pen1": _case(pen1, _to(n), {4: 2.24997e-5, 10: 7.08765e-5}.get(n, np.nan)),
        "pen2": _case(pen2, [0.5] * n, {4: 9.37629e-6, 10: 2.93660e-4}.get(n, np.nan)),
        "vardim": _case(vardim, 1 - _to(n) / n, 0),
        "trig": _case(trig, [1 / n] * n, 0, 2.79506e-5),
        "almost": _case(almost, [0.5] * n, 0, 1),
        "bv": _case(bv, t * (t - 1), 0),
        "ie": _case(ie, t * (t - 1), 0),
        "trid": _case(trid, [-1] * n, 0),
        "band": _case(band, [-1] * n, 0),
        "lin": _case(lin, [1] * n, m - n),
        "lin1": _case(lin1, [1] * n, m * (m - 1) / (4 * m + 2)),
        "lin0": _case(lin0, [1] * n, (m**2 + 3 * m - 6) / (4 * m - 6)),
        "cheb": _case(cheb, t, 6.50395e-3),
    }[name]


_SIZES = {"watson": 9, "rosex": 10, "singx": 12, "pen1": 4, "pen2": 4} | dict.fromkeys(
    "vardim trig almost bv ie trid band lin lin1 lin0 cheb".split(), 10
)
CASES = {
    "rosen": _case(rosen, [-1.2, 1], 0),
    "froth": _case(froth, [0.5, -2], 0, 48.9842),
    "badscp": _case(badscp, [0, 1], 0),
    "badscb": _case(badscb, [1, 1], 0),
    "beale": _case(beale, [1, 1], 0),
    "jensam": _case(jensam, [0.3, 0.4], 124.362),
    "helix": _case(helix, [-1, 0, 0], 0),
    "bard": _case(bard, [1, 1, 1], 0.00821487, 17.4286),
    "gauss": _case(gauss, [0.4, 1, 0], 1.12793e-08),
    "meyer": _case(meyer, [0.02, 4000, 250], 87.9458),
    "gulf": _case(gulf, [5, 2.5, 0.15], 0),
    "box": _case(box, [0, 10, 20], 0),
    "sing": _case(sing, [3, -1, 0, 1], 0),
    "wood": _case(wood, [-3, -1, -3, -1], 0),
    "kowosb": _case(kowosb, [0.25, 0.39, 0.415, 0.39], 0.000307505, 0.00102734),
    "bd": _case(bd, [25, 5, -5, -1], 85822.2),
    "osb1": _case(osb1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-05),
    "biggs": _case(biggs, [1, 2, 1, 1, 1, 1], 0, 0.00565565),
    "osb2": _case(osb2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 0.0401377),
} | {name: sized(name, n) for name, n in _SIZES.items()}

# The 33 that Bergou, Diouane and Kungurtsev use.
PAPER_CASES = {name: case for name, case in CASES.items() if name not in ("almost", "cheb")}
# They add 14 at other sizes without listing them, so these sizes are our own choice.
_RESIZED = {"watson": 6, "pen1": 10, "pen2": 10} | dict.fromkeys(
    "rosex singx vardim trig bv ie trid band lin lin1 lin0".split(), 20
)
RESIZED_CASES = {f"{name}{n}": sized(name, n) for name, n in _RESIZED.items()}
