"""A quadratic model in place of a residual that has only a first derivative, in reverse mode.

The implicit derivative needs the cost's Hessian JᵀJ + Σ wᵢ∇²rᵢ, where w = ∂cost/∂r. A residual that
calls Diffrax with its default adjoint has no second derivative to give. So it is replaced by

    r(z) + J Δz + (w / ‖w‖²) ½ ΔzᵀCΔz,    with C = Σ wᵢ∇²rᵢ.

Here z holds the unknowns and the inputs. The model has the residual's value and Jacobian. The last
term lies along w, so that it adds exactly C to the Hessian of the cost. C comes from central
differences of exact gradients. Its error is about ε^(2/3) of JᵀJ, and vanishes with the residual.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._problem.losses import influence
from .._problem.problem import Problem
from .._problem.residual import Residual, joined
from .._tracing.custom_rules import refusing_derivatives
from .._transforms.autodiff import Modes, jacobian, ravel_real
from .._util.arrays import Scalar, Vector, divide, inner, matmul, norm, without_gradient

NO_SECOND_DERIVATIVE = (
    "This derivative of a solve needs second derivatives of `fn`, and `fn` has none. If it calls "
    "Diffrax, pass `adjoint=diffrax.ForwardMode()` to `diffeqsolve`. If it uses a custom_vjp, "
    "write the rule in differentiable operations, or as a custom_jvp."
)
# The model's own derivatives are not the residual's, so they must never be taken.
_first_order_only = refusing_derivatives(TypeError, NO_SECOND_DERIVATIVE)
WithInputs = Callable[[list[Any]], Problem]


class QuadraticModel(Residual):
    """A function of z = (x, inputs), near its value `centre` at the solution."""

    original: Residual
    inputs: Array
    centre: Float[Array, " z"]
    values: Any  # the residual and the auxiliary result at the centre
    slopes: Any  # their derivatives in z, along a first axis
    curvature: Float[Array, "n z"]  # the rows of Σ wᵢ∇²rᵢ for the unknowns, with w = ∂cost/∂r
    carriers: list[Array]  # w/‖w‖², shaped like the pieces of the residual

    def _change(self, x: Vector) -> Array:
        # An input may be an infinite bound, or a NaN that the residual masks.
        return jnp.where(
            jnp.isfinite(self.centre), jnp.concatenate([x, self.inputs]) - self.centre, 0
        )

    def outputs(self, x: Vector) -> tuple[Any, Any]:
        change = self._change(x)

        def moved(value: Array, slopes: Array | None) -> Array:
            if slopes is None:
                return value
            return value + matmul(jnp.moveaxis(slopes, 0, -1), change).astype(value.dtype)

        return jax.tree.map(moved, self.values, self.slopes)

    def split(self, residual: Any) -> list[Array]:
        return self.original.split(residual)

    def pieces(self, x: Vector) -> list[Array]:
        change = self._change(x)
        # This is ½ΔzᵀCΔz without the inputs' own block, which no derivative of x needs.
        halved = change.at[: x.size].multiply(0.5)
        bend = inner(change[: x.size], matmul(self.curvature, halved))
        return [r + bend * w for r, w in zip(super().pieces(x), self.carriers, strict=True)]

    @property
    def sizes(self) -> list[int]:
        return self.original.sizes


def with_quadratic_model(with_inputs: WithInputs, inputs: list[Any], x: Vector) -> WithInputs:
    """`with_inputs`, for problems whose residual is the model at the solution `x`."""
    inputs, x = _first_order_only((inputs, x))
    problem = without_gradient(with_inputs(inputs))
    flat, unravel = ravel_real(inputs)
    n, centre = x.size, jnp.concatenate([problem.inside(x), flat.astype(x.dtype)])

    def residual_at(z: Vector) -> Residual:
        return with_inputs(unravel(z[n:].astype(flat.dtype))).residual

    def outputs(z: Vector) -> tuple[list[Array], Any]:
        found = residual_at(z).outputs(z[:n])
        leaves = jax.tree.leaves(eqx.filter(found, eqx.is_inexact_array))
        return [jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a for a in leaves], found

    values = outputs(centre)[1]
    rows = iter(jacobian(lambda z: outputs(z)[0], centre, forward=False)[1])

    def slopes_of(value: Array) -> Array | None:
        if not eqx.is_inexact_array(value):
            return None
        found = next(rows).astype(x.dtype)
        return lax.complex(found[:, 0], found[:, 1]) if jnp.iscomplexobj(value) else found

    pieces = problem.residual.split(values[0])
    weights = [influence(r.astype(x.dtype), f) for r, f in zip(pieces, problem.losses, strict=True)]
    size = norm(joined(weights))
    linear = QuadraticModel(
        modes=Modes(),
        original=problem.residual,
        inputs=centre[n:],
        centre=centre,
        values=values,
        slopes=jax.tree.map(slopes_of, values),
        curvature=jnp.zeros((n, centre.size), x.dtype),
        carriers=[divide(divide(w, size), size) for w in weights],
    )

    def gradient(x: Vector) -> Vector:
        pull = jax.vjp(lambda z: residual_at(z).pieces(z[:n]), centre.at[:n].set(x))[1]
        return pull(weights)[0]

    def difference(k: Array) -> Vector:
        ends = jnp.stack(
            [problem.inside(problem.project(x.at[k].add(s * steps[k]))) for s in (1, -1)]
        )
        ahead, behind = lax.map(gradient, ends)
        return divide(ahead - behind, ends[0, k] - ends[1, k])

    steps = _steps(problem, x, jacobian(linear.pieces, centre[:n], forward=True)[1], size)
    curvature = lax.map(difference, jnp.arange(n))
    model = dataclasses.replace(linear, curvature=curvature)

    def with_model(inputs: list[Any]) -> Problem:
        moved = dataclasses.replace(model, inputs=ravel_real(inputs)[0].astype(x.dtype))
        return dataclasses.replace(with_inputs(inputs), residual=moved)

    return with_model


def _steps(problem: Problem, x: Vector, columns: list[Array], residual_norm: Scalar) -> Vector:
    """Steps that change the residual by ε^(1/3) of itself, which no unit or offset affects."""
    natural = divide(residual_norm, jax.vmap(lambda c: norm(joined(c)))(columns), jnp.inf)
    extent = jnp.maximum(jnp.abs(x), jnp.abs(problem.start))
    is_sized = (problem.start != 0) | ~jnp.isfinite(natural)
    length = jnp.where(is_sized, jnp.minimum(natural, jnp.where(extent > 0, extent, 1)), natural)
    return jnp.maximum(problem.tolerances.difference * length, 4 * problem.eps * jnp.abs(x))
