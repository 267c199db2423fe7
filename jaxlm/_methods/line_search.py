"""Backtracking on Armijo's condition, f(x + td) − f(x) ≤ ν t gᵀd.

The predicted decrease is the linear one, −t gᵀd. So the condition is that the gain ratio reach ν.
"""

import jax.numpy as jnp

from .._linear.system import System
from .._util.arrays import Flag, count, inner
from .proposal import Proposal, Purpose, Trial


def first_trial(system: System, step: Proposal) -> Proposal:
    return step._replace(predicted=-inner(system.gradient, step.x - system.point.x))


def backtrack(trial: Trial, shrink: float | None, eps: float) -> tuple[Flag, Proposal]:
    """Whether the search goes on, and its next trial. It gives up once no gain could show."""
    if shrink is None:  # The method has no line search.
        return jnp.asarray(False), trial.proposal
    last, x = trial.proposal, trial.before.x
    is_promising = (last.predicted > eps * trial.before.cost) & jnp.isfinite(last.predicted)
    return ~trial.accepted & is_promising, last._replace(
        x=x + shrink * (last.x - x),
        purpose=count(Purpose.BACKTRACK),
        predicted=shrink * last.predicted,
    )
