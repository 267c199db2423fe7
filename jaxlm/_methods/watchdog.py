"""The watchdog technique: go on from a rejected point for a few steps before giving it up.

The solve's own point stays the best one seen, so an excursion that fails costs only its steps.
After one has failed, no other is tried.
"""

import jax.numpy as jnp

from .._util.arrays import Count, Flag
from .method import Trial


def count_uphill(uphill_steps: Count, trial: Trial, limit: int) -> Count:
    """The number of rejections in a row. It stays above the limit once an excursion has failed."""
    failed = (uphill_steps > limit) | jnp.isneginf(trial.gain_ratio)
    return jnp.where(failed, limit + 1, jnp.where(trial.accepted, 0, uphill_steps + 1))


def is_uphill(uphill_steps: Count, limit: int) -> Flag:
    """Whether the next step starts from the point that was just rejected."""
    return (uphill_steps > 0) & (uphill_steps <= limit)
