"""The work on the host that comes between the checks of the input and the compiled program."""

import contextlib
import dataclasses
from typing import Any

import jax
from jax.sharding import AxisType, Mesh
from jaxtyping import Array, PyTree

from .._methods.variable_projection import VariableProjection
from .._sparse.terms import SparseProblem
from .linear_unknowns import linear_unknowns
from .manifolds import in_coordinates, with_manifolds
from .options import Options
from .recording import Recorded, array_arguments, record_options, record_residual
from .sparse import Residuals, analyse
from .sparsity import with_sparsity
from .start import Start


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prepared:
    """All that a compiled program needs. Every function of the user's in it is a recording."""

    residual: Recorded
    unknowns: PyTree[Array]
    args: list[Array]
    options: Options

    @property
    def start(self) -> Start:
        return Start(self.unknowns)


def prepare(
    fn: Residuals, start: Start, args: tuple[Any, ...], options: Options, mesh: Mesh | None = None
) -> Prepared:
    """Takes checked input, in which an array may be a `jax.ShapeDtypeStruct`."""
    if reason := getattr(fn, "_why_no_residual", None):
        raise TypeError(reason)
    options = with_manifolds(options, start, isinstance(fn, SparseProblem))
    model, options = analyse(fn, in_coordinates(start, options).unknowns, options)
    with _as_on_one_device(mesh):
        residual = record_residual(model, start, args, options.has_aux)
        options = record_options(options, start, residual, args)
        arrays, dtype = array_arguments(args), residual.precision.dtype
        if options.projection is not None:
            masks = linear_unknowns(residual.model, start.types(dtype), arrays, options)
            options = options._replace(projection=VariableProjection(masks))
        options = with_sparsity(options, residual.model, start, arrays, dtype)
    return Prepared(residual, start.unknowns, arrays, options)


def _as_on_one_device(mesh: Mesh | None) -> contextlib.AbstractContextManager[Any]:
    """The setting in which `shard_map` will run what is recorded."""
    if mesh is None:
        return contextlib.nullcontext()
    manual = dict.fromkeys(mesh.axis_names, AxisType.Manual)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update_axis_types(manual))
