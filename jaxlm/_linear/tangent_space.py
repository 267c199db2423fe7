"""The tangent space of a large problem's constraints, from products alone."""

import jax
import jax.numpy as jnp
from jax import lax

from .._problem.constraints import Constraints, RowMask, Rows
from .._problem.problem import Operator, Point, Problem
from .._problem.tangent_space import DenseTangentSpace, TangentSpace, active_rows, pseudo_inverse_of
from .._problem.tolerances import tolerances
from .._util.arrays import Mask, Vector, divide, epsilon, restrict
from .accurate import most_iterations
from .krylov import conjugate_gradient

# So few constraints are held as a matrix, which compiles far sooner than CG within CG.
_MOST_HELD_ROWS = 32


def large_tangent_space(problem: Problem, point: Point, active: RowMask) -> TangentSpace:
    """It keeps the units of x, in which the solver's preconditioner works."""
    assert problem.constraints is not None
    x, ones = problem.inside(point.x), jnp.ones_like(point.x)
    curvature = lax.stop_gradient(jnp.mean(point.column_norms**2))
    curvature = jnp.where(curvature > 0, curvature, 1)
    if active.size <= _MOST_HELD_ROWS:
        rows = active_rows(problem, x, active, point.free)
        return DenseTangentSpace(ones, curvature, rows, pseudo_inverse_of(rows)[0])
    lengths = lax.stop_gradient(problem.constraints.slopes(x, point.restrict(ones)))
    units = jnp.where(active, divide(1, lengths), 0)
    return _IterativeTangentSpace(ones, curvature, problem.constraints, x, point.free, units)


class _IterativeTangentSpace(TangentSpace):
    constraints: Constraints
    x: Vector
    free: Mask | None
    units: Rows  # They bring each active row near unit length, and are zero for the others.

    def _restrict(self, v: Vector) -> Vector:
        return restrict(v, self.free)

    def push(self, v: Vector) -> Rows:
        change = jax.jvp(self.constraints.function, (self.x,), (self._restrict(v),))[1]
        return jnp.where(self.units > 0, change, 0)

    def _pull(self, u: Rows) -> Vector:
        return self._restrict(self.constraints.force(self.x, self.units * u))

    def reach(self, change: Rows) -> Vector:
        return self._pull(self._solve(self.units * change))

    def balance(self, force: Vector) -> Rows:
        return self.units * self._solve(self.units * self.push(force))

    def _solve(self, rhs: Rows) -> Rows:
        """The solve with BBᵀ. A tiny shift keeps that definite if constraints are redundant."""
        tolerance, limit = tolerances(epsilon(rhs)).projection, most_iterations(rhs.size)

        def normal(u: Rows) -> Rows:
            return self.units * self.push(self._pull(u)) + tolerance * u

        def solve(normal: Operator, rhs: Rows) -> Rows:
            found, steps = conjugate_gradient(normal, rhs, lambda r: r, tolerance, limit)
            return jnp.where(steps < limit, found, jnp.nan)

        return lax.custom_linear_solve(normal, rhs, solve, symmetric=True)
