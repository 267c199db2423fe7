"""The tolerances that decide a step, a status or a derivative, all derived from the residual's ε.

`Point.rounding` is the one estimate of how far rounding moves the residual. It sees only the size
of the unknowns and of the result, so it misses cancellation on the way. Most of the powers of ε
here are margins for that: ε^(3/4) allows a quarter of the digits to be lost, and ε^(1/2) half.
A plain multiple of ε or ε² is the rounding of one formula, and stands beside that formula.
"""

import functools
from typing import NamedTuple


class Tolerances(NamedTuple):
    # The test of a minimum.
    cost: float  # A smaller relative change of the cost may be rounding.
    gain: float  # A gradient that promises a smaller part of the cost may be rounding.
    effect: float  # An effect on the residual is lost if it is below this part of the largest.
    steepness: float  # On a bound, a slope over the usual one by its inverse counts as infinite.
    exact_solve: float  # The least relative residual that the finisher asks of CG.
    cg_damping: float  # With less damping, CG would chase rounding along a null direction.
    bundle_damping: float  # With less, a point that recedes to infinity always promises a gain.

    # Steps.
    small_solve: float  # The relative residual that CG reaches on a small problem.
    woodbury: float  # The least damping, over the trace of JJᵀ, by which that identity divides.
    linear_scale: float  # Variable projection damps a linear unknown by this part of its norm.

    # Restarts. Distances are in units of the unknowns' own sizes.
    tie: float  # Unknowns that are nearer to each other are still equal.
    nudge: float  # So long a move makes a saddle's curvature visible, and no more.

    # Constraints, relative to the size of their terms.
    met: float  # A constraint holds to rounding.
    active: float  # It is at its limit.
    slope: float  # A combination of constraints has no slope.
    projection: float  # The relative residual of CG's projections on them, and their shift.
    # Heavier weights than this bury the cost's last digits under the rounding of the penalties.
    # Only constraints that are nearly dependent need them, and those lose the digits anyway.
    strength: float

    # Derivatives. Curvatures are in units of the diagonal of JᵀJ.
    derivative: float  # The relative residual that CG aims for.
    converged: float  # The one that it must reach.
    flat: float  # Below this, a curvature is zero unless JᵀJ explains it.
    singular: float  # Below this, JᵀJ has no curvature.
    null_part: float  # A unit probe has a part in the null space if its square exceeds this.
    regularisation: float  # With this damping, a singular JᵀJ can be factorised.
    difference: float  # A central difference changes the residual by this part of itself.

    # Error bars.
    cancelled: float  # Cancellation inside the residual may hide all but this part of its rounding.
    same_residual: float  # A residual that is computed again may differ by this part.
    refined: float  # What iterative refinement leaves above this is in the null space.
    interval: float  # The relative error of the profile's height at the end of an interval.


@functools.cache
def tolerances(eps: float) -> Tolerances:
    return Tolerances(
        cost=eps**0.75,
        gain=eps ** (2 / 3),
        effect=eps**0.5,
        steepness=eps**0.25,
        exact_solve=max(1e-4, 10 * eps**0.5),
        cg_damping=eps**1.5,
        bundle_damping=eps**0.5,
        small_solve=eps**0.5,
        woodbury=eps**0.6,
        linear_scale=eps ** (1 / 3),
        tie=eps**0.5,
        nudge=eps**0.25 / 2,
        met=eps**0.75,
        active=eps ** (2 / 3),
        slope=eps**0.4,
        projection=eps**0.85,
        strength=eps**-0.25,
        derivative=eps**0.75,
        converged=eps**0.4,
        flat=eps ** (1 / 3),
        singular=eps**1.4,
        null_part=eps**0.25,
        regularisation=eps ** (2 / 3),
        difference=eps ** (1 / 3),
        cancelled=eps**0.4,
        same_residual=eps ** (1 / 3),
        refined=eps**0.6,
        interval=eps**0.4,
    )
