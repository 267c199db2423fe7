"""Preconditioners for matrix-free CG."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .._problem.problem import Coordinates, Operator, Problem
from .._tracing.traced import Traced
from .._util.arrays import Count, Vector, count
from .system import System


class Preconditioner(eqx.Module):
    """It may keep a memory between steps, in the same way as a `LinearSolver`."""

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
        def on_vector(v: Vector) -> Vector:
            given = x.unravel(v)
            result = function(given)
            expected, found = (
                jax.tree.map(jax.numpy.shape, eqx.filter(t, eqx.is_array)) for t in (given, result)
            )
            if expected != found:
                raise ValueError(f"`preconditioner` must return shapes {expected}, not {found}.")
            return x.ravel(result).astype(v.dtype)

        self.function = Traced(on_vector, problem.start)

    def _build(self, system: System) -> Operator:
        return self.function
