"""The printed form of a small fit's uncertainty."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

MOST_ROWS = 50
_LEAST_CORRELATION, _MOST_CORRELATIONS = 0.5, 10


class Quality(NamedTuple):
    chi_square: Any
    observations: Any
    rank: Any  # the number of parameters that the data determine


def table(x: PyTree[Array], covariance: np.ndarray, quality: Quality) -> str:
    """Values, standard errors and strong correlations, named by their paths in `x`."""
    names, values = [], []
    for path, leaf in jax.tree.leaves_with_path(x):
        stem = jax.tree_util.keystr(path).replace("['", ".").replace("']", "")
        stem = stem[1:] if stem.startswith(".") else f"x{stem}"
        names += [f"{stem}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
        values += np.ravel(leaf).tolist()
    errors = np.sqrt(np.diag(covariance))
    rows = [("", "value", "std error"), *map(_row, names, values, errors)]
    left, middle = (max(len(row[k]) for row in rows) for k in (0, 1))
    lines = [f"  {name:{left}}  {value:>{middle}}  {error}" for name, value, error in rows]

    pairs = itertools.combinations(np.flatnonzero(np.isfinite(errors) & (errors > 0)), 2)
    found = [(covariance[i, j] / errors[i] / errors[j], names[i], names[j]) for i, j in pairs]
    strong = sorted((p for p in found if abs(p[0]) >= _LEAST_CORRELATION), key=lambda p: -abs(p[0]))
    if strong:
        lines.append("Strongest correlations")
        lines += [f"  {size:+.3f}  {a}, {b}" for size, a, b in strong[:_MOST_CORRELATIONS]]
    return "\n".join(["Uncertainty", *lines, "Goodness of fit", *_statistics(*map(float, quality))])


def _statistics(chi_square: float, observations: float, rank: float) -> list[str]:
    """The criteria are those of Gaussian noise whose size is fitted, without their constants."""
    freedom = observations - rank
    with np.errstate(divide="ignore", invalid="ignore"):
        misfit = observations * np.log(np.divide(chi_square, observations))
        values = {
            "χ²": chi_square,
            "degrees of freedom": freedom,
            "reduced χ²": np.divide(chi_square, freedom),
            "AIC (Akaike)": misfit + 2 * rank,
            "BIC (Bayesian)": misfit + np.log(observations) * rank,
        }
    return [f"  {name:18}  {value:.7g}" for name, value in values.items()]


def _row(name: str, value: float, error: float) -> tuple[str, str, str]:
    digits = 6
    if 0 < error < abs(value) < math.inf:  # Show the value down to its error's second digit.
        digits = min(max(digits, math.ceil(math.log10(abs(value) / error)) + 2), 16)
    words = {0: "held", math.inf: "undetermined"}
    return name, f"{value:.{digits}g}", words.get(error, f"{error:.3g}")
