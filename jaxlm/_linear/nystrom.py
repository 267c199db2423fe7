"""The randomised Nyström preconditioner (Frangella, Tropp and Udell)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._problem.problem import Operator, Problem
from .._transforms.lanes import when
from .._util.arrays import Count, Scalar, Vector, count, divide, matmul, random_signs, sqrt
from .._util.checks import check_count
from .preconditioners import Preconditioner
from .system import System


class _Sketch(NamedTuple):
    """D⁻¹JᵀJD⁻¹ ≈ Uᵀ diag(values) U."""

    basis: Float[Array, "rank n"]
    values: Float[Array, " rank"]
    scale: Vector
    cost: Scalar  # when it was made
    used: Count  # CG iterations since then


class Nystrom(Preconditioner):
    """For `CG`: flatten the `rank` largest eigenvalues of JᵀJ, found from random products.

    It pays when the spectrum decays quickly, as in deconvolution and other smoothing problems.
    A sketch takes `rank` products and stores `rank` vectors. It is kept from step to step until
    the fit has moved and CG has spent as much as a new one would cost.

    Args:
        rank: The number of eigenvalues. Set it near the number of directions that the data
            determine.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda x: x**2 - jnp.array([4, 9])
        >>> solver = jaxlm.CG(jaxlm.Nystrom(rank=1))
        >>> sol = jaxlm.least_squares(residual, jnp.ones(2), linear_solver=solver)
        >>> [round(value, 3) for value in sol.x.tolist()]
        [2.0, 3.0]
    """

    rank: int = eqx.field(static=True, default=100)

    def __check_init__(self) -> None:
        check_count("rank", self.rank)

    def _initial_memory(self, problem: Problem) -> _Sketch:
        x, rank = problem.start, min(self.rank, problem.start.size)
        basis = jnp.zeros((rank, x.size), x.dtype)
        return _Sketch(
            basis=basis,
            values=basis[:, 0],
            scale=jnp.ones_like(x),
            cost=jnp.full((), jnp.inf, x.dtype),
            used=count(rank),
        )

    def _refresh(self, system: System, inner_steps: Count) -> tuple[_Sketch, Count]:
        old = system.memory._replace(used=system.memory.used + inner_steps)
        rank = len(old.values)
        stale = (old.used >= rank) & (system.point.cost < 0.5 * old.cost)
        return when(stale, lambda: (_sketch(system, old), count(rank)), (old, count(0)))

    def _build(self, system: System) -> Operator:
        basis, values, scale, _, _ = system.memory
        shift = jnp.mean(system.shift / scale**2)
        change = (jnp.min(values) + shift) / (values + shift) - 1
        return lambda v: (v / scale + matmul(change * matmul(basis, v / scale), basis)) / scale


def _sketch(system: System, like: _Sketch) -> _Sketch:
    scale = system.metric.scales() if system.metric.is_scaled else jnp.ones_like(like.scale)
    probes = jnp.linalg.qr(random_signs(like.basis, 2).T)[0].T

    def apply(v: Vector) -> Vector:
        return system.restrict(system.gauss_newton(system.restrict(v / scale))) / scale

    images = lax.stop_gradient(lax.map(apply, probes))
    values, vectors = jnp.linalg.eigh(matmul(probes, images.T))
    resolved = values > len(values) * system.problem.eps * values[-1]
    weights = divide(1, sqrt(jnp.where(resolved, values, 0)))
    factor = matmul(weights[:, None] * vectors.T, images)
    _, singular, basis = jnp.linalg.svd(factor, full_matrices=False)
    values = jnp.maximum(singular, 10 * system.problem.tolerances.effect * singular[0]) ** 2
    # The loop adds this sketch's own products to `used`, so the count starts that far below zero.
    return _Sketch(
        basis=basis, values=values, scale=scale, cost=system.point.cost, used=count(-len(values))
    )
