"""The damped subproblem, and what a linear solver must do with it."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._problem.dense import Dense
from .._problem.matrices import diagonal_matrix
from .._problem.problem import Operator, Point, Problem
from .._problem.residual import Coordinates
from .._util.arrays import Count, Flag, Mask, Matrix, Scalar, Vector, count, restrict

MOST_ITERATIONS = 2000  # of CG, in one solve
# A solve that takes more iterations than this would have been quicker with a factorisation.
LONG_SOLVE = 100


class Solved(NamedTuple):
    step: Vector
    inner_steps: Count
    # Only a dense solver can tell these.
    damped_part: Scalar  # a bound on the part of any direction that was held back
    is_ill_conditioned: Flag  # whether the next solve needs more than JᵀJ

    @classmethod
    def of(cls, step: Vector, inner_steps: ArrayLike = 0) -> "Solved":
        return cls(step, count(inner_steps), jnp.ones((), step.dtype), jnp.asarray(False))


class Metric(eqx.Module):
    """The matrix L in the damping term ½γ‖Ls‖²."""

    # Whether L follows the Jacobian's column norms.
    is_scaled: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def squared(self, v: Vector) -> Vector:
        """LᵀLv."""

    @abc.abstractmethod
    def scales(self) -> Vector:
        """The norms of L's columns, or an estimate of them."""

    def diagonal(self) -> Vector:
        return self.scales() ** 2

    @abc.abstractmethod
    def matrix(self) -> Float[Array, "p n"]: ...

    @abc.abstractmethod
    def gram(self, weights: Vector) -> Matrix:
        """LᵀL, once the columns of L have been multiplied by the weights."""

    def unless(self, flag: Flag, scale: Vector) -> "Metric":
        """This metric, or diag(scale) if the flag is set."""
        return _Either(flag, Diagonal(scale), self)


class Diagonal(Metric):
    scale: Vector

    def squared(self, v: Vector) -> Vector:
        return self.scale * (self.scale * v)

    def scales(self) -> Vector:
        return self.scale

    def matrix(self) -> Float[Array, "n n"]:
        return diagonal_matrix(self.scale)

    def gram(self, weights: Vector) -> Matrix:
        return diagonal_matrix((self.scale * weights) ** 2)

    def unless(self, flag: Flag, scale: Vector) -> Metric:
        return Diagonal(jnp.where(flag, scale, self.scale), is_scaled=self.is_scaled)


class _Either(Metric):
    flag: Flag
    first: Diagonal
    second: Metric

    def squared(self, v: Vector) -> Vector:
        return jnp.where(self.flag, self.first.squared(v), self.second.squared(v))

    def scales(self) -> Vector:
        return jnp.where(self.flag, self.first.scales(), self.second.scales())

    def matrix(self) -> Float[Array, "p n"]:
        first, second = self.first.matrix(), self.second.matrix()
        return jnp.vstack([jnp.where(self.flag, first, 0), jnp.where(self.flag, 0, second)])

    def gram(self, weights: Vector) -> Matrix:
        return jnp.where(self.flag, self.first.gram(weights), self.second.gram(weights))


class NewtonMatrix(NamedTuple):
    """A symmetric matrix to take the place of JᵀJ in a sparse problem. It may be indefinite."""

    apply: Operator
    squares: list[Array]  # for each term, each observation's share


