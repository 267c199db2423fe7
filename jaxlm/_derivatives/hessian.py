"""The cost's Hessian at a solution."""

import equinox as eqx
import jax

from .._problem.constraints import Rows
from .._problem.losses import influence
from .._problem.problem import Operator, Problem
from .._problem.tangent_space import TangentSpace
from .._transforms.autodiff import unit_vectors
from .._transforms.memory import affordable_directions, map_in_pieces
from .._util.arrays import Mask, Matrix, Vector, restrict


class Hessian(eqx.Module):
    """Zero in the rows and columns of unknowns that are not free."""

    problem: Problem
    x: Vector
    free: Mask | None
    exact: bool = eqx.field(static=True)
    multipliers: Rows | None = None  # With constraints, it is the Hessian of the Lagrangian.
    tangent_space: TangentSpace | None = None  # to which `operator` and `matrix` are reduced

    def restrict(self, v: Vector) -> Vector:
        return restrict(v, self.free)

    def apply(self, v: Vector) -> Vector:
        return self._whole(self.exact)(v)

    def matrix(self) -> Matrix:
        return self.map(self.operator(self.exact), unit_vectors(self.x))

    def map(self, product: Operator, rows: Matrix) -> Matrix:
        """A product with the Hessian for each row, as many at once as memory allows."""
        width = affordable_directions(self.problem.residual.pieces, self.x, len(rows))
        if width == len(rows):
            return jax.vmap(product)(rows)
        return map_in_pieces(lambda numbers: jax.vmap(product)(rows[numbers]), len(rows), width)

    def operator(self, exact: bool) -> Operator:
        """The product with the Hessian, or with its Gauss-Newton part, linearised once."""
        product, space = self._whole(exact), self.tangent_space
        if space is None:
            return product
        return space.reduced(lambda v: space.scale * product(space.scale * v))

    def _whole(self, exact: bool) -> Operator:
        of_cost = self._of_cost(exact)
        product = self.problem.with_curvature(of_cost, self.x, self.multipliers)
        return lambda v: self.restrict(product(self.restrict(v)))

    def _of_cost(self, exact: bool) -> Operator:
        problem, modes = self.problem, self.problem.residual.modes
        if exact and modes.forward:
            product = jax.linearize(problem.gradient, self.x)[1]
        elif exact:
            pullback = jax.vjp(problem.gradient, self.x)[1]  # the same, by symmetry

            def product(v: Vector) -> Vector:
                return pullback(v)[0]

        else:
            pieces, push, pull = problem.residual.linearised(self.x)

            def influences(pieces: list) -> list:
                return [influence(r, loss) for r, loss in zip(pieces, problem.losses, strict=True)]

            def product(v: Vector) -> Vector:
                return pull(jax.jvp(influences, (pieces,), (push(v),))[1])

        return product
