"""What the loop is given, and what it gives back."""

import dataclasses
from typing import NamedTuple

import equinox as eqx

from .._linear.system import LinearSolver
from .._methods.method import Method
from .._problem.dense import Triangular
from .._problem.problem import Lineariser, Problem
from .._solution import History
from .._util.arrays import Count, Scalar, Vector
from .progress import Progress
from .stopping import Stopping


class Chunking(NamedTuple):
    """How to run the loop: as one kernel, or under `vmap` in lockstep."""

    width: int  # the number of lanes, each of which works on one problem at a time
    lineariser: Lineariser
    straggler_lanes: int  # the width of a second loop for the last problems, or zero for none
    least_batch_for_stragglers: int
    kernel: Lineariser | None  # the form for a CPU's one kernel, if the problem suits that
    obstacle: str | None  # otherwise, why not


class Review(eqx.Module):
    """The parts with which `review` solves accurately."""

    lineariser: Lineariser | None  # None keeps the problem's own
    solver: LinearSolver
    least_damping: float = eqx.field(static=True)
    most_corrections: int = eqx.field(static=True)  # see `search`; they need a `lineariser`
    stands_in: bool = eqx.field(static=True)  # whether it also takes ill-conditioned steps


class Task(eqx.Module):
    """A problem, and the parts that solve it."""

    problem: Problem
    method: Method
    solver: LinearSolver
    stopping: Stopping
    review: Review
    extrapolates: bool = eqx.field(static=True)  # see `extrapolation`
    max_uphill_steps: int = eqx.field(static=True)  # see `watchdog`
    chunking: Chunking = eqx.field(static=True)
    history: bool = eqx.field(static=True)
    progress: Progress | None = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)  # whether reverse mode must pass through the loop

    def _with_form(self, lineariser: Lineariser) -> "Task":
        problem = dataclasses.replace(self.problem, lineariser=lineariser)
        return dataclasses.replace(self, problem=problem)

    def for_lockstep(self) -> "Task":
        return self._with_form(self.chunking.lineariser)

    def for_kernel(self) -> "Task":
        assert self.chunking.kernel is not None
        # A kernel's data are on one device, where QR is the cheapest accurate form.
        review = dataclasses.replace(self.review, lineariser=Triangular(forward=True))
        return dataclasses.replace(self._with_form(self.chunking.kernel), review=review)


class Result(NamedTuple):
    x: Vector
    grad_norm: Scalar
    steps: Count
    status: Count
    history: History | None
