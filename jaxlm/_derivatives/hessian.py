"""The cost's Hessian at a solution."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._problem.losses import influence
from .._problem.problem import Operator, Problem
from .._problem.products import sums_in_lockstep, symmetric
from .._tracing.columns import sparse_columns
from .._transforms.autodiff import linearise
from .._transforms.memory import affordable_directions, map_in_pieces
from .._util.arrays import Mask, Matrix, Vector


class Hessian(eqx.Module):
    """Zero in the rows and columns of unknowns that are not free."""

    problem: Problem
    x: Vector
    free: Mask | None
    exact: bool = eqx.field(static=True)

    def restrict(self, v: Vector) -> Vector:
        return v if self.free is None else jnp.where(self.free, v, 0)

    def apply(self, v: Vector) -> Vector:
        return self.operator(self.exact)(v)

    def matrix(self, by_columns: bool) -> Matrix:
        """With `by_columns`, it skips structural zeros and the lower triangle if it can."""
        n = self.x.size
        if by_columns and self.exact and (found := self._terms()) is not None:
            parts = [symmetric(sums_in_lockstep(terms), n) for terms in found]
            return sum(parts[1:], parts[0])
        return self.map(self.operator(self.exact), jnp.eye(n, dtype=self.x.dtype))

    def map(self, product: Operator, rows: Matrix) -> Matrix:
        """A product with the Hessian for each row, as many at once as memory allows."""
        width = affordable_directions(self.problem.residual.pieces, self.x, len(rows))
        if width == len(rows):
            return jax.vmap(product)(rows)
        return map_in_pieces(lambda numbers: jax.vmap(product)(rows[numbers]), len(rows), width)

    def _terms(self) -> list[list[Array]] | None:
        """For each piece, the arrays whose sums are the upper triangle."""
        problem, n = self.problem, self.x.size

        def gradient_terms(x: Vector) -> list[Array]:
            found = sparse_columns(problem.residual.pieces, x)
            pieces = zip(*found, problem.losses, strict=True) if found else ()
            return [influence(r, loss) * c for r, columns, loss in pieces for c in columns]

        found = sparse_columns(gradient_terms, self.x)
        if not (found and (rows := found[1])):
            return None
        return [[t for i in range(n) for t in rows[k + i][i:]] for k in range(0, len(rows), n)]

    def operator(self, exact: bool) -> Operator:
        """The product with the Hessian, or with its Gauss-Newton part, linearised once."""
        problem, modes = self.problem, self.problem.residual.modes
        if exact and modes.forward:
            product = jax.linearize(problem.gradient, self.x)[1]
        elif exact:
            pullback = jax.vjp(problem.gradient, self.x)[1]  # the same, by symmetry

            def product(v: Vector) -> Vector:
                return pullback(v)[0]

        else:
            pieces, push, pull = linearise(problem.residual.pieces, self.x, modes)

            def influences(pieces: list) -> list:
                return [influence(r, loss) for r, loss in zip(pieces, problem.losses, strict=True)]

            def product(v: Vector) -> Vector:
                return pull(jax.jvp(influences, (pieces,), (push(v),))[1])

        return lambda v: self.restrict(product(self.restrict(v)))
