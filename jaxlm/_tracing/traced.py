"""A user's function as a pytree, with everything that it closes over among the leaves."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array

from .phases import ARBITRARY_PHASES, phase_dependence
from .pieces import is_piecewise
from .refs import needs_sealing, sealed
from .singularities import guarded
from .source import at_source
from .walk import equations, primitives

# The operation as which one of jaxlm's own loops shows in a program, until that is lowered.
INNER_SOLVE = "for_target"


class Traced(eqx.Module):
    """A function traced once. Batching and derivative rules see its captured values.

    With `guard`, it is a residual whose first argument holds the unknowns.
    """

    captured: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    guarded: Jaxpr = eqx.field(static=True)  # see `singularities`
    has_singularities: bool = eqx.field(static=True)
    is_piecewise: bool = eqx.field(static=True)
    _unknowns: int | None = eqx.field(static=True)  # how many arrays hold them, with `guard`
    _phase_dependence: Any = eqx.field(static=True)  # the traceback of its cause, in a tuple
    _outputs: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any, guard: bool = False) -> None:
        # A fresh wrapper, since JAX would reuse an earlier trace of the same function object.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        self.captured = [jnp.asarray(value) for value in closed.consts]
        # The constants become arguments, since a jaxpr that held on to them would leak tracers.
        inner = closed.jaxpr
        inputs, names = [*inner.constvars, *inner.invars], inner.debug_info._replace(arg_names=None)
        self.jaxpr = Jaxpr([], inputs, inner.outvars, inner.eqns, inner.effects, names)
        self._unknowns = len(jax.tree.leaves(examples[:1])) if guard else None
        arguments = inner.invars[len(inner.invars) - len(jax.tree.leaves(examples)) :]
        unknowns = arguments[: self._unknowns]
        found = guarded(self.jaxpr, unknowns) if guard else (self.jaxpr, False)
        self.guarded, self.has_singularities = found
        self.is_piecewise = guard and is_piecewise(self.jaxpr, unknowns)
        cause = phase_dependence(self.jaxpr)
        self._phase_dependence = cause and (cause.source_info.traceback,)
        leaves, structure = jax.tree.flatten(shapes)
        self._outputs = structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)

    @property
    def shapes(self) -> Any:
        return jax.tree.unflatten(*self._outputs)

    def with_jaxpr(self, jaxpr: Jaxpr, captured: list[Array]) -> "Traced":
        """The same function, from a jaxpr that takes these values and then the same arguments."""

        def function(*groups: list[Array]) -> Any:
            outputs = jax.core.eval_jaxpr(jaxpr, [], *captured, *jax.tree.leaves(groups))
            return jax.tree.unflatten(self._outputs[0], outputs)

        likes: list[Any] = [v.aval for v in jaxpr.invars[len(captured) :]]
        types = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in likes]
        count = self._unknowns or 0
        return Traced(function, types[:count], types[count:], guard=self._unknowns is not None)

    def without_guards(self, *args: Any) -> Any:
        return self._run(self.jaxpr, args)

    def __call__(self, *args: Any) -> Any:
        return self._run(self.guarded, args)

    def _run(self, jaxpr: Jaxpr, args: Any) -> Any:
        run = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
        # Sealing would hide any other effect too.
        if len(jaxpr.effects) == 1 and needs_sealing(primitives(jaxpr)):
            run = functools.partial(sealed, run)
        outputs = run(*self.captured, *jax.tree.leaves(args))
        if self._phase_dependence:
            with at_source(*self._phase_dependence):
                outputs = checkpoint_name(outputs, ARBITRARY_PHASES)
        return jax.tree.unflatten(self._outputs[0], [jnp.asarray(leaf) for leaf in outputs])


def names_devices(jaxpr: Jaxpr) -> bool:
    """Whether an operation such as `shard_map` says on which mesh of devices it runs."""

    def is_on_mesh(value: Any) -> bool:
        if isinstance(value, tuple):
            return any(map(is_on_mesh, value))
        mesh = value.mesh if isinstance(value, NamedSharding) else value
        return isinstance(mesh, Mesh) and not mesh.empty  # Every `jit` holds an empty one.

    return any(is_on_mesh(tuple(equation.params.values())) for equation in equations(jaxpr))
