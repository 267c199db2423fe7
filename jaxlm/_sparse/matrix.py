"""The matrix of a sparse subproblem, in the form from which every factorisation starts."""

import equinox as eqx
import jax.numpy as jnp

from .._linear.system import System
from .._util.arrays import Vector
from .blocks import BlockJacobian, Squares, squares_times, touched
from .structure import Indices


class NormalMatrix(eqx.Module):
    """A diagonal plus one small square for each observation, on the unknowns that it touches.

    It is the identity on the unknowns that are not free.
    """

    indices: Indices
    squares: list[Squares]
    diagonal: Vector

    @classmethod
    def of(cls, system: System) -> "NormalMatrix":
        jacobian = BlockJacobian.at(system.problem, system.point)
        squares = jacobian.grams() if system.hessian is None else system.hessian.squares
        if system.free is None:
            return cls(jacobian.indices, squares, system.shift)
        masks = touched(jacobian.indices, system.free)
        squares = [
            jnp.where(free[:, :, None] & free[:, None], square, 0)
            for square, free in zip(squares, masks, strict=True)
        ]
        return cls(jacobian.indices, squares, jnp.where(system.free, system.shift, 1))

    def apply(self, v: Vector) -> Vector:
        return squares_times(self.indices, self.squares, v) + self.diagonal * v
