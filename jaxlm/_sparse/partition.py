"""Partitions of the variables into blocks."""

import importlib
from collections.abc import Mapping
from numbers import Integral
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from .._util.checks import check_count
from .structure import Structure
from .terms import NamedArrays

BlockChoice: TypeAlias = int | NamedArrays | None
# The split-LM paper found its best K at about this many unknowns a block.
_UNKNOWNS_PER_BLOCK = 7000


def optional(module: str, user: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs `{module}`, which is in the extra jaxlm[sparse]. Install it with "
            "`pip install '.[sparse]'` in the jaxlm checkout, or `pip install qdldl pymetis`."
        ) from error


def block_choice(blocks: Any) -> BlockChoice:
    """The `blocks` option in a form that can be hashed."""
    if isinstance(blocks, Mapping):
        return NamedArrays(list(blocks.items()), "The labels in `blocks`")
    if np.ndim(blocks) == 1:
        return NamedArrays([(None, blocks)], "The labels in `blocks`")
    check_count("blocks", blocks, optional=True)
    return int(blocks) if isinstance(blocks, Integral) else None


def label_nodes(structure: Structure, blocks: BlockChoice) -> np.ndarray:
    """The block of each node, numbered from zero."""
    if isinstance(blocks, NamedArrays):
        return np.unique(_given_labels(structure, blocks), return_inverse=True)[1]
    parts = min(blocks or max(round(structure.size / _UNKNOWNS_PER_BLOCK), 1), structure.node_count)
    if parts == 1:
        return np.zeros(structure.node_count, int)
    pymetis = optional("pymetis", "Partitioning into `blocks`")
    adjacency = pymetis.CSRAdjacency(structure.graph.indptr, structure.graph.indices)
    return np.asarray(pymetis.part_graph(parts, adjacency)[1])


def _given_labels(structure: Structure, blocks: NamedArrays) -> np.ndarray:
    given, labels = dict(blocks.pairs), []
    if None in given and len(structure.variables) == 1:
        given = {structure.variables[0].name: given[None]}
    for variable, order in zip(structure.variables, structure.row_order, strict=True):
        mine = given.get(variable.name)
        if mine is None or mine.shape != (variable.rows,) or mine.dtype.kind not in "iu":
            raise ValueError(
                f"`blocks` must map {variable.name!r} to {variable.rows} integer labels, one a row."
            )
        labels.append(mine[order])
    return np.concatenate(labels)
