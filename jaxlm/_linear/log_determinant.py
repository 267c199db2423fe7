"""The log-determinant of a positive definite operator, estimated from random probes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._problem.problem import Operator
from .._util.arrays import Scalar, Vector, inner
from .accurate import most_iterations
from .krylov import with_log_quadrature

# A probe has a part of about one along every eigenvector. CG must take all of them down to this.
_RESIDUAL = 0.01
_STANDARD_ERRORS = 3


class Estimate(NamedTuple):
    value: Scalar
    error: Scalar  # The truth is this near to the value about 99 times in 100.

    @classmethod
    def exact(cls, value: Scalar) -> "Estimate":
        return cls(value, jnp.zeros_like(value))


def estimated_log_determinant(apply: Operator, like: Vector, key: Array, probes: int) -> Estimate:
    """Hutchinson's estimate of the trace of log A, by Lanczos quadrature.

    The derivative estimates tr(A⁻¹dA) from the same probes, and the same runs of CG.
    """
    rtol, limit = _RESIDUAL / like.size**0.5, most_iterations(like.size)

    def of_probe(key: Array) -> Scalar:
        probe = jax.random.rademacher(key, like.shape, like.dtype)
        solved, quadrature = lax.custom_linear_solve(
            apply,
            probe,
            lambda apply, rhs: with_log_quadrature(apply, rhs, rtol, limit),
            symmetric=True,
            has_aux=True,
        )
        # Reverse mode would otherwise store the inside of a product for every probe.
        return _with_trace_derivative(like.size * quadrature, solved, jax.checkpoint(apply)(probe))

    values = lax.map(of_probe, jax.random.split(key, probes))
    error = _STANDARD_ERRORS * jnp.std(lax.stop_gradient(values), ddof=1) / probes**0.5
    return Estimate(jnp.mean(values), error)


@jax.custom_jvp
def _with_trace_derivative(value: Scalar, solved: Vector, image: Vector) -> Scalar:
    """The value, with the derivative (A⁻¹z)ᵀd(Az), given A⁻¹z and Az."""
    return value


@_with_trace_derivative.defjvp
def _trace_derivative(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    return _with_trace_derivative(*primals), inner(primals[1], tangents[2])
