"""The cost's Hessian at a solution."""

import functools

import equinox as eqx
import jax

from .._problem.constraints import Rows
from .._problem.losses import influence
from .._problem.problem import Operator, Problem
from .._problem.tangent_space import TangentSpace
from .._transforms.autodiff import unit_vectors
from .._transforms.memory import affordable_directions, map_in_pieces
from .._util.arrays import Mask, Matrix, Vector, matmul, restrict


class Hessian(eqx.Module):
    """Zero in the rows and columns of unknowns that are not free."""

    problem: Problem
    x: Vector
    free: Mask | None
    exact: bool = eqx.field(static=True)
    multipliers: Rows | None = None  # With constraints, it is the Hessian of the Lagrangian.
    tangent_space: TangentSpace | None = None  # to which `operator` and `matrix` are reduced
    # The exact matrix, to stand in for products. They keep more digits, but each must be compiled.
    formed: Matrix | None = None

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
        product = self._of_lagrangian() if exact else self._gauss_newton()
        return lambda v: self.restrict(product(self.restrict(v)))

    def _of_lagrangian(self) -> Operator:
        if self.formed is not None:
            return functools.partial(matmul, self.formed)
        gradient = functools.partial(self.problem.lagrangian_gradient, multipliers=self.multipliers)
        if self.problem.residual.modes.forward:
            return jax.linearize(gradient, self.x)[1]
        pullback = jax.vjp(gradient, self.x)[1]  # the same, by symmetry
        return lambda v: pullback(v)[0]

    def _gauss_newton(self) -> Operator:
        problem = self.problem
        pieces, push, pull = problem.residual.linearised(self.x)

        def influences(pieces: list) -> list:
            return [influence(r, loss) for r, loss in zip(pieces, problem.losses, strict=True)]

        def product(v: Vector) -> Vector:
            return pull(jax.jvp(influences, (pieces,), (push(v),))[1])

        if self.formed is not None:
            return product
        return problem.with_curvature(product, self.x, self.multipliers)