@dataclasses.dataclass(frozen=True)
class System:
    """Minimise gᵀs + ½‖Js‖² + ½γ‖Ls‖² over the free unknowns."""

    problem: Problem
    point: Point
    gauss_newton: Operator  # v -> JᵀJv
    damping: Scalar
    metric: Metric
    gradient: Vector
    free: Mask | None
    forcing: Scalar  # the relative residual that an iterative solver should reach
    reversible: bool = False  # whether inner loops must allow reverse-mode derivatives
    # Whether the subproblem is the finisher's, whose step must resolve every direction that it can.
    is_exact: Flag | bool = False
    factor: Array | None = None  # see `LinearSolver._factorise`
    hessian: NewtonMatrix | None = None
    curvature: Operator | None = None  # a symmetric term to add to JᵀJ, for `Cholesky` alone
    memory: PyTree[Array] = None  # what the linear solver keeps between steps
    # If `gradient` is not the point's own, these say how it came about, for a solver that works in
    # the space of the residuals.
    influence: list[Array] | None = None  # g = Jᵀ influence, before any robust weights
    offset: Vector | None = None  # g is the model's gradient after this step

    @classmethod
    def at(
        cls,
        problem: Problem,
        point: Point,
        damping: Scalar,
        metric: Metric,
        forcing: Scalar,
    ) -> Self:
        product = problem.lineariser.gauss_newton(problem, point)
        return cls(problem, point, product, damping, metric, point.gradient, point.free, forcing)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def restrict(self, v: Vector) -> Vector:
        return restrict(v, self.free)

    def free_at(self, x: Vector) -> Mask | None:
        """The free unknowns that a step to x has not brought onto a bound."""
        if self.problem.box is None or self.free is None:
            return self.free
        return self.free & ~self.problem.box.touches(x)

    @property
    def rhs(self) -> Vector:
        return -self.restrict(self.gradient)

    def apply(self, v: Vector) -> Vector:
        """(JᵀJ + γLᵀL)v, on the free unknowns, with `hessian` in place of JᵀJ if there is one."""
        product = (self.gauss_newton if self.hessian is None else self.hessian.apply)(v)
        if self.curvature is not None:
            product += self.curvature(v)
        return self.restrict(product + self.damping * self.metric.squared(v))

    def damped_part(self, inverse: Matrix, weight: Vector | Scalar, rounding: Vector) -> Scalar:
        """How much of a step the damping and the rounding can hold back.

        `inverse` is the inverse triangular factor of [J; L diag(weight); diag(rounding)]. It
        turns those rows into orthonormal columns, and the last two blocks' share of them is
        the part of the step that is held back.
        """
        added = self.restrict(jnp.maximum(weight * self.metric.scales(), rounding))
        held_back = jnp.sum((inverse * jnp.where(self.point.column_norms > 0, added, 0)[None]) ** 2)
        is_known = isinstance(self.metric, Diagonal) or self.is_exact
        return jnp.where(is_known, held_back, 1)

    @property
    def shift(self) -> Vector:
        """What damping and rounding add to the diagonal of JᵀJ."""
        # Any damping below rounding gives the same matrix, whose factors can then serve again.
        return jnp.maximum(self.damping * self.metric.diagonal(), self.safeguard(8))

    def safeguard(self, margin: float) -> Vector:
        """What to add to the diagonal so that rounding cannot leave the matrix indefinite."""
        diagonal = self.point.column_norms**2 + self.damping * self.metric.diagonal()
        return jnp.where(diagonal > 0, margin * self.problem.eps * diagonal, 1)


class Abilities(NamedTuple):
    """What a linear solver needs and can do. The automatic choices ask this, and not its class."""

    dense_form: type[Dense] | None = None  # the dense Jacobian that it needs, if any
    reveals_rank: bool = False  # whether it reports `damped_part`, and so can certify a minimum
    solves_exactly: bool = False  # whether it obeys `System.is_exact`
    factorises_sparse: bool = False  # whether it factorises the whole of a sparse matrix
    factorises_if_slow: bool = False  # whether it does so only after a `LONG_SOLVE`
    takes_hessian: bool = False  # whether it obeys `System.hessian`
    eliminates: str | None = None  # the variable of whose block it takes the Schur complement
    is_dual: bool = False  # whether it works with JJᵀ


class LinearSolver(eqx.Module):
    def _abilities(self) -> Abilities:
        return Abilities()

    def _prepare(self, problem: Problem, coordinates: Coordinates) -> "LinearSolver":
        """A copy in which any function of the user's is traced."""
        return self

    def _initial_memory(self, problem: Problem) -> PyTree[Array]:
        """The memory before the first step."""
        return None

    def _refresh(self, system: System, inner_steps: Count) -> tuple[PyTree[Array], Count]:
        """The memory for this step, given the last step's work, and the products spent on it."""
        return None, count(0)

    def _factorise(self, system: System) -> System:
        """The system, with any work that several solves on its free unknowns can share."""
        return system

    @abc.abstractmethod
    def _solve(self, system: System) -> Solved: ...

    def _approximate_inverse(self, system: System) -> Operator:
        """A fixed positive definite map near the inverse of the system's matrix."""
        return system.problem.lineariser.jacobi(
            system.problem, system.point, system.shift, system.free
        )


class NeedsStructure(eqx.Module):
    """A method, solver or preconditioner that works only on sparse problems."""

    @abc.abstractmethod
    def _bind(self, structure: Any) -> Any:
        """The part to run, which holds its own analysis of the problem's structure."""
