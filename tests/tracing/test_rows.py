"""A function of one row through the lane compiler, against `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlm._transforms.rows import map_rows

from ..common import assert_allclose

RNG = np.random.default_rng(0)
SHARED, ROWS, COUNTS = RNG.normal(size=(3, 3)), RNG.normal(size=(7, 3)), np.arange(7) % 3


def plain(shared, x, count):
    turned = jnp.cross(shared @ x, x) / jnp.linalg.norm(x)
    return jnp.append(jnp.where(count > 0, turned[1:], jnp.exp(x[:2])), 2.0)


def indexed(shared, x, count):
    return jnp.arcsin(shared[count] * x + 1j).real


@pytest.mark.parametrize(("fn", "is_compiled"), [(plain, True), (indexed, False)])
def test_values_derivatives_and_batches_are_those_of_vmap(fn, is_compiled, monkeypatch):
    monkeypatch.delenv("JAXLM_COMPILER", raising=False)

    def through(mapper):
        def run(shared):
            def row(x, count):
                return fn(shared, x, count), jax.jacrev(fn, 1)(shared, x, count), x

            return mapper(row)(ROWS, COUNTS)

        return jax.jit(
            lambda s: (run(s), jax.jvp(run, (s,), (s.T,)), jax.vmap(run)(jnp.stack([s, -s])))
        )

    assert ("jaxlm_lanes" in through(map_rows).lower(SHARED).as_text()) == is_compiled
    found, wanted = through(map_rows)(SHARED), through(jax.vmap)(SHARED)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), found, wanted)
