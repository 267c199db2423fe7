"""The log-determinant in a window's evidence.

In the control variables JᵀJ = I + HᵀH, where H is the Jacobian of the whitened misfits. That has
the determinant of I + HHᵀ, so only the shorter side of H needs to be small.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._fitting.evidence import NEEDS_KEY, PROBES
from .._fitting.fit import Linearised
from .._linear.log_determinant import Estimate, estimated_log_determinant
from .._problem.losses import reweigh
from .._problem.matrices import diagonal_of
from .._transforms.autodiff import jacobian, linearise
from .._util.arrays import Vector

# At these limits on H, the exact result takes seconds.
_SHORTEST_SIDE, _MOST_ENTRIES = 1024, 2**24


def log_determinant(fit: Linearised, key: Array | None) -> Estimate:
    problem, x, modes = fit.problem, fit.x, fit.problem.residual.modes
    n, p = x.size, problem.residual.sizes[-1]

    def misfits(x: Vector) -> Vector:
        return problem.residual.pieces(x)[-1].ravel()

    def weights(values: Vector) -> Vector:
        found, _ = reweigh(values, problem.losses[-1], jnp.zeros((), x.dtype))
        return jnp.ones_like(values) if found is None else found

    if min(n, p) <= _SHORTEST_SIDE and n * p <= _MOST_ENTRIES:
        values, columns = jacobian(misfits, x, modes.forward and (n <= p or not modes.reverse))
        tall = weights(values)[None] * columns
        tall = tall if n > p else tall.T
        # Forming HᵀH would lose the identity to rounding beside precise observations.
        upper = jnp.linalg.qr(jnp.concatenate([tall, jnp.eye(min(n, p), dtype=x.dtype)]), "r")
        return Estimate.exact(2 * jnp.sum(jnp.log(jnp.abs(diagonal_of(upper)))))
    if key is None:
        raise ValueError(NEEDS_KEY.format(f"{p:,} observations and {n:,} control variables"))
    values, push, pull = linearise(misfits, x, modes)
    scale = weights(values)
    if n <= p:
        return estimated_log_determinant(lambda v: v + pull(scale**2 * push(v)), x, key, PROBES)
    return estimated_log_determinant(
        lambda u: u + scale * push(pull(scale * u)), values, key, PROBES
    )
