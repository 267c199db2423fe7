"""The compiled solve of one problem, and the report of its result."""

import equinox as eqx
import jax
import numpy as np

from .._loop.stopping import confirmed
from .._solution import Solution, Status
from .._util.arrays import Flag, Tree, is_traced
from .assemble import assemble
from .constraints import by_constraint
from .prepare import Prepared
from .start import Start


def solve(prepared: Prepared) -> Solution:
    """One problem, while tracing. Its `x` holds the unknowns alone."""
    start, options = prepared.start, prepared.options
    task, coordinates = assemble(prepared)
    result, outputs = options.adjoint._run(task, options.throw)
    has_jumped: Flag | bool = False
    if task.problem.box is not None and result.cost_limit is not None:
        has_jumped = task.problem.box.touches(result.x).any() & (outputs.cost > result.cost_limit)
    status = confirmed(result.status, outputs.cost, has_jumped)
    return Solution(
        x=start.returned(coordinates.merged(outputs.x, outputs.points)),
        cost=outputs.cost,
        residual=outputs.residual,
        grad_norm=result.grad_norm,
        steps=result.steps,
        status=status,
        success=status > 0,
        aux=outputs.aux,
        history=result.history,
        multipliers=by_constraint(options.constraints, outputs.multipliers),
    )


def raise_on_failure(results: Tree, solution: Solution) -> Tree:
    """The results, which under `jit` carry the check."""
    if is_traced(solution.status):
        failures = [Status(-code) for code in range(1 - min(Status))]
        messages = [f"{status.name}. {status.message}" for status in failures]
        return eqx.branched_error_if(results, ~solution.success, -solution.status, messages)
    if not np.all(solution.success):
        raise RuntimeError(f"The solve failed. {solution.message}")
    return results


def finish(solution: Solution, start: Start, throw: bool) -> Solution:
    """Raise on failure if asked to, and put back the parts of `x0` that were not unknowns."""
    if throw:
        solution = raise_on_failure(solution, solution)
    if not jax.tree.leaves(start.rest):
        return solution
    return eqx.tree_at(lambda s: s.x, solution, start.with_rest(solution.x))
