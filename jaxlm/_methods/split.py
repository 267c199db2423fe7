"""The split Levenberg-Marquardt method (Krejić, Malaspina and Swaenen, 2023)."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linear.system import Diagonal, LinearSolver, NeedsStructure, Solved, System
from .._problem.problem import Operator, Point, Problem
from .._sparse.blocks import BlockJacobian, times, transposed_times
from .._sparse.host_solver import HostSolver
from .._sparse.partition import BlockChoice, block_choice
from .._sparse.residual import IN_BOUNDS, tables_of, take, vector_of
from .._sparse.structure import Structure
from .._transforms.lanes import when
from .._util.arrays import Scalar, Vector, divide, inner, norm, random_signs
from .._util.checks import check_range, check_type
from .damped_step import damped_step, proposal_for
from .line_search import first_trial
from .method import Judgement, Method, Step
from .proposal import Proposal, Trial

_FIRST_LENGTH = 4  # as in the authors' runs
_LONG_STEP = 0.5
_ARMIJO_SLOPE = 0.1
_SAFEGUARD = 0.5  # the paper's b
_LEAST_DESCENT = 1e-4


class SplitLM(NeedsStructure):
    """For a `SparseProblem`: factorise only the diagonal blocks H of JᵀJ = H + B.

    The step is d = (H + μI)⁻¹(βBg − g), where β minimises the residual of the full LM equations,
    followed by a line search. Finding the blocks needs the `sparse` extra.

    Args:
        blocks: The number K of blocks for METIS to find, or a dict with an integer label for each
            row of each variable. None makes blocks of about 7000 unknowns.
        correction: Whether to use the optimal β. Otherwise β = 0.
        damping: The first μ. It halves after a long step and doubles after a short one.

    Examples:
        >>> import jax.numpy as jnp, jaxlm, numpy as np
        >>> on = [("x", np.arange(3)), ("x", np.arange(1, 4))]
        >>> rises = jaxlm.Term(lambda a, b, rise: b - a - rise, on, data=(jnp.ones(3),))
        >>> chain = jaxlm.SparseProblem([rises], fixed={"x": np.arange(4) == 0})
        >>> sol = jaxlm.least_squares(chain, {"x": jnp.zeros(4)}, method=jaxlm.SplitLM(blocks=2))
        >>> [round(value, 2) for value in sol.x["x"].tolist()]
        [0.0, 1.0, 2.0, 3.0]
    """

    blocks: BlockChoice = eqx.field(static=True)
    correction: bool = eqx.field(static=True)
    damping: float

    def __init__(self, blocks: Any = None, correction: bool = True, damping: float = 1e5) -> None:
        check_type("correction", correction, bool, "True or False")
        check_range("damping", damping)
        self.blocks, self.correction, self.damping = block_choice(blocks), correction, damping

    def _bind(self, structure: Structure) -> "Split":
        solver = HostSolver(structure, self.blocks, "SplitLM")
        return Split(solver, solver.factors.labels, self.damping, self.correction)


class Split(Method):
    solver: HostSolver
    labels: list[Array]
    damping: float
    correction: bool = eqx.field(static=True)

    def _start(self, point: Point, state: Any = None) -> Scalar:
        return jnp.full_like(point.cost, self.damping)

    def _system(self, problem: Problem, trial: Trial, state: Scalar) -> System:
        point = trial.after
        return System.at(problem, point, state, Diagonal(jnp.ones_like(point.x)), trial.forcing)

    def _propose(self, system: System, solver: LinearSolver, state: Scalar, last: Trial) -> Step:
        is_exact, blank = jnp.asarray(system.is_exact), Proposal.start_at(system.point)
        step = when(~is_exact, lambda: self._split_step(system), blank)
        step = when(is_exact, lambda: damped_step(system, solver), step)
        return Step(step, step, state)

    def _split_step(self, system: System) -> Proposal:
        direction, first = self._direction(system)
        change_squared = inner(direction, system.gauss_newton(direction))
        # The search compares costs, so it cannot judge a step whose gain is within their rounding.
        # Such a step is cut to the minimum of the model instead.
        slope = inner(system.rhs, direction)
        is_unseen = slope <= 16 * system.point.cost_margin(system.problem.eps)
        first = jnp.where(is_unseen, jnp.minimum(first, divide(slope, change_squared)), first)
        x, project = system.point.x, system.problem.project
        target = project(x + first * (project(x + direction) - x))
        step = proposal_for(system, Solved.of(direction), target)
        return first_trial(system, step._replace(change_squared=change_squared))

    def _judge(
        self, state: Scalar, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        return Judgement(ratio, ratio >= _ARMIJO_SLOPE, shrink=0.5)

    def _direction(self, system: System) -> tuple[Vector, Scalar]:
        """The step, and the length at which to start the search."""
        coupling, inverse = self._coupling(system), self.solver._approximate_inverse(system)

        def solve(rhs: Vector) -> Vector:
            return lax.custom_linear_solve(
                lambda v: system.apply(v) - coupling(v),
                rhs,
                lambda _, b: inverse(b),
                symmetric=True,
            )

        g, first = -system.rhs, jnp.full_like(system.damping, _FIRST_LENGTH)
        z = solve(g)
        if not self.correction:
            return -z, first
        u = coupling(g)
        y = solve(u)
        v, w = coupling(y), coupling(z)
        beta = divide(inner(u + v, w), inner(u + v, u + v))

        def safeguarded() -> tuple[Vector, Scalar]:
            size_b = _spectral_norm(coupling, g)
            size_h = _spectral_norm(
                lambda v: system.restrict(system.gauss_newton(v)) - coupling(v), g
            )
            limit = divide(_SAFEGUARD * system.damping, (size_h + system.damping) * size_b)
            limited = jnp.clip(beta, -limit, limit)
            return limited * y - z, 1 / (1 + jnp.abs(limited) * size_b)

        direction = beta * y - z
        ascends = -inner(g, direction) < _LEAST_DESCENT * inner(g, z)
        return when(ascends, safeguarded, (direction, first))

    def _coupling(self, system: System) -> Operator:
        """v -> Bv: the part of JᵀJv that passes from one block to another."""
        jacobian = BlockJacobian.at(system.problem, system.point)

        @jax.jit
        def apply(v: Vector) -> Vector:
            tables = tables_of(v, jacobian.variables)
            result = [jnp.zeros_like(table) for table in tables]
            for term in (term for term in jacobian.terms if len(term) > 1):
                images = [times(s.blocks, take(tables[s.variable], s.rows)) for s in term]
                labels = [take(self.labels[s.variable], s.rows)[:, None] for s in term]
                crossing = [jnp.zeros_like(image) for image in images]
                for a, b in itertools.permutations(range(len(term)), 2):
                    crossing[a] += jnp.where(labels[a] != labels[b], images[b], 0)
                for s, image in zip(term, crossing, strict=True):
                    share = transposed_times(s.blocks, image)
                    result[s.variable] = result[s.variable].at[s.rows].add(share, **IN_BOUNDS)
            return system.restrict(vector_of(result))

        return apply

    def _update(self, state: Scalar, trial: Trial) -> Scalar:
        taken = norm(trial.after.x - trial.before.x)
        long = taken > 0.99 * _LONG_STEP * norm(trial.proposal.direction)
        return jnp.maximum(jnp.where(long, state / 2, state * 2), jnp.finfo(state.dtype).tiny)


def _spectral_norm(apply: Operator, like: Vector) -> Scalar:
    """Of a symmetric operator, by power iteration."""
    image = lax.fori_loop(0, 20, lambda _, v: apply(divide(v, norm(v))), random_signs(like, 0))
    return norm(image)
