"""What pickles name, and how those of earlier releases open.

A pickle names each class by its module. So that a private module can change, new pickles name only
`jaxlm.storage.restore` and a key of `_KINDS`, which never changes. Neither does the order of a
stored class's fields, on which checkpoints of its leaves depend. A new field comes last, holds None
unless it is used, and has an entry in `_ADDED_FIELDS`.
"""

import copy
import copyreg
import sys
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._assimilation.ensemble import Ensemble
from ._derivatives.implicit import Implicit
from ._derivatives.unrolled import Unrolled
from ._fitting.marginal import Prior
from ._linear.cauchy import CauchyStep
from ._linear.cg import CG
from ._linear.cholesky import Cholesky
from ._linear.nystrom import Nystrom
from ._linear.qr import QR
from ._methods.damping import Bergou2017, Bergou2020, GivenNielsen, Nielsen, StepReport, ZhaoFan
from ._methods.differences import Differences
from ._methods.lm import LM
from ._methods.singular_scaling import SingularScalingLM
from ._methods.split import SplitLM
from ._methods.variable_projection import VariableProjection
from ._problem.constraints import Constraint
from ._problem.custom_loss import CustomLoss
from ._problem.losses import Arctan, Cauchy, Huber, SoftL1, Tukey
from ._problem.manifold import Manifold
from ._problem.per_example import PerExample
from ._solution import History, Solution, Status
from ._sparse.host_solver import SparseCholesky, SplitPreconditioner
from ._sparse.schur import Schur
from ._sparse.terms import NamedArrays, SparseProblem, Term
from .assimilation import Analysis
from .training import LMState

# The classes by the paths under which releases up to 0.2.0 wrote them.
_RELEASED: dict[str, dict[str, type]] = {
    "_assimilation.ensemble": {"Ensemble": Ensemble},
    "_derivatives.implicit": {"Implicit": Implicit},
    "_derivatives.unrolled": {"Unrolled": Unrolled},
    "_linear.cauchy": {"CauchyStep": CauchyStep},
    "_linear.cg": {"CG": CG},
    "_linear.cholesky": {"Cholesky": Cholesky},
    "_linear.nystrom": {"Nystrom": Nystrom},
    "_linear.qr": {"QR": QR},
    "_methods.damping": {
        "Bergou2017": Bergou2017,
        "Bergou2020": Bergou2020,
        "Nielsen": Nielsen,
        "StepReport": StepReport,
        "ZhaoFan": ZhaoFan,
    },
    "_methods.differences": {"_Differences": Differences},
    "_methods.lm": {"LM": LM},
    "_methods.singular_scaling": {"SingularScalingLM": SingularScalingLM},
    "_methods.split": {"SplitLM": SplitLM},
    "_methods.variable_projection": {"VariableProjection": VariableProjection},
    "_problem.constraints": {"Constraint": Constraint},
    "_problem.custom_loss": {"CustomLoss": CustomLoss},
    "_problem.losses": {
        "Arctan": Arctan,
        "Cauchy": Cauchy,
        "Huber": Huber,
        "SoftL1": SoftL1,
        "Tukey": Tukey,
    },
    "_problem.manifold": {"Manifold": Manifold},
    "_problem.per_example": {"PerExample": PerExample},
    "_solution": {"History": History, "Solution": Solution, "Status": Status},
    "_sparse.direct": {
        "SparseCholesky": SparseCholesky,
        "SplitPreconditioner": SplitPreconditioner,
    },
    "_sparse.schur": {"Schur": Schur},
    "_sparse.terms": {"NamedArrays": NamedArrays, "SparseProblem": SparseProblem, "Term": Term},
}
_KINDS = {name: kind for kinds in _RELEASED.values() for name, kind in kinds.items()}
_KINDS |= {kind.__name__: kind for kind in (Analysis, GivenNielsen, LMState, Prior)}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_RESULTS = Analysis, History, LMState, Solution
_WIDE_DTYPES = "complex128", "float64", "int64", "uint64"

# What an older pickle lacks.
_ADDED_FIELDS: dict[type, dict[str, Any]] = {
    Analysis: {"ensemble": None, "log_evidence": None, "log_evidence_error": None},
    History: {},
    Solution: {"multipliers": None},
    Term: {"loss_on": "entries", "traced_indices": None},
}


def restore(name: str, *values: Any) -> Any:
    """An instance of the named class, for `pickle` to fill unless its values come with it."""
    if name == "Array":
        with jax.enable_x64(True):
            return jnp.asarray(*values)
    return _KINDS[name](*_unwrapped(values)) if values else object.__new__(_KINDS[name])


class _Whole:
    """An array on its way into a pickle. JAX would reopen it in 32 bits wherever x64 is off."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def __reduce__(self) -> Any:
        return restore, ("Array", np.asarray(self.array))

    def __deepcopy__(self, memo: Any) -> jax.Array:
        return copy.deepcopy(self.array, memo)


def _wrapped(leaf: Any) -> Any:
    is_wide = isinstance(leaf, jax.Array) and leaf.dtype.name in _WIDE_DTYPES
    return _Whole(leaf) if is_wide else leaf


def _unwrapped(tree: Any) -> Any:
    """`copy.copy` goes through `_reduce` too, but hands back what it was given."""
    return jax.tree.map(lambda leaf: leaf.array if isinstance(leaf, _Whole) else leaf, tree)


def _reduce(value: Any) -> Any:
    name = _NAMES[type(value)]
    if isinstance(value, Status):
        return restore, (name, int(value))
    contents = tuple(value) if isinstance(value, tuple) else vars(value)
    if isinstance(value, _RESULTS):
        contents = jax.tree.map(_wrapped, contents)
    return (
        (restore, (name, *contents)) if isinstance(value, tuple) else (restore, (name,), contents)
    )


def _set_state(self: Any, state: dict[str, Any]) -> None:
    (added,) = (fields for kind, fields in _ADDED_FIELDS.items() if isinstance(self, kind))
    vars(self).update(added | (_unwrapped(state) if isinstance(self, _RESULTS) else state))


def _module(path: str) -> types.ModuleType:
    """The module or, if it is gone, an empty one that `import` finds in its place."""
    if path not in sys.modules:
        _module(path.rpartition(".")[0])
        sys.modules[path] = types.ModuleType(path)
    return sys.modules[path]


def _register() -> None:
    for kind in _NAMES:
        copyreg.pickle(kind, _reduce)
    for kind in _ADDED_FIELDS:
        kind.__setstate__ = _set_state  # type: ignore[attr-defined]
    for path, kinds in _RELEASED.items():
        vars(_module(f"jaxlm.{path}")).update(kinds)


_register()
