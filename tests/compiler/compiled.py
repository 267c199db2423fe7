"""Running a plain function through the compiler, with no fallback."""

import jax

from jaxlm._compiler.cpu.kernel import run_in_lanes
from jaxlm._compiler.gpu.kernel import run_in_teams
from jaxlm._transforms.compiled_lanes import traced_loop
from jaxlm._transforms.lanes import Loop

from ..accelerator.emulator import by_team, emulated

COMPILED = "The solve is compiled to SIMD lanes."
TARGETS = "lanes", "thread", "warp"


def in_lanes(function, batch, *shared, longest_unrolled=6, target="lanes"):
    """`vmap` of the function over its first argument. It raises where XLA would take over."""

    @jax.jit
    def run(batch, *shared):
        one, mapped = jax.tree.map(lambda a: a[0], batch), jax.tree.leaves(batch)
        program, like = traced_loop(Loop.once(lambda a: function(*a)), (one, *shared))
        levels, shape = [(True,)] * len(mapped) + [(False,)] * len(shared), mapped[0].shape[:1]
        arguments = program, [*mapped, *shared], levels, shape, longest_unrolled
        if target == "lanes":
            results = run_in_lanes(*arguments)
        else:
            with (emulated if jax.default_backend() == "cpu" else by_team)(target):
                results, _ = run_in_teams(*arguments)
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return run(batch, *shared)
