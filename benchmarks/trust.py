"""False successes and false failures, over random fits that an independent step judges."""

import jax
import numpy as np

import jaxlm

from .harness import Report
from .problems.random_fits import FAMILIES, VISIBLE, random_fits, visible_gain

_FITS_PER_FAMILY = 14_300
# The solver was developed on other seeds.
_SEED = 2027


def main(report: Report) -> None:
    report.text(
        "Default options. Each parameter and the residual have a unit between 1e-8 and 1e8, and "
        "each start is off by a factor of exp(0.7 z), for a standard normal z. A quarter of the "
        "data sets are exact, and the others have noise from 1e-6 to 0.1. The linear fits have "
        "condition numbers up to 1/ε."
    )
    report.text(
        "The judge takes one more step in float64: the best of 60 dampings, from the SVD of a "
        f"complex-step Jacobian. A success is false if that step gains more than {VISIBLE} times "
        "the rounding of the cost in the fit's own dtype, and a failure is false if it gains less "
        "than one rounding. The judge drops singular values below 4ε, and holds an unknown that "
        "has no effect in the dtype. The last column counts the further successes that it "
        "improves on when it may move such unknowns too."
    )
    for dtype in (np.float64, np.float32):
        report.table(
            np.dtype(dtype).name,
            f"{_FITS_PER_FAMILY * len(FAMILIES):,} fits.",
            *(
                "Family",
                "Median steps",
                "Failures",
                "False failures",
                "False successes",
                "On a plateau",
            ),
        )
        for name in FAMILIES:
            fits = random_fits(name, _FITS_PER_FAMILY, dtype, _SEED)
            with jax.enable_x64(dtype is np.float64):
                sol = jaxlm.least_squares_batch(fits.residual, fits.starts, fits.data)
            success, gain = np.asarray(sol.success), visible_gain(fits, sol.x)
            leap = visible_gain(fits, sol.x, hold_plateaus=False)
            counts = (
                ~success,
                ~success & (gain < 1),
                success & (gain > VISIBLE),
                success & (gain <= VISIBLE) & (leap > VISIBLE),
            )
            report.row(name, int(np.median(sol.steps)), *map(np.count_nonzero, counts))
