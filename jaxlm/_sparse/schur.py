"""Elimination of a group of independent variables."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._backend import separate_kernels
from .._linear.cg import Iterative
from .._linear.system import Abilities, NeedsStructure, Solved, System
from .._problem.problem import Operator
from .._util.arrays import Vector
from .._util.barrier import stored_on_cpu
from .blocks import BlockJacobian, Slot, cross, inverse_roots, invert, times, transposed_times
from .residual import Table, tables_of, take, vector_of
from .structure import ProblemGraph


def independent_variables(structure: ProblemGraph) -> list[int]:
    """The variables of which no observation touches two rows, largest first."""
    numbers = [
        number
        for number in range(len(structure.variables))
        if max(slots.count(number) for slots in structure.slots) == 1
    ]
    return sorted(
        numbers, key=lambda k: -structure.variables[k].rows * structure.variables[k].width
    )


class Schur(Iterative, NeedsStructure):
    """Eliminate one variable exactly, such as a bundle adjustment's points, and solve for the rest.

    The reduced matrix is formed and factorised if it has at most 1,500 unknowns, and each
    eliminated row is seen from few others. Otherwise, or if you set `max_steps` or `rtol`, CG
    solves with it, preconditioned by its diagonal blocks.

    Args:
        eliminate: The variable's name. No observation may touch two of its rows. None takes the
            largest such variable.
        max_steps: As for `CG`.
        rtol: As for `CG`.

    Examples:
        >>> import jax.numpy as jnp, jaxlm, numpy as np
        >>> on = [("height", np.arange(2)), ("rate", np.zeros(2, int))]
        >>> t = jnp.linspace(0, 1, 10)
        >>> ys = jnp.outer(jnp.array([1, 2]), jnp.exp(-3 * t))
        >>> curves = jaxlm.Term(lambda height, rate, y: height * jnp.exp(-rate * t) - y, on, (ys,))
        >>> problem = jaxlm.SparseProblem([curves])
        >>> start = {"height": jnp.ones(2), "rate": jnp.ones(1)}
        >>> sol = jaxlm.least_squares(problem, start, linear_solver=jaxlm.Schur("height"))
        >>> [round(value, 3) for value in sol.x["rate"].tolist()]
        [3.0]
    """

    eliminate: str | None = eqx.field(static=True)

    def __init__(
        self, eliminate: str | None = None, max_steps: int | None = None, rtol: float | None = None
    ) -> None:
        self.eliminate, self.max_steps, self.rtol = eliminate, max_steps, rtol

    def _abilities(self) -> Abilities:
        return Abilities(eliminates=self.eliminate)

    def _bind(self, structure: ProblemGraph) -> "Schur":
        choices = [structure.variables[k].name for k in independent_variables(structure)]
        if not choices or self.eliminate not in (None, *choices):
            raise ValueError(
                "`Schur` needs a variable of which no observation touches two rows. It finds "
                f"{choices}, and `eliminate` is {self.eliminate!r}. Otherwise use `CG()`."
            )
        return dataclasses.replace(self, eliminate=self.eliminate or choices[0])

    def _solve(self, system: System) -> Solved:
        reduction = Reduction(system, self.eliminate)
        rhs, complete = reduction.reduce(system.rhs)
        if not rhs.size:
            return Solved.of(complete(rhs))
        # The reduced vector is short, but each product with it passes over the whole Jacobian.
        with separate_kernels():
            step, steps = self._iterate(system, reduction.apply, rhs, reduction.block_jacobi())
        return Solved.of(complete(step), steps)

    def _approximate_inverse(self, system: System) -> Operator:
        reduction = Reduction(system, self.eliminate)
        return reduction.whole_inverse(reduction.block_jacobi())


class Reduction:
    """With J = [C E] and V = EᵀE + damping, the matrix S = Cᵀ(I − EV⁻¹Eᵀ)C + damping."""

    def __init__(self, system: System, name: str | None) -> None:
        self.jacobian = jacobian = BlockJacobian.at(system.problem, system.point)
        variables = jacobian.variables
        self.eliminated = [v.name for v in variables].index(str(name))
        self.kept = [k for k in range(len(variables)) if k != self.eliminated]
        self.shift = tables_of(system.shift, variables)
        self.free: list[Any] = (
            [None] * len(variables) if system.free is None else tables_of(system.free, variables)
        )
        self.unravel = ravel_pytree({k: self.shift[k] for k in self.kept})[1]
        k = self.eliminated
        self.roots = inverse_roots(jacobian.squares(k), self.shift[k], self.free[k])  # of V

    def _diagonal_share(self, term: int, slot: Slot) -> Array:
        share = cross(slot.blocks, slot.blocks)
        for other in self.jacobian.terms[term]:
            if other.variable == self.eliminated:
                half = cross(take(self.roots, other.rows).mT, cross(other.blocks, slot.blocks))
                half = stored_on_cpu(half)
                share -= cross(half, half)
        return share

    def _join(self, tables: dict[int, Table]) -> Vector:
        masked = [
            t if self.free[k] is None else jnp.where(self.free[k], t, 0) for k, t in tables.items()
        ]
        return vector_of(masked) if masked else jnp.zeros(0, self.jacobian.dtype)

    def _solve_eliminated(self, table: Table) -> Table:
        return transposed_times(self.roots, times(self.roots, table))

    def apply(self, v: Vector) -> Vector:
        jacobian, tables = self.jacobian, self.unravel(v)
        images = jacobian.push(tables)
        absorbed = jacobian.push(
            {self.eliminated: self._solve_eliminated(jacobian.pull(images, self.eliminated))}
        )
        left = jax.tree.map(jnp.subtract, images, absorbed)
        return self._join(
            {k: jacobian.pull(left, k) + self.shift[k] * tables[k] for k in self.kept}
        )

    def block_jacobi(self) -> Operator:
        """The inverse of S's diagonal blocks."""
        jacobian, inverses = self.jacobian, {}
        for k in self.kept:
            squares = jacobian.collect(k, (jacobian.variables[k].width,) * 2, self._diagonal_share)
            inverses[k] = invert(squares, self.shift[k], self.free[k])
        return lambda v: self._join({k: times(inverses[k], t) for k, t in self.unravel(v).items()})

    def whole_inverse(self, reduced_inverse: Operator) -> Operator:
        def inverse(v: Vector) -> Vector:
            rhs, complete = self.reduce(v)
            return complete(reduced_inverse(rhs))

        return inverse

    def reduce(self, rhs: Vector) -> tuple[Vector, Operator]:
        """The reduced right-hand side, and the map from a reduced solution to a whole one."""
        jacobian, tables = self.jacobian, tables_of(rhs, self.jacobian.variables)
        images = jacobian.push({self.eliminated: self._solve_eliminated(tables[self.eliminated])})

        def complete(v: Vector) -> Vector:
            parts = self.unravel(v)
            remainder = tables[self.eliminated] - jacobian.pull(
                jacobian.push(parts), self.eliminated
            )
            parts[self.eliminated] = self._solve_eliminated(remainder)
            return vector_of([parts[k] for k in sorted(parts)])

        return self._join({k: tables[k] - jacobian.pull(images, k) for k in self.kept}), complete
