"""Solvers and preconditioners whose factorisation runs on the host, in a library."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linear.accurate import most_iterations
from .._linear.direct import Direct
from .._linear.krylov import conjugate_gradient
from .._linear.preconditioners import Preconditioner
from .._linear.system import NeedsStructure, System
from .._problem.problem import Operator
from .._util.arrays import Vector, epsilon
from .blocks import squares_times
from .fronts import MOST_FRONTAL_ENTRIES, FrontalAnalysis
from .host_calls import call_host
from .host_factors import HostFactors
from .libraries import library_for
from .matrix import NormalMatrix
from .multifrontal import Multifrontal
from .partition import BlockChoice, block_choice
from .structure import Structure


class HostSolver(Direct):
    factors: HostFactors = eqx.field(static=True)
    places: list[Array]

    def __init__(self, structure: Structure, blocks: BlockChoice, user: str) -> None:
        self.factors = structure.analysis(HostFactors, blocks, library_for(user))
        self.places = self.factors.places

    def _approximate_inverse(self, system: System) -> Operator:
        matrix, factors = NormalMatrix.of(system), self.factors
        # Under the user's jit the places are constants, which XLA would spend minutes folding.
        places, parts = lax.optimization_barrier(
            (self.places, [*map(jnp.ravel, matrix.squares), matrix.diagonal])
        )
        values = jnp.zeros(factors.entries, matrix.diagonal.dtype)
        for index, part in zip(places, parts, strict=True):
            values = values.at[index].add(part, mode="drop", wrap_negative_indices=False)

        def in_jax(pair: tuple[NormalMatrix, Vector]) -> Vector:
            return _solve_in_jax(factors.structure, *pair)

        stand_in = in_jax if factors.is_whole else None
        return lambda rhs: call_host(factors.solve, [values, rhs], stand_in, (matrix, rhs), rhs)


def _solve_in_jax(structure: Structure, matrix: NormalMatrix, rhs: Vector) -> Vector:
    if (analysis := structure.analysis(FrontalAnalysis)).entries <= MOST_FRONTAL_ENTRIES:
        solver = Multifrontal(analysis.layout)
        return solver.solve_with(solver.factorise(matrix), rhs)
    diagonals = [s * jnp.eye(s.shape[1], dtype=s.dtype)[None] for s in matrix.squares]
    diagonal = matrix.diagonal + jnp.abs(
        squares_times(matrix.indices, diagonals, jnp.ones_like(rhs))
    )
    limits = epsilon(rhs) ** 0.5, most_iterations(rhs.size)
    return conjugate_gradient(
        matrix.apply, rhs, lambda v: v / diagonal, *limits, needs_definite=True
    )[0]


class _HostPreconditioner(Preconditioner):
    solver: HostSolver

    def _build(self, system: System) -> Operator:
        return self.solver._approximate_inverse(system)


class SparseCholesky(NeedsStructure):
    """Exact steps from a sparse factorisation, whose symbolic analysis is done once.

    It takes a `SparseProblem`, or a plain function whose Jacobian is sparse. If it finds no pattern
    in a function, it raises an error that names the operation in the way.

    On a CPU it runs on the host, through a callback. So a batch is factorised one problem at a
    time, and JAX's persistent cache does not keep the program. The factorisation needs Linux or
    macOS, or else QDLDL from the `sparse` extra.

    A program that is exported, or compiled for an accelerator or several devices, cannot call the
    host. A `SparseProblem` then gets a multifrontal factorisation in JAX, or CG if that would take
    over 6 GB. A plain function gets CG.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> chain = lambda x: (x[0] - 1, jnp.diff(x) - 1)
        >>> sol = jaxlm.least_squares(chain, jnp.zeros(100), linear_solver=jaxlm.SparseCholesky())
        >>> round(float(sol.x[-1]), 1)
        100.0
    """

    def _bind(self, structure: Structure) -> HostSolver:
        return HostSolver(structure, 1, "SparseCholesky")


class SplitPreconditioner(NeedsStructure):
    """For `CG`: the factorised diagonal blocks that `SplitLM(blocks=...)` would use.

    It suits a `SparseProblem` that is too large to factorise whole, on which block Jacobi stalls.
    It runs on the host. Finding the blocks needs the `sparse` extra.

    Args:
        blocks: As for `SplitLM`.

    Examples:
        >>> import jax.numpy as jnp, jaxlm, numpy as np
        >>> on = [("x", np.arange(3)), ("x", np.arange(1, 4))]
        >>> rises = jaxlm.Term(lambda a, b, rise: b - a - rise, on, data=(jnp.ones(3),))
        >>> chain = jaxlm.SparseProblem([rises], fixed={"x": np.arange(4) == 0})
        >>> solver = jaxlm.CG(jaxlm.SplitPreconditioner(blocks=2))
        >>> sol = jaxlm.least_squares(chain, {"x": jnp.zeros(4)}, linear_solver=solver)
        >>> [round(value, 2) for value in sol.x["x"].tolist()]
        [0.0, 1.0, 2.0, 3.0]
    """

    blocks: BlockChoice = eqx.field(static=True)

    def __init__(self, blocks: Any = None) -> None:
        self.blocks = block_choice(blocks)

    def _bind(self, structure: Structure) -> Preconditioner:
        return _HostPreconditioner(HostSolver(structure, self.blocks, "SplitPreconditioner"))
