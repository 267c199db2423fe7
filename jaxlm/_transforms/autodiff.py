"""Derivatives of functions that may support only one mode of differentiation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._backend import MOST_UNKNOWNS_IN_LANES, in_own_compiler
from .._tracing.refs import needs_sealing
from .._tracing.traced import INNER_SOLVE
from .._tracing.walk import primitives
from .._util.arrays import Matrix, Vector, matmul
from .late_jvp import late_jvp
from .memory import affordable_directions, map_over_basis

# What JAX raises, between its versions, for a derivative that a function does not have.
UNDIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)


class Modes(NamedTuple):
    forward: bool = True
    reverse: bool = True


def find_modes(function: Callable[[Any], Any], x: Any, operations: set[str]) -> Modes:
    """Which modes work, tried only if the function's operations give cause for doubt."""

    def forward(x: Any) -> Any:
        return jax.jvp(function, (x,), (x,))

    def reverse(x: Any) -> Any:
        value, pull = jax.vjp(function, x)
        return pull(value)

    def works(derivative: Callable[[Any], Any], *suspects: str) -> bool:
        if not any(suspect in name for name in operations for suspect in suspects):
            return True
        try:
            # The forward derivative of a custom_vjp traces, and fails only when it is compiled.
            return "custom_lin" not in primitives(jax.make_jaxpr(derivative)(x).jaxpr)
        except UNDIFFERENTIABLE:
            return False

    has_reverse = not needs_sealing(operations) and works(reverse, "while", "callback", "ffi")
    # An inner solve hides what its own residual holds.
    return Modes(works(forward, "custom_vjp", "callback", "ffi", INNER_SOLVE), has_reverse)


def unit_vectors(like: Vector) -> Matrix:
    """The identity matrix, marked so that the lane compiler skips all products with its zeros."""
    return _seed.bind(jnp.eye(like.size, dtype=like.dtype))


_seed = Primitive("seed")
_seed.def_impl(lambda matrix: matrix)
_seed.def_abstract_eval(lambda matrix: matrix)
ad.deflinear2(_seed, lambda cotangent, _: [cotangent])
batching.defvectorized(_seed)
mlir.register_lowering(_seed, lambda _, matrix: [matrix])


def jacobian(function: Callable[[Vector], Any], x: Vector, forward: bool) -> tuple[Any, Any]:
    """The value, and its derivatives stacked along a new first axis."""

    def all_at_once() -> tuple[Any, Any]:
        basis = unit_vectors(x)
        return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(basis)

    def in_pieces() -> tuple[Any, Any]:
        value, push = jax.linearize(function, x)
        return value, map_over_basis(push, x, width)

    if forward:
        if (width := affordable_directions(function, x, x.size)) == x.size:
            return all_at_once()
        is_narrow = x.size <= MOST_UNKNOWNS_IN_LANES
        return in_own_compiler(all_at_once, in_pieces) if is_narrow else in_pieces()
    value, pull = jax.vjp(function, x)
    flat, unravel = ravel_pytree(value)
    width = affordable_directions(function, x, flat.size)
    return value, jax.vmap(unravel)(map_over_basis(lambda u: pull(unravel(u))[0], flat, width).T)


def linearise(function: Callable[[Vector], Any], x: Vector, modes: Modes) -> tuple[Any, Any, Any]:
    """The value, v -> Jv and u -> Jᵀu."""
    if not modes.reverse:
        value, columns = jacobian(function, x, forward=True)

        def push(v: Vector) -> Any:
            return _combined(columns, v)

    elif modes.forward:
        value, push = jax.linearize(function, x)
    else:
        value, pull = jax.vjp(function, x)
        # The pullback is linear, so its own pullback, anywhere, is the missing derivative.
        return value, lambda v: jax.vjp(pull, value)[1]((v,))[0], lambda u: pull(u)[0]
    transposed = jax.linear_transpose(push, x)
    return value, push, lambda u: transposed(u)[0]


def directional_derivative(
    function: Callable[[Vector], Any], x: Vector, v: Vector, modes: Modes
) -> tuple[Any, Any]:
    """The value and Jv."""
    if modes.forward:
        return jax.jvp(function, (x,), (v,))

    def by_transposing(x: Vector, v: Vector) -> tuple[Any, Any]:
        value, push, _ = linearise(function, x, modes)
        return value, push(v)

    try:
        jax.eval_shape(by_transposing, x, v)
    except UNDIFFERENTIABLE:  # The backward pass has no derivative, as in Diffrax's default.
        value, columns = jacobian(function, x, forward=False)
        return value, _combined(columns, v)
    return by_transposing(x, v)


def transposable_jvp(
    function: Callable[[Any], Any], primal: Any, tangent: Any, modes: Modes
) -> Any:
    """A directional derivative that reverse mode can pass through."""
    if modes.reverse:
        return late_jvp(function, primal, tangent)[1]
    flat, unravel = ravel_real(primal)
    return linearise(lambda v: function(unravel(v)), flat, modes)[1](ravel_real(tangent)[0])


def ravel_real(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """`ravel_pytree` with two entries for a complex number, in which nothing need be analytic."""
    leaves, structure = jax.tree.flatten(tree)
    flat, unravel = ravel_pytree([(a.real, a.imag) if jnp.iscomplexobj(a) else a for a in leaves])

    def rebuilt(vector: Array) -> Any:
        parts = [lax.complex(*p) if isinstance(p, tuple) else p for p in unravel(vector)]
        return jax.tree.unflatten(structure, parts)

    return flat, rebuilt


def _combined(columns: Any, v: Vector) -> Any:
    """Jv, from the columns of J along the first axis of each leaf."""
    return jax.tree.map(lambda c: matmul(jnp.moveaxis(c, 0, -1), v), columns)
