"""Running a plain function through the lane compiler, with no fallback."""

import jax

from jaxlm._compiler.kernel import run_in_lanes
from jaxlm._transforms.compiled_lanes import traced_loop
from jaxlm._transforms.lanes import Loop
from jaxlm._transforms.written_out import function_in_scalars

COMPILED = "The solve is compiled to SIMD lanes."


def in_lanes(function, batch, *shared, longest_unrolled=6):
    """`vmap` of the function over its first argument. It raises where XLA would take over."""

    @jax.jit
    def run(batch, *shared):
        one, mapped = jax.tree.map(lambda a: a[0], batch), jax.tree.leaves(batch)
        program, like = traced_loop(Loop.once(lambda a: function(*a)), (one, *shared))
        levels, shape = [(True,)] * len(mapped) + [(False,)] * len(shared), mapped[0].shape[:1]
        results = run_in_lanes(program, [*mapped, *shared], levels, shape, longest_unrolled)
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return run(batch, *shared)


def in_scalars(function, inputs, longest_unrolled=6):
    """The function of one argument as an accelerator gets it."""
    return function_in_scalars(
        *jax.make_jaxpr(function, return_shape=True)(inputs), longest_unrolled
    )
