"""Derivatives from the optimality condition: H dx = −∂g/∂θ dθ on the free unknowns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._loop import dispatch
from .._loop.task import Result, Task
from .._problem.constraints import Rows
from .._problem.manifold import Chart, in_chart
from .._problem.problem import Problem
from .._problem.singular_point import may_be_singular, shift_off_singularity
from .._solution import has_valid_input
from .._tracing.context import full_precision
from .._transforms.autodiff import UNDIFFERENTIABLE, transposable_jvp
from .._transforms.compiled_lanes import in_chunks
from .._transforms.lanes import any_lane, replace_invalid_lanes
from .._util.arrays import Flag, Mask, Tree, Vector, matmul, select, without_gradient
from .._util.checks import check_count
from .active_set import active_set, lost_unknowns
from .adjoint import Adjoint, Outputs, outputs_at
from .constrained import solve_conditions, with_tangent_space
from .dense import pseudo_inverse
from .hessian import Hessian
from .iterative import minimum_norm_solver
from .kinks import Kinks, find_kinks, may_have_kinks
from .quadratic import NO_SECOND_DERIVATIVE, with_quadratic_model


class Implicit(Adjoint):
    """Differentiate the solution itself, whatever path led to it.

    At a point that is not stationary, this gives how the point would move if its gradient were held
    constant. Near a minimum, that is close to the minimum's derivative. It is not the derivative of
    the returned `x`.

    Args:
        hessian: "exact" uses JᵀJ + Σ rᵢ∇²rᵢ. "gauss_newton" drops the second term, which is
            cheaper, and exact only where the residual is zero or linear in `x`.
        max_steps: The most CG iterations in a matrix-free or sparse derivative; None allows 20n,
            between 100 and 20,000. A derivative that has not converged by then is NaN.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxlm
        >>> def root(y):
        ...     return jaxlm.least_squares(lambda x: x**2 - y, 1.0, adjoint=jaxlm.Implicit()).x
        >>> round(float(jax.grad(root)(4.0)), 4)
        0.25

    **Accuracy.** A dense derivative has an error of about ε times the condition number of the
    Jacobian with unit columns. Its Hessian counts as singular where that number nears 1/(4ε√m), for
    m residuals. A matrix-free or sparse derivative is as exact up to about 1e9 in float64 and 1e4
    in float32. If such a problem is singular as well, its other directions must stay below 1e4, or
    20 in float32. Beyond these limits the derivative is NaN or inaccurate.

    **Kinks** of `abs`, `maximum`, `where`, `jnp.interp` and the like act as constraints at a
    success, up to eight at once. They are found by probes, which leave a relative error of about
    1e-8 in float64 and 1e-3 in float32. That needs both modes of differentiation, and no
    `while_loop`. The derivative of a residual with such an operation takes longer to compile.

    **Cost.** A problem that is solved through JJᵀ has a dense derivative up to 4,096 unknowns. A
    matrix-free derivative takes two CG solves with the forward solver's preconditioner. One looks
    for a null space, and one solves. A null space costs three more, and those that project it out
    have no preconditioner. So remove a large problem's gauge freedom, with `fixed` or a prior. If
    the residual returns the unknowns themselves among its parts, there is no need to look.

    **Residuals with one mode.** With a `while_loop`, or a `custom_vjp` whose rule has no
    derivative, the Jacobian in the differentiated inputs is formed, so keep those few. In the
    second case, Σ rᵢ∇²rᵢ comes from central differences of exact gradients. That leaves a relative
    error of about ε^(2/3), times the Hessian's condition number.

    **Closures.** A derivative in a value that a `custom_jvp` or `custom_vjp` function closes over
    raises an error. One case escapes that check: if the residual applies `vmap` to a jitted
    `custom_jvp` function, JAX has dropped the derivative before jaxlm sees it.
    """

    hessian: Literal["exact", "gauss_newton"] = eqx.field(static=True, default="exact")
    max_steps: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps, optional=True)
        if self.hessian not in ("exact", "gauss_newton"):
            raise ValueError(f"`hessian` must be 'exact' or 'gauss_newton', not {self.hessian!r}")

    def _run(self, task: Task, throw: bool) -> tuple[Result, Outputs]:
        arrays, static = eqx.partition(task, eqx.is_array)

        @jax.custom_jvp
        @jax.jit  # The rule below calls it again, and then finds it traced.
        def solve(arrays: Task) -> tuple[Result, Outputs]:
            task = eqx.combine(arrays, static)
            result = dispatch.solve(task)
            x = result.reported(task.problem)
            inputs = task.problem, x, result.chart
            # x stays out of the chunks, so that they are dropped if nothing else is used.
            others = in_chunks(
                "The final residual", lambda a: outputs_at(*a)[1:], inputs, task.lanes
            )
            return result, Outputs(x, *others)._replace(multipliers=result.multipliers)

        @functools.partial(solve.defjvp, symbolic_zeros=True)
        @full_precision()
        def solve_jvp(primals: tuple[Task], tangents: tuple[Task]) -> Any:
            result, outputs = solve(*primals)
            valid = has_valid_input(result.status)
            at = outputs
            if result.has_jumped is not None:
                # An unknown that stopped short of its bound still follows it.
                at = outputs._replace(x=outputs.x + lax.stop_gradient(result.x - outputs.x))
            task, change = _at_solution(eqx.combine(primals[0], static), tangents[0].problem, at)
            lost = lost_unknowns(task.problem, result, task.lanes)
            tangents_at = functools.partial(self._tangents, task, change, at, lost, valid, throw)
            try:
                moved = _with_any_kinks(tangents_at, task, result)
            except UNDIFFERENTIABLE as error:
                residual = task.problem.residual
                if all(residual.modes):
                    raise
                if not (residual.modes.reverse and task.has_dense_hessian):
                    raise TypeError(NO_SECOND_DERIVATIVE) from error
                moved = tangents_at(by_model=True)
            moved = jax.tree.map(
                lambda t: t if t.dtype == jax.dtypes.float0 else jnp.where(valid, t, 0), moved
            )
            return (result, outputs), (zero_from_primal(result, symbolic_zeros=True), moved)

        return solve(arrays)

    def _tangents(
        self,
        given: Task,
        tangent: Problem,
        at: Outputs,
        lost: Mask,
        valid: Flag,
        throw: bool,
        by_model: bool = False,
        kinks: Kinks | None = None,
    ) -> Outputs:
        def replaced(tree: Tree) -> Tree:
            return jax.tree.map(
                lambda a: replace_invalid_lanes(valid, a) if eqx.is_array(a) else a, tree
            )

        task, x, multipliers = replaced((given, at.x, at.multipliers))
        problem, modes = task.problem, task.problem.residual.modes
        with_inputs, inputs, changes = _moving_inputs(problem, tangent)
        changes = jax.jvp(replaced, (inputs,), (changes,))[1]
        if may_be_singular(problem.residual):
            pair = without_gradient((problem, x))
            shift = in_chunks(
                "The check of the solution", lambda a: shift_off_singularity(*a), pair, task.lanes
            )
            x += jnp.where(jnp.isnan(shift), 0, shift)
        if by_model:
            with_inputs = with_quadratic_model(with_inputs, inputs, x)
            problem = with_inputs(inputs)
            given, modes = dataclasses.replace(given, problem=problem), problem.residual.modes
        if kinks is not None:
            with_inputs, multipliers = kinks.joined_to(with_inputs, multipliers)
            problem = with_inputs(inputs)
            given = dataclasses.replace(given, problem=problem)
        free, place = active_set(problem, x, multipliers)
        free = ~lost if free is None else free & ~lost
        # As in the loop, the solution is linearised a rounding error inside its bounds.
        inwards = lax.stop_gradient(problem.inside(x) - x)
        # Without its box, the problem is evaluated at just the point that it is given.
        unbounded = dataclasses.replace(problem, box=None)
        hessian = Hessian(unbounded, x + inwards, free, self.hessian == "exact", multipliers)

        def held_and_conditions(inputs: list[Any]) -> tuple[Vector, Vector, Rows | None]:
            changed = with_inputs(inputs)
            held = place(changed)
            gradient = changed.lagrangian_gradient(held + inwards, multipliers)
            if changed.constraints is None or multipliers is None:
                return held, gradient, None
            return held, gradient, changed.constraints.gaps(held + inwards, multipliers)

        def invert(_: Any, rhs: Vector) -> Vector:
            # A problem that the user has masked out must give zero, whatever its Hessian holds.
            return jnp.where(jnp.all(rhs == 0), 0, inverse(rhs))

        # `custom_linear_solve` takes higher derivatives from the Hessian's product, so the inverse
        # is never differentiated.
        frozen = without_gradient(hessian)
        if kinks is not None and task.has_dense_hessian and hessian.exact:
            formed = in_chunks("The Hessian on a kink", Hessian.matrix, frozen, task.lanes)
            frozen = dataclasses.replace(frozen, formed=formed)
        frozen = with_tangent_space(frozen, task.has_dense_hessian, task.lanes)
        inverse: Callable[[Vector], Vector]
        if task.has_dense_hessian:
            # The inputs as given serve here, which saves a copy of a batch's data.
            as_given = dataclasses.replace(frozen, problem=without_gradient(given.problem))
            matrix = pseudo_inverse(as_given, task.lanes)
            inverse = functools.partial(matmul, jnp.where(valid, matrix, 0))
        else:
            solver = without_gradient(task.solver)
            inverse = minimum_norm_solver(frozen, solver, self.max_steps, throw)
        d_held, d_gradient, d_gaps = transposable_jvp(held_and_conditions, inputs, changes, modes)
        rhs, d_multipliers = -hessian.restrict(d_gradient), None
        if multipliers is None:
            d_free = lax.custom_linear_solve(hessian.apply, rhs, invert, symmetric=True)
        else:
            d_free, d_multipliers = solve_conditions(hessian, frozen, inverse, (rhs, d_gaps))
        dx = d_held + d_free

        def other_outputs(pair: tuple[Vector, list[Any]]) -> Outputs:
            return outputs_at(with_inputs(pair[1]), pair[0] + inwards)

        moved = transposable_jvp(other_outputs, (x, inputs), (dx, changes), modes)
        if kinks is not None and d_multipliers is not None:
            d_multipliers = None if at.multipliers is None else d_multipliers[: at.multipliers.size]
        return moved._replace(x=dx, multipliers=d_multipliers)


def _with_any_kinks(tangents: Callable[..., Outputs], task: Task, result: Result) -> Outputs:
    if not may_have_kinks(task.problem):
        return tangents()
    kinks = find_kinks(task.problem, result, task.lanes)
    # Without the checkpoint, reverse mode would store that branch's values even if it is not taken.
    on_kinks = jax.checkpoint(lambda: tangents(kinks=kinks))
    return lax.cond(any_lane(jnp.any(kinks.multipliers != 0)), on_kinks, tangents)


def _at_solution(task: Task, tangent: Problem, outputs: Outputs) -> tuple[Task, Problem]:
    """The task in the solution's chart, and its tangent. Only held points follow their start."""
    if outputs.points is None or tangent.chart is None:
        return task, tangent
    chart = Chart(outputs.points, outputs.x)
    change = zero_from_primal(chart, symbolic_zeros=True)
    if (held := task.problem.held_points) is not None:
        change = change._replace(points=list(map(_only_where, held, tangent.chart.points)))
    return in_chart(task, chart), in_chart(tangent, change)


def _only_where(mask: Flag, tangent: Any) -> Any:
    return jax.tree.map(
        lambda t: t if isinstance(t, SymbolicZero) else select(mask, t, jnp.zeros_like(t)), tangent
    )


def _moving_inputs(problem: Problem, tangent: Problem) -> tuple[Any, list[Any], list[Any]]:
    """A way to put new inputs in, the inputs that have tangents, and those tangents.

    The others must stay out of the derivative: the slope in a fixed input may well be infinite.
    """
    leaves, structure = jax.tree.flatten(problem)
    changes = structure.flatten_up_to(tangent)  # type: ignore[attr-defined]
    moving = [
        k
        for k, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and eqx.is_inexact_array(leaves[k])
    ]

    def with_inputs(inputs: list[Any]) -> Problem:
        new = dict(zip(moving, inputs, strict=True))
        return jax.tree.unflatten(structure, [new.get(k, leaf) for k, leaf in enumerate(leaves)])

    return with_inputs, [leaves[k] for k in moving], [changes[k] for k in moving]
