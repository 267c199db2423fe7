"""Derivatives of the iteration itself."""

import dataclasses
import functools

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array

from .._loop.state import start
from .._loop.step import run, step
from .._loop.stopping import input_status
from .._loop.task import Result, Task
from .._solution import Status
from .._transforms.compiled_lanes import with_plain_derivative
from .._transforms.lanes import replace_invalid_lanes
from .._util.arrays import select
from .adjoint import Adjoint, Outputs, outputs_at


class Unrolled(Adjoint):
    """Differentiate the steps that were taken, for a solve that is stopped early on purpose.

    This is the true derivative of the result at any point, with the number of steps and their
    acceptance held constant. Unlike `Implicit`, it includes the dependence on `x0`. A solve that
    starts at its optimum takes no step, and so depends on nothing else.

    It stores about 8√(`max_steps` + 8) states, and runs each step three times. Under `vmap`, the
    whole batch steps together. It allows 16 evaluations for each step and 128 more, and reports
    `MAX_STEPS` if they run out.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxlm
        >>> def one_step(x0):
        ...     options = dict(method=jaxlm.LM(damping=1.0), adjoint=jaxlm.Unrolled(), max_steps=1)
        ...     return jaxlm.least_squares(lambda x: x - 1, x0, **options).x
        >>> round(float(jax.grad(one_step)(4.0)), 3)
        0.5
    """

    def _run(self, task: Task, throw: bool) -> tuple[Result, Outputs]:
        if task.progress is not None:
            raise ValueError("`progress` cannot be used with `Unrolled()`, which repeats steps.")
        arrays, static = eqx.partition(dataclasses.replace(task, reversible=True), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        @jax.jit
        def iterate(leaves: list[Array]) -> tuple[Result, Outputs]:
            return self._iterate(jax.tree.unflatten(structure, leaves), static)

        # JAX would trace the residual's derivative rules later, at a GPU's default precision.
        return with_plain_derivative(iterate, iterate, leaves)

    def _iterate(self, arrays: Task, static: Task) -> tuple[Result, Outputs]:
        frozen = eqx.combine(lax.stop_gradient(arrays), static)
        first = frozen.problem.evaluate(frozen.problem.before_start().x)
        fault = input_status(frozen.problem, first)
        valid = fault == Status.RUNNING.value

        task = eqx.combine(jax.tree.map(lambda a: replace_invalid_lanes(valid, a), arrays), static)
        result = run(task, functools.partial(step, task), start(task)).result(task)
        result = result.checked_on_bounds(task.problem)
        outputs = outputs_at(task.problem, result.reported(task.problem), result.chart)
        outputs = outputs._replace(multipliers=result.multipliers)
        failure = start(frozen).result(frozen)
        failure = failure._replace(
            x=first.x, chart=first.chart, grad_norm=first.grad_norm, status=fault
        )
        at_start = outputs_at(frozen.problem, first.x)._replace(multipliers=failure.multipliers)
        return lax.stop_gradient(select(valid, result, failure)), select(valid, outputs, at_start)
