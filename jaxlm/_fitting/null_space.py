"""The directions that a large fit's data leave undetermined, found from random probes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linear.system import System
from .._problem.problem import Operator
from .._util.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    count,
    generic_vector,
    inner,
    matmul,
    sqrt,
)

# One more than the gauge freedom of a bundle adjustment, so that it can be counted exactly.
PROBES = 8
_REFINEMENTS = 4


class NullSpace(NamedTuple):
    """Random vectors that J does not see, in units of its column norms. Zero if there are none."""

    probes: Float[Array, "probes n"]
    scale: Vector
    dimension: Scalar
    floor: Scalar  # the rounding of the probes' entries

    @property
    def moved(self) -> Mask:
        return jnp.any(jnp.abs(self.probes) > self.floor, axis=0)

    def changes(self, gradients: Float[Array, "k n"]) -> Bool[Array, " k"]:
        """Whether each of these linear functions changes along some such direction."""
        scaled = gradients / self.scale[None]
        limit = self.floor * sqrt(jnp.sum(scaled**2, axis=1, keepdims=True))
        return jnp.any(jnp.abs(matmul(scaled, self.probes.T)) > limit, axis=1)


def find_null_space(system: System, inverse: Operator) -> NullSpace:
    """The error of iterative refinement, w − inverse(JᵀJw), keeps only what `inverse` gets wrong.

    That is the null space, and whatever is too ill-conditioned for the normal equations.
    """
    scale, floor = sqrt(system.metric.diagonal()), system.problem.tolerances.refined
    is_seen = system.restrict(system.point.column_norms) > 0
    is_unseen = system.restrict(jnp.ones_like(scale)).astype(bool) & ~is_seen

    def is_left(w: Vector) -> Flag:
        return jnp.any(jnp.abs(w) > floor)

    def refine(state: tuple[Count, Vector]) -> tuple[Count, Vector]:
        image = system.restrict(system.gauss_newton(state[1] / scale))
        return state[0] + 1, state[1] - scale * inverse(image)

    def probe(is_needed: Flag, seed: Count) -> tuple[Flag, Any]:
        start = jnp.where(is_seen & is_needed, generic_vector(scale, seed), 0)
        _, left = lax.while_loop(
            lambda state: (state[0] < _REFINEMENTS) & is_left(state[1]), refine, (count(0), start)
        )
        left = jnp.where(jnp.all(jnp.abs(left) <= floor), 0, left)
        marks = jnp.where(is_unseen, generic_vector(scale, seed), 0)
        # If the first probe vanishes, so would the others.
        return is_left(left), (left + marks, inner(start, left))

    _, (probes, traces) = lax.scan(probe, jnp.asarray(True), jnp.arange(PROBES))
    spanned = jnp.where(is_seen[None], probes, 0)
    sizes = jnp.linalg.eigvalsh(matmul(spanned, spanned.T))
    rank = jnp.sum(sizes > 1e-4, dtype=scale.dtype)
    # Beyond the number of probes, the trace of the projection estimates the dimension.
    dimension = jnp.where(rank < PROBES, rank, jnp.maximum(jnp.round(traces.mean()), PROBES))
    dimension += jnp.sum(is_unseen, dtype=scale.dtype)
    return NullSpace(
        probes=probes, scale=scale, dimension=dimension, floor=jnp.full_like(rank, floor)
    )
