"""What the loop is given, and what it gives back."""

import dataclasses
from typing import NamedTuple

import equinox as eqx

from .._linear.system import LinearSolver
from .._methods.method import Method
from .._problem.manifold import Chart
from .._problem.problem import Lineariser, Problem
from .._solution import History
from .._util.arrays import Count, Scalar, Vector
from .progress import Progress
from .stopping import Stopping


class KernelForms(NamedTuple):
    """The forms of the Jacobian when the loop runs as one kernel on a CPU."""

    step: Lineariser
    review: Lineariser


class Chunking(NamedTuple):
    """How to run the loop: as one kernel, or under `vmap` in lockstep."""

    width: int  # the number of lanes, each of which works on one problem at a time
    lineariser: Lineariser
    straggler_lanes: int  # the width of a second loop for the last problems, or zero for none
    least_batch_for_stragglers: int
    kernel: KernelForms | None  # None if the problem does not suit one kernel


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
    has_dense_hessian: bool = eqx.field(static=True)  # in an implicit derivative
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
        forms = self.chunking.kernel
        assert forms is not None
        review = dataclasses.replace(self.review, lineariser=forms.review)
        return dataclasses.replace(self._with_form(forms.step), review=review)


class Result(NamedTuple):
    x: Vector
    chart: Chart | None
    grad_norm: Scalar
    steps: Count
    status: Count
    history: History | None
