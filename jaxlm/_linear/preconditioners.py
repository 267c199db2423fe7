"""Preconditioners for matrix-free CG."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx

from .._problem.problem import Operator, Problem
from .._problem.residual import Coordinates
from .._tracing.traced import Traced
from .._util.arrays import Count, count
from .system import System


class Preconditioner(eqx.Module):
    """It may keep a memory between steps, in the same way as a `LinearSolver`."""

    @property
    def _factorises_if_slow(self) -> bool:
        return False

    def _initial_memory(self, problem: Problem) -> Any:
        return None

    def _refresh(self, system: System, inner_steps: Count) -> tuple[Any, Count]:
        return None, count(0)

    @abc.abstractmethod
    def _build(self, system: System) -> Operator:
        """An approximate inverse of the system's matrix."""


class UserPreconditioner(Preconditioner):
    function: Traced

    def __init__(self, function: Callable[[Any], Any], problem: Problem, x: Coordinates) -> None:
        self.function = Traced(lambda v: x.ravel(function(x.unravel(v))), problem.start)

    def _build(self, system: System) -> Operator:
        return self.function
