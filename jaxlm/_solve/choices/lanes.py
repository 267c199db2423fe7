"""Whether the lane compiler may take a solve, and how much memory each problem needs."""

from ..._problem.dense import Dense, Gram
from ..._problem.problem import Problem
from ..._transforms.ways import Lanes
from ..options import Options
from .jacobian import MANY_RESIDUALS

# A matrix-free or sparse solve holds about this many vectors.
_VECTORS_IN_USE = 16
# The lane compiler writes out every entry of JᵀJ, which for more takes too long to compile.
MOST_UNKNOWNS_IN_LANES = 32
# A loop over an axis this short would cost more than its body.
_ALWAYS_UNROLLED = 6


def lanes_for_problem(problem: Problem, options: Options) -> Lanes:
    n, m = problem.start.size, sum(problem.residual.sizes)
    numbers = (m + n) * (n + 1 if isinstance(problem.lineariser, Dense) else _VECTORS_IN_USE)
    obstacles = {
        "the linear solver is not Cholesky": not isinstance(problem.lineariser, Gram),
        "it records a history": options.history,
        "it shows its progress": options.progress,
    }
    return lanes_for_size(n, m, obstacles)._replace(
        chunk_size=options.chunk_size, bytes_each=numbers * problem.start.dtype.itemsize
    )


def lanes_for_size(n: int, m: int, other_obstacles: dict[str, bool]) -> Lanes:
    obstacles = other_obstacles | {
        f"there are over {MOST_UNKNOWNS_IN_LANES} unknowns": n > MOST_UNKNOWNS_IN_LANES,
        f"there are over {MANY_RESIDUALS:,} residuals": m > MANY_RESIDUALS,
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    # The columns of [J r] must be written out, for the compiler to skip their zeros.
    return Lanes(longest_unrolled=max(n + 1, _ALWAYS_UNROLLED), obstacle=obstacle)
