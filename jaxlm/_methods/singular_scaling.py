"""LM with a singular scaling matrix (Filippozzi, Boos, Gonçalves and Bazán, 2024)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, JAXSparse
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._linear.system import LinearSolver, Metric, System
from .._problem.matrices import diagonal_matrix
from .._problem.problem import Point, Problem
from .._problem.residual import Coordinates
from .._tracing.traced import Traced
from .._util.arrays import Matrix, Scalar, Vector, matmul, norm, random_signs
from .._util.checks import check_range
from .differences import first_differences, second_differences
from .line_search import first_trial
from .method import Judgement, Method, Step
from .proposal import Proposal, Purpose, Trial

# The smoothness of the exact step is what regularises the problem. Early CG iterates are not
# smooth, so CG must solve closely.
_FORCING = 1e-5


class _Seminorm(Metric):
    apply: Traced  # v -> Lv
    like: Vector

    def squared(self, v: Vector) -> Vector:
        image, pull = jax.vjp(self.apply, v)
        return pull(image)[0]

    def scales(self) -> Vector:
        image = self.apply(random_signs(self.like, 0))
        return jnp.full_like(self.like, norm(image) / self.like.size**0.5)

    def matrix(self) -> Float[Array, "p n"]:
        return jax.vmap(self.apply, out_axes=1)(jnp.eye(self.like.size, dtype=self.like.dtype))

    def gram(self, weights: Vector) -> Matrix:
        return jax.vmap(self.squared)(diagonal_matrix(weights)) * weights[None]


class SingularScalingLM(Method):
    """Solve (JᵀJ + λLᵀL)d = −g with λ = ‖g‖^r, where L may be singular.

    With a difference operator for L the iterates stay smooth, so stopping early with `stop_when`
    regularises an inverse problem. The whole step is taken if it shrinks ‖g‖ by the factor
    `theta`; otherwise it is shortened by factors of `zeta` until Armijo's condition holds.

    Args:
        L: A matrix or sparse matrix (SciPy's or JAX's) with a column for each unknown, or a
            linear function of a pytree like `x0`, such as `first_differences()`.
        r: The exponent, in (0, 1].
        theta: The paper's ϑ.
        zeta: The paper's ζ.
        nu: The fraction of the linear decrease that Armijo's condition asks for.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> ends = lambda x: x[::4] - jnp.array([0, 4])  # Only the two ends are measured.
        >>> smooth = jaxlm.SingularScalingLM(jaxlm.first_differences())
        >>> close = lambda x, residual: jnp.linalg.norm(residual) < 0.01
        >>> sol = jaxlm.least_squares(ends, jnp.zeros(5), method=smooth, stop_when=close)
        >>> [round(value, 1) for value in sol.x[1:].tolist()]
        [1.0, 2.0, 3.0, 4.0]
    """

    L: Any
    r: float = 1.0
    theta: float = 0.9
    zeta: float = 0.7
    nu: float = 0.01

    def __post_init__(self) -> None:
        check_range("r", self.r, 0, 1, ends="(]")
        for name in ("theta", "zeta", "nu"):
            check_range(name, getattr(self, name), 0, 1)
        if self.L is first_differences or self.L is second_differences:
            raise TypeError(f"`L` needs its parentheses: pass `{self.L.__name__}()`.")
        if scipy.sparse.issparse(self.L):
            self.L = BCOO.from_scipy_sparse(self.L.astype(float))
        elif isinstance(self.L, list | tuple):
            self.L = np.asarray(self.L, float)
        if not (callable(self.L) or eqx.is_array(self.L) or isinstance(self.L, JAXSparse)):
            raise TypeError(f"`L` must be a matrix or a linear function, not {self.L!r}")

    def _traced(self, problem: Problem, coordinates: Coordinates) -> "SingularScalingLM":
        """A copy whose L is a function of the solver's vector."""
        operator, n = self.L, problem.start.size
        if not callable(operator) and (operator.ndim != 2 or operator.shape[1] != n):
            raise ValueError(
                f"`L` has shape {operator.shape}, but needs {n} columns to match `x0`."
            )

        def apply(v: Vector) -> Array:
            tree = coordinates.unravel(v)
            if callable(operator):
                return operator(tree).astype(v.dtype)
            flat = ravel_pytree(tree)[0]
            multiply: Callable = matmul if eqx.is_array(operator) else lambda a, b: a @ b
            return multiply(operator, flat).astype(v.dtype)

        return dataclasses.replace(self, L=Traced(apply, problem.start))

    def _start(self, point: Point, state: Any = None) -> Scalar:
        """A factor on λ that stays one unless a search fails, which the paper's theory excludes."""
        return jnp.ones_like(point.cost)

    def _system(self, problem: Problem, trial: Trial, state: Scalar) -> System:
        point, size = trial.after, trial.after.grad_norm
        damping = jnp.where(size > 0, state * jnp.where(size > 0, size, 1) ** self.r, 0)
        metric = _Seminorm(self.L, point.x)
        return System.at(problem, point, damping, metric, jnp.full_like(size, _FORCING))

    def _propose(self, system: System, solver: LinearSolver, state: Scalar, last: Trial) -> Step:
        step = super()._propose(system, solver, state, last)
        return step.adjusted(system, first_trial(system, step.proposal), state)

    def _judge(
        self, state: Scalar, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        is_whole = proposal.is_for(Purpose.STEP) & (ratio > -jnp.inf)
        has_shrunk = candidate.grad_norm <= self.theta * point.grad_norm
        return Judgement(ratio, (is_whole & has_shrunk) | (ratio >= self.nu), self.zeta)

    def _update(self, state: Scalar, trial: Trial) -> Scalar:
        return jnp.where(trial.accepted, jnp.maximum(state / 2, 1), 10 * state)
