"""A batch that lies on a mesh of devices, each of which runs a function on its own share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import AbstractMesh, PartitionSpec

from .._compiler.graph import Unsupported
from .lanes import Batch


def _mesh_of(inputs: Any) -> AbstractMesh:
    """The mesh that is set, or else the one on which the inputs lie. It may be empty."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    current = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (current, *meshes) if not mesh.empty), current)


def on_each_device(
    function: Callable[[Sequence[Any], Sequence[int]], list[Any]], batch: Batch
) -> list[Any]:
    """`function(leaves, shape)` for each device's share of the batch's first axis."""
    mesh, leaves = _mesh_of(batch.inputs), jax.tree.leaves(batch.inputs)
    if mesh.are_all_axes_manual:  # The user's own `shard_map` has shared the batch out.
        return function(leaves, batch.shape)
    if mesh.explicit_axes:
        raise Unsupported("its arrays belong to a mesh with explicit axes")
    names = [name for name in mesh.axis_names if name not in mesh.manual_axes]
    devices = math.prod(mesh.shape[name] for name in names)
    if batch.shape[0] % devices:
        raise Unsupported(f"its problems cannot be shared equally among {devices} devices")
    shape, spec = (batch.shape[0] // devices, *batch.shape[1:]), PartitionSpec(tuple(names))
    specs = [spec if axes[0] else PartitionSpec() for axes in batch.axes]
    spread = jax.shard_map(
        lambda leaves: function(leaves, shape),
        in_specs=(specs,),
        out_specs=spec,
        axis_names=set(names),
        check_vma=False,
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return spread(leaves)
