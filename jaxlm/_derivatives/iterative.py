"""The minimum-norm solve with a large Hessian, from products alone."""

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
    problem, eps = hessian.problem, hessian.problem.eps
    max_steps = max_steps or most_iterations(hessian.x.size)
    rtol = eps**0.75

    def solve(rhs: Vector) -> Vector:
        point = problem.evaluate(hessian.x)
        point = eqx.tree_at(lambda p: p.free, point, hessian.free, is_leaf=lambda a: a is None)
        system = system_at_solution(problem, point)
        scale, regularisation = system.metric.scales(), system.damping
        precondition = preconditioner_from(solver, system)
        apply = hessian.operator(hessian.exact)

        def gauss_newton(v: Vector) -> Vector:
            return hessian.restrict(system.gauss_newton(v))

        if (space := hessian.tangent_space) is not None:
            gauss_newton = hessian.operator(exact=False)  # type: ignore[assignment]
            precondition = space.reduced(precondition, is_inverse=True)

        def part_in_range(v: Vector, precondition: Operator) -> tuple[Vector, Count]:
            """The part of v that J sees, and the number of iterations that finding it took."""
            return conjugate_gradient(gauss_newton, gauss_newton(v), precondition, rtol, max_steps)

        def project(v: Vector) -> Vector:
            def projected() -> Vector:
                range_part, steps = part_in_range(v, lambda r: r)
                return jnp.where(steps < max_steps, range_part, jnp.nan)

            return when(singular, projected, v)

        def size_of(v: Vector) -> Scalar:
            return inner(scale * v, scale * v)

        def remove_seen(last: tuple[Count, Vector]) -> tuple[Count, Vector]:
            return last[0] + 1, last[1] - part_in_range(last[1], precondition)[0]

        def may_be_null(last: tuple[Count, Vector]) -> Flag:
            return (last[0] < _PASSES) & (size_of(last[1]) > eps**0.25)

        probe = hessian.restrict(generic_vector(scale, 1) / scale)
        null_part = lax.while_loop(may_be_null, remove_seen, (count(0), probe))[1]
        length = size_of(null_part)
        singular = (
            (length > eps**0.25)
            & (inner(null_part, gauss_newton(null_part)) <= eps**1.4 * length)
            & (jnp.abs(inner(null_part, apply(null_part))) <= eps ** (1 / 3) * length)
        )

        def regularised(v: Vector) -> Vector:
            # An inexact solution leaves a little curvature in the null space. CG would amplify
            # it, so a small multiple of the diagonal is added to drown it.
            return apply(v) + jnp.where(singular, regularisation, 0) * scale**2 * v

        rhs = project(hessian.restrict(rhs))
        solution, steps = conjugate_gradient(regularised, rhs, precondition, rtol, max_steps)
        size = jnp.max(jnp.abs(rhs / scale))
        error, wanted, found = (
            norm(divide(v, size))
            for v in ((regularised(solution) - rhs) / scale, rhs / scale, scale * solution)
        )
        # Merely rounding the solution of an ill-conditioned system leaves a residual this large.
        # Each iteration adds its own rounding, and those add up like a random walk.
        walk = jnp.sqrt(1 + steps.astype(found.dtype))
        rounding = jnp.where(steps < max_steps, 16 * eps * found * walk, 0)
        converged = error <= eps**0.4 * wanted + rounding
        solution = project(jnp.where(converged & jnp.isfinite(size), solution, jnp.nan))
        if throw:
            solution = eqx.error_if(solution, ~jnp.all(jnp.isfinite(solution)), _NOT_CONVERGED)
        return solution

    return solve
