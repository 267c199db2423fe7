"""One of two processes that solve a sharded batch and a sharded problem together."""

import functools
import os
import sys

import jax
import jaxlib._jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def join(port, rank):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    # Gloo would listen wherever the host name resolves, and JAX has no setting for that.
    jaxlib._jax.make_gloo_tcp_collectives = functools.partial(
        jaxlib._jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=2,
        process_id=rank,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


def compare():
    import jaxlm

    from ..common import START, T, Y, decay, noisy
    from .test_batch import mesh_loss

    mesh = Mesh(jax.devices(), ("d",))
    assert mesh.size == 2

    def sharded(data):
        sharding = NamedSharding(mesh, PartitionSpec("d"))
        return jax.make_array_from_callback(data.shape, sharding, lambda index: data[index])

    batch = jax.jit(jax.value_and_grad(mesh_loss), static_argnums=2)
    np.testing.assert_allclose(
        batch(1.1, sharded(noisy(6)), mesh), batch(1.1, noisy(6), None), rtol=1e-7
    )

    @jax.jit
    @jax.value_and_grad
    def one(scale, y, t):
        return jaxlm.least_squares(decay, START, (scale * y, t)).x[0]

    np.testing.assert_allclose(one(1.1, sharded(Y), sharded(T)), one(1.1, Y, T), rtol=1e-7)


if __name__ == "__main__":
    join(sys.argv[1], int(sys.argv[2]))
    compare()
    jax.distributed.shutdown()
