"""Whether the lane compiler may take a solve, and how much memory each problem needs."""

import math

from jax.extend.core import jaxprs_in_params

from ..._backend import MOST_UNKNOWNS_IN_LANES
from ..._problem.dense import Gram
from ..._problem.problem import Problem
from ..._problem.residual import Residual
from ..._tracing.walk import entries_made, nestings, primitives
from ..._transforms.dispatcher import LanePolicy
from ..options import Options
from .jacobian import MANY_RESIDUALS

# A matrix-free or sparse solve holds about this many vectors.
_VECTORS_IN_USE = 16
# A loop over an axis this short would cost more than its body.
_ALWAYS_UNROLLED = 6
# Through XLA, problems gain by stepping together only while a launch costs more than its work.
_MOST_SHARED_ENTRIES, _MOST_SHARED_OPERATIONS = 50_000, 100


def lanes_for_problem(problem: Problem, options: Options) -> LanePolicy:
    n, m = problem.start.size, sum(problem.residual.sizes)
    numbers = (m + n) * (n + 1 if problem.lineariser.is_dense else _VECTORS_IN_USE)
    obstacles = {
        "the linear solver is not Cholesky": not isinstance(problem.lineariser, Gram),
        "it records a history": options.history,
        "it shows its progress": options.progress,
    }
    is_heavy = problem.lineariser.is_dense and _is_heavy(problem.residual, n)
    return lanes_for_size(n, m, obstacles)._replace(
        is_heavy=is_heavy and options.chunk_size is None and not options.progress,
        shows_progress=bool(options.progress),
        chunk_size=options.chunk_size,
        bytes_each=numbers * problem.start.dtype.itemsize,
    )


def _is_heavy(residual: Residual, n: int) -> bool:
    """Under `vmap`, every problem takes every branch, and as many iterations as any needs."""
    jaxprs = [function.jaxpr for function in residual.traced_functions]
    operations = entries = 0
    for *outer, equation in nestings(*jaxprs):
        if not any(jaxprs_in_params(equation.params)):
            repeats = math.prod(loop.params.get("length", 1) for loop in outer)
            operations += repeats
            entries += repeats * sum(entries_made(equation))
    diverges = bool({"cond", "while"} & primitives(*jaxprs))
    return entries * n > _MOST_SHARED_ENTRIES or (diverges and operations > _MOST_SHARED_OPERATIONS)


def lanes_for_size(n: int, m: int, other_obstacles: dict[str, bool]) -> LanePolicy:
    obstacles = other_obstacles | {
        f"there are over {MOST_UNKNOWNS_IN_LANES} unknowns": n > MOST_UNKNOWNS_IN_LANES,
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    # The columns of [J r] must be unrolled, for the compiler to skip their zeros.
    longest = max(n + 1, _ALWAYS_UNROLLED)
    return LanePolicy(longest_unrolled=longest, obstacle=obstacle, is_long=m > MANY_RESIDUALS)
