"""Whether the lane compiler may take a solve, and how much memory each problem needs."""

import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from ..._backend import MOST_UNKNOWNS_IN_LANES
from ..._problem.dense import Gram
from ..._problem.problem import Problem
from ..._problem.residual import Residual
from ..._tracing.traced import primitives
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
        is_heavy=is_heavy and options.chunk_size is None,
        chunk_size=options.chunk_size,
        bytes_each=numbers * problem.start.dtype.itemsize,
    )


def _is_heavy(residual: Residual, n: int) -> bool:
    """Under `vmap`, every problem takes every branch, and as many iterations as any needs."""
    jaxprs = [function.jaxpr for function in residual.traced_functions]
    operations, entries = sum(map(_work, jaxprs), np.zeros(2)).tolist()
    diverges = any({"cond", "while"} & primitives(jaxpr) for jaxpr in jaxprs)
    return entries * n > _MOST_SHARED_ENTRIES or (diverges and operations > _MOST_SHARED_OPERATIONS)


def _work(jaxpr: Jaxpr) -> np.ndarray:
    """The operations that one evaluation runs, and the entries that they make."""
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        inner = sum(map(_work, jaxprs_in_params(equation.params)), np.zeros(2))
        entries = sum(getattr(v.aval, "size", 0) for v in equation.outvars)
        total += inner * equation.params.get("length", 1) if inner.any() else (1, entries)
    return total


def lanes_for_size(n: int, m: int, other_obstacles: dict[str, bool]) -> LanePolicy:
    obstacles = other_obstacles | {
        f"there are over {MOST_UNKNOWNS_IN_LANES} unknowns": n > MOST_UNKNOWNS_IN_LANES,
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    # The columns of [J r] must be unrolled, for the compiler to skip their zeros.
    longest = max(n + 1, _ALWAYS_UNROLLED)
    return LanePolicy(longest_unrolled=longest, obstacle=obstacle, is_long=m > MANY_RESIDUALS)
