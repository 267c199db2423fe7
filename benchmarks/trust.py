"""False successes and false failures, over random fits that an independent step judges."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optimistix
import scipy.optimize

import jaxlm

from .harness import Report
from .problems.random_fits import (
    FAMILIES,
    VISIBLE,
    Fits,
    degenerate,
    gain_by_restart,
    random_fits,
    visible_gain,
)

_FITS_PER_FAMILY = 14_300
# SciPy takes the fits one at a time, so the solvers are compared on the first of each family.
_COMPARED_PER_FAMILY = 500
# The solver was developed on other seeds.
_SEED = 2027
_MOST_STEPS = 1000


class Outcome(NamedTuple):
    x: np.ndarray
    success: np.ndarray


def _by_scipy(fits: Fits, is_tuned: bool) -> Outcome:
    """SciPy iterates in float64, on residuals and exact Jacobians of the fits' own dtype."""
    dtype = fits.starts.dtype
    eps = 2 * float(np.finfo(dtype).eps)
    tuned = {"method": "lm", "x_scale": "jac", "ftol": eps, "xtol": eps, "gtol": eps}
    options = tuned | {"max_nfev": _MOST_STEPS} if is_tuned else {}

    def in_numpy(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
        compiled = jax.jit(function)
        return lambda x, *data: np.asarray(compiled(x.astype(dtype), *data), float)

    value, jacobian = in_numpy(fits.residual), in_numpy(jax.jacfwd(fits.residual))

    def solve(start: np.ndarray, *data: np.ndarray) -> tuple[np.ndarray, bool]:
        try:
            with np.errstate(all="ignore"):
                found = scipy.optimize.least_squares(
                    value, start.astype(float), jacobian, args=data, **options
                )
        except (ValueError, np.linalg.LinAlgError):  # The residual or its Jacobian was not finite.
            return start, False
        return found.x.astype(dtype), found.success

    return Outcome(*map(np.array, zip(*map(solve, fits.starts, *fits.data), strict=True)))


def _by_optimistix(fits: Fits, power: float) -> Outcome:
    """Its tolerances are ε to this power."""
    tolerance = float(np.finfo(fits.starts.dtype).eps) ** power

    def solve(start: jax.Array, design: Any, values: Any, units: Any, size: Any) -> Any:
        # Its damping and its absolute tolerance depend on units, so it gets the fit without them.
        found = optimistix.least_squares(
            lambda p, _: fits.residual(p, design, values, 1, 1),
            optimistix.LevenbergMarquardt(tolerance, tolerance),
            start / units,
            max_steps=_MOST_STEPS,
            throw=False,
        )
        return found.value * units, found.result == optimistix.RESULTS.successful

    found = jax.lax.map(lambda one: solve(*one), (fits.starts, *fits.data))
    return Outcome(*map(np.asarray, found))


_PEERS = {
    "SciPy, defaults": partial(_by_scipy, is_tuned=False),
    "SciPy, tuned": partial(_by_scipy, is_tuned=True),
    "Optimistix, ε^½": partial(_by_optimistix, power=0.5),
    "Optimistix, ε^¾": partial(_by_optimistix, power=0.75),
}


def _mistakes(fits: Fits, outcome: Outcome) -> list[int]:
    """The numbers of false successes, of false failures and of all failures."""
    gain, is_finite = visible_gain(fits, outcome.x), np.isfinite(outcome.x).all(axis=1)
    is_false_success = outcome.success & ((gain > VISIBLE) | ~is_finite)
    is_false_failure = ~outcome.success & (gain < 1) & is_finite
    return [
        int(np.sum(marked)) for marked in (is_false_success, is_false_failure, ~outcome.success)
    ]


def _first(fits: Fits, count: int) -> Fits:
    return Fits(fits.model, fits.starts[:count], tuple(part[:count] for part in fits.data))


def _in_precision(report: Report, dtype: type) -> None:
    report.table(
        np.dtype(dtype).name,
        f"{_FITS_PER_FAMILY * len(FAMILIES):,} fits.",
        *(
            "Family",
            "Median steps",
            "False successes",
            "False failures",
            "Failures",
            "On a plateau",
        ),
    )
    compared = {}
    for name in FAMILIES:
        fits = random_fits(name, _FITS_PER_FAMILY, dtype, _SEED)
        sol = jaxlm.least_squares_batch(fits.residual, fits.starts, fits.data)
        ours = Outcome(np.asarray(sol.x), np.asarray(sol.success))
        gain, leap = visible_gain(fits, ours.x), visible_gain(fits, ours.x, hold_plateaus=False)
        on_plateau = int(np.sum(ours.success & (gain <= VISIBLE) & (leap > VISIBLE)))
        report.row(name, int(np.median(sol.steps)), *_mistakes(fits, ours), on_plateau)

        few = _first(fits, _COMPARED_PER_FAMILY)
        outcomes = [Outcome(*(part[:_COMPARED_PER_FAMILY] for part in ours))]
        outcomes += [solve(few) for solve in _PEERS.values()]
        compared[name] = np.array([_mistakes(few, outcome) for outcome in outcomes])

    report.table(
        f"{np.dtype(dtype).name}, beside the peers",
        f"The first {_COMPARED_PER_FAMILY} fits of each family. Each cell gives false successes / "
        "false failures / all failures.",
        *("Family", "jaxlm", *_PEERS),
    )
    for name, counts in (compared | {"All": sum(compared.values())}).items():
        report.row(name, *(" / ".join(map(str, row)) for row in counts))


def _from_degenerate_starts(report: Report, dtype: type) -> None:
    report.table(
        f"{np.dtype(dtype).name}, from degenerate starts",
        f"{_COMPARED_PER_FAMILY} fits of each family. Most unknowns start at zero, or all start "
        "equal, or one starts where it has no effect. A second judge restarts SciPy's `trf` in "
        "float64, from each success moved by 0.1%, and counts it if that gains 1% of the cost. Its "
        "long steps can also reach another basin.",
        *("Start", "Fits", "False successes", "False failures", "Failures", "Improved by SciPy"),
    )
    for kind in ("ordinary", "zeros", "ties", "plateaus"):
        counts = np.zeros(5, int)
        for name in FAMILIES:
            usual = random_fits(name, _COMPARED_PER_FAMILY, dtype, _SEED)
            if (fits := usual if kind == "ordinary" else degenerate(usual, name, kind)) is None:
                continue
            sol = jaxlm.least_squares_batch(fits.residual, fits.starts, fits.data)
            ours = Outcome(np.asarray(sol.x), np.asarray(sol.success))
            improved = np.sum(ours.success & (gain_by_restart(fits, ours.x) > 0.01))
            counts += [len(ours.x), *_mistakes(fits, ours), improved]
        report.row(kind, *counts)


def main(report: Report) -> None:
    report.text(
        "Each parameter and the residual have a unit between 1e-8 and 1e8, and "
        "each start is off by a factor of exp(0.7 z), for a standard normal z. A quarter of the "
        "data sets are exact, and the others have noise from 1e-6 to 0.1. The linear fits have "
        "condition numbers up to 1/ε."
    )
    report.text(
        "The judge takes one more step in float64: the best of 60 dampings, from the SVD of a "
        f"complex-step Jacobian. A success is false if that step gains more than {VISIBLE} times "
        "the rounding of the cost in the fit's own dtype, and a failure is false if it gains less "
        "than one rounding. The judge drops singular values below 4ε, and holds an unknown that "
        'has no effect in the dtype. "On a plateau" counts the further successes that it '
        "improves on when it may move such unknowns too."
    )
    report.text(
        "jaxlm has its default options. SciPy's defaults promise only a tolerance of 1e-8, so it "
        'also runs tuned: MINPACK with `x_scale="jac"` and tolerances of 2ε. Optimistix runs at '
        "two tolerances, and is given each fit with its units removed, since its steps depend on "
        f"them. jaxlm, tuned SciPy and Optimistix may take {_MOST_STEPS:,} steps."
    )
    for dtype in (np.float64, np.float32):
        with jax.enable_x64(dtype is np.float64):
            _in_precision(report, dtype)
            _from_degenerate_starts(report, dtype)
