"""Solves and error bars among the user's own meshes and named axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxlm

from ..common import assert_allclose

ROWS = PartitionSpec("rows")
SIGMAS = np.array([1.0, 2, 6])


def variance(sigma):
    return jaxlm.covariance(lambda p: p / sigma, np.ones(2), absolute_sigma=True)[0, 0]


@pytest.mark.parametrize("kind", ["constraint", "shard_map"])
def test_a_residual_may_spread_its_own_work(kind):
    mesh = Mesh(jax.devices(), ("rows",))

    def constrained(mean, y):
        return jax.lax.with_sharding_constraint(mean - y, NamedSharding(mesh, ROWS))

    mapped = jax.shard_map(
        jnp.subtract, mesh=mesh, in_specs=(PartitionSpec(), ROWS), out_specs=ROWS
    )
    residual = mapped if kind == "shard_map" else constrained
    assert_allclose(jaxlm.least_squares(residual, 1.0, (SIGMAS,)).x, 3)


def test_a_covariance_inside_a_shard_map_that_checks_its_types():
    mesh = Mesh(jax.devices(), ("rows",))
    mapped = jax.shard_map(jax.vmap(variance), mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    assert_allclose(jax.jit(mapped)(SIGMAS), SIGMAS**2)


def test_a_covariance_mapped_over_an_explicit_axis():
    sigmas = jax.device_put(SIGMAS, NamedSharding(jax.make_mesh((3,), ("rows",)), ROWS))
    assert_allclose(jax.vmap(variance)(sigmas), SIGMAS**2)


def test_a_covariance_whose_residual_averages_over_the_batch():
    def pooled(sigma):
        return jaxlm.covariance(
            lambda p: p / jax.lax.pmean(sigma, "batch"), 1.0, absolute_sigma=True
        )

    assert_allclose(jax.vmap(pooled, axis_name="batch")(SIGMAS), 9)
