"""The minimum-norm solve with a large Hessian, from products alone."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._linear.accurate import most_iterations, preconditioner_from, system_at_solution
from .._linear.krylov import conjugate_gradient
from .._linear.system import LinearSolver
from .._problem.problem import Operator
from .._transforms.lanes import when
from .._util.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    divide,
    generic_vector,
    inner,
    norm,
)
from .hessian import Hessian

# A pass of CG leaves in a probe the directions whose curvature is below its tolerance. A second
# pass starts from those, and so tells the small curvatures from the zero ones.
_PASSES = 2
_NOT_CONVERGED = (
    "The linear solve for the derivative did not converge. Raise `Implicit(max_steps=...)`, give "
    "`CG` a preconditioner, or use a direct `linear_solver`."
)


def minimum_norm_solver(
    hessian: Hessian, solver: LinearSolver, max_steps: int | None, throw: bool
) -> Operator:
    """b -> H⁺b, by CG with the forward solver's preconditioner. NaN if that fails.

    On a singular H, CG diverges unless b is in the range, and returns a solution of least norm
    in the wrong metric. So if a probe finds a null direction, both are projected.
    """
    max_steps = max_steps or most_iterations(hessian.x.size)

    def solve(rhs: Vector) -> Vector:
        krylov, rhs = _Krylov(hessian, solver, max_steps), hessian.restrict(rhs)
        if hessian.problem.has_unit_prior:
            solution = krylov.solve(rhs, is_singular=False)
        else:
            is_singular = krylov.finds_null_space()

            def stage(number: Count, v: Vector) -> Vector:
                """Project, solve, and project again. As a loop, the projection is compiled once."""
                v = when(is_singular, lambda: krylov.project(v), v)
                return when(number == 0, lambda: krylov.solve(v, is_singular), v)

            solution = lax.fori_loop(0, 2, stage, rhs)
        if throw:
            solution = eqx.error_if(solution, ~jnp.all(jnp.isfinite(solution)), _NOT_CONVERGED)
        return solution

    return solve


class _Krylov:
    """The runs of CG that share one linearisation and one preconditioner."""

    def __init__(self, hessian: Hessian, solver: LinearSolver, max_steps: int) -> None:
        problem, self._hessian, self._max_steps = hessian.problem, hessian, max_steps
        point = dataclasses.replace(problem.evaluate(hessian.x), free=hessian.free)
        system, self._eps = system_at_solution(problem, point), problem.eps
        self._tolerances = problem.tolerances
        self._scale, self._regularisation = system.metric.scales(), system.damping
        self._precondition = preconditioner_from(solver, system, is_for_few_solves=True)
        self._apply = hessian.operator(hessian.exact)
        self._gauss_newton: Operator = lambda v: hessian.restrict(system.gauss_newton(v))
        if (space := hessian.tangent_space) is not None:
            self._gauss_newton = hessian.operator(exact=False)
            self._precondition = space.reduced(self._precondition, is_inverse=True)

    def _run(self, apply: Operator, rhs: Vector, precondition: Operator) -> tuple[Vector, Count]:
        return conjugate_gradient(
            apply, rhs, precondition, self._tolerances.derivative, self._max_steps
        )

    def _part_in_range(self, v: Vector, precondition: Operator) -> tuple[Vector, Count]:
        """The part of v that J sees, and the number of iterations that finding it took."""
        return self._run(self._gauss_newton, self._gauss_newton(v), precondition)

    def project(self, v: Vector) -> Vector:
        """Without a preconditioner, the projection is orthogonal in the user's own units."""
        part, steps = self._part_in_range(v, lambda r: r)
        return jnp.where(steps < self._max_steps, part, jnp.nan)

    def finds_null_space(self) -> Flag:
        """Whether a random vector has a part along which neither JᵀJ nor H has any curvature."""
        scale, limits = self._scale, self._tolerances

        def size_of(v: Vector) -> Scalar:
            return inner(scale * v, scale * v)

        def remove_seen(last: tuple[Count, Vector]) -> tuple[Count, Vector]:
            return last[0] + 1, last[1] - self._part_in_range(last[1], self._precondition)[0]

        def may_be_null(last: tuple[Count, Vector]) -> Flag:
            return (last[0] < _PASSES) & (size_of(last[1]) > limits.null_part)

        probe = self._hessian.restrict(generic_vector(scale, 1) / scale)
        left = lax.while_loop(may_be_null, remove_seen, (count(0), probe))[1]
        length = size_of(left)
        return (
            (length > limits.null_part)
            & (inner(left, self._gauss_newton(left)) <= limits.singular * length)
            & (jnp.abs(inner(left, self._apply(left))) <= limits.flat * length)
        )

    def solve(self, rhs: Vector, is_singular: Flag | bool) -> Vector:
        scale, eps = self._scale, self._eps

        def regularised(v: Vector) -> Vector:
            # An inexact solution leaves a little curvature in the null space. CG would amplify
            # it, so a small multiple of the diagonal is added to drown it.
            return self._apply(v) + jnp.where(is_singular, self._regularisation, 0) * scale**2 * v

        solution, steps = self._run(regularised, rhs, self._precondition)
        size = jnp.max(jnp.abs(rhs / scale))
        error, wanted, found = (
            norm(divide(v, size))
            for v in ((regularised(solution) - rhs) / scale, rhs / scale, scale * solution)
        )
        # Merely rounding the solution of an ill-conditioned system leaves a residual this large.
        # Each iteration adds its own rounding, and those add up like a random walk.
        walk = jnp.sqrt(1 + steps.astype(found.dtype))
        rounding = jnp.where(steps < self._max_steps, 16 * eps * found * walk, 0)
        has_converged = error <= self._tolerances.converged * wanted + rounding
        return jnp.where(has_converged & jnp.isfinite(size), solution, jnp.nan)
