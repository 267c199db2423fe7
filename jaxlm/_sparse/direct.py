"""Solvers and preconditioners that factorise JᵀJ, or its diagonal blocks."""

import abc
from typing import Any

import equinox as eqx
from jax import lax

from .._linear.preconditioners import Preconditioner
from .._linear.system import LinearSolver, NeedsStructure, System
from .._problem.problem import Operator
from .._util.arrays import Count, Vector, count
from .host_factors import HostFactors
from .partition import BlockChoice, block_choice
from .structure import Structure


class Direct(LinearSolver):
    """A solver whose approximate inverse is exact."""

    @abc.abstractmethod
    def _approximate_inverse(self, system: System) -> Operator: ...

    def _solve(self, system: System) -> tuple[Vector, Count]:
        inverse = self._approximate_inverse(system)
        # This form has derivatives without any of the factorisation, for `Unrolled`.
        step = lax.custom_linear_solve(
            lambda v: system.apply(system.restrict(v)),
            system.rhs,
            lambda _, rhs: system.restrict(inverse(rhs)),
            symmetric=True,
        )
        return step, count(0)


class HostSolver(Direct):
    factors: HostFactors = eqx.field(static=True)

    def _approximate_inverse(self, system: System) -> Operator:
        return self.factors.inverse(system)


class _HostPreconditioner(Preconditioner):
    factors: HostFactors = eqx.field(static=True)

    def _build(self, system: System) -> Operator:
        return self.factors.inverse(system)


class SparseCholesky(NeedsStructure):
    """Exact steps from a sparse LDLᵀ factorisation, whose symbolic analysis is done once.

    It needs the `sparse` extra, and runs on the host through a callback.
    """

    def _bind(self, structure: Structure) -> HostSolver:
        return HostSolver(HostFactors.of(structure, 1, "SparseCholesky"))


class SplitPreconditioner(NeedsStructure):
    """For `CG`: the factorised diagonal blocks that `SplitLM(blocks=...)` would use."""

    blocks: BlockChoice = eqx.field(static=True)

    def __init__(self, blocks: Any = None) -> None:
        self.blocks = block_choice(blocks)

    def _bind(self, structure: Structure) -> Preconditioner:
        return _HostPreconditioner(HostFactors.of(structure, self.blocks, "SplitPreconditioner"))
