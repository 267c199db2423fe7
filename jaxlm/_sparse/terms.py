"""How users describe a sparse problem."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem.losses import Loss, OnNorm, as_loss
from .._util.arrays import is_traced
from .._util.checks import check_type
from .._util.data import as_data, checked_numbers


class NamedArrays:
    """(name, host array) pairs that compare by content, so that caches can key on them."""

    def __init__(self, pairs: Any, what: str) -> None:
        if is_traced([array for _, array in pairs]):
            raise TypeError(f"{what} must be concrete, not traced: close over NumPy arrays.")
        self.pairs = [(name, np.array(array, order="C")) for name, array in pairs]
        self._key = tuple(
            (name, a.shape, a.dtype.str, hashlib.sha256(a.tobytes()).digest())
            for name, a in self.pairs
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NamedArrays) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return repr([(name, array.shape) for name, array in self.pairs])


class Term(eqx.Module):
    """Many small residuals of one form: `fn(*rows of variables, *rows of data, *args)`.

    Args:
        fn: The residual of one observation.
        on: `(variable name, indices)` for each of the variables that `fn` takes. Observation k
            receives `x[name][indices[k]]`. The indices are integer arrays, which may be traced.
        data: Arrays with a row for each observation. They may be traced and differentiated.
        loss: A robust loss for this term, in place of the solve's.
        loss_on: Whether the loss acts on each of an observation's "entries", as in SciPy, or on
            their "norm", as in Ceres, so that a bad observation is discounted as a whole.

    Examples:
        >>> import jax.numpy as jnp, jaxlm, numpy as np
        >>> on = [("x", np.arange(3)), ("x", np.arange(1, 4))]
        >>> rises = jaxlm.Term(lambda a, b, rise: b - a - rise, on, data=(jnp.ones(3),))
        >>> chain = jaxlm.SparseProblem([rises], fixed={"x": np.arange(4) == 0})
        >>> sol = jaxlm.least_squares(chain, {"x": jnp.zeros(4)})
        >>> [round(value, 2) for value in sol.x["x"].tolist()]
        [0.0, 1.0, 2.0, 3.0]
    """

    fn: Any
    on: NamedArrays = eqx.field(static=True)
    data: tuple[Any, ...]
    loss: Loss | None
    name: str = eqx.field(static=True)
    loss_on: str = eqx.field(static=True)
    traced_indices: list[Array] | None  # If there are any, `on` holds only the names.

    def __init__(
        self,
        fn: Callable[..., Any],
        on: Sequence[tuple[str, Any]],
        data: tuple[Any, ...] = (),
        loss: Loss | str | None = None,
        loss_on: Literal["entries", "norm"] = "entries",
    ) -> None:
        check_type("fn", fn, Callable, "the residual function of one observation")
        self.name = getattr(fn, "__name__", type(fn).__name__)
        pairs = isinstance(on, list | tuple) and len(on) > 0
        if not (pairs and all(isinstance(p, list | tuple) and len(p) == 2 for p in on)):
            raise TypeError(f"In term `{self.name}`, `on` must be a list of (name, indices) pairs.")
        if not isinstance(data, tuple | list):
            raise TypeError(f"In term `{self.name}`, `data` must be a tuple, such as `(values,)`.")
        if loss_on not in ("entries", "norm"):
            raise ValueError(f"`loss_on` must be 'entries' or 'norm', not {loss_on!r}")
        self.fn, self.loss, self.loss_on = fn, as_loss(loss), loss_on
        self.data = checked_numbers(f"The `data` of term `{self.name}`", as_data(tuple(data)))
        self.traced_indices = None
        if is_traced([index for _, index in on]):
            self.traced_indices = [jnp.asarray(index) for _, index in on]
            on = [(name, ()) for name, _ in on]
        self.on = NamedArrays(on, f"The indices of term `{self.name}`")

    @property
    def indices(self) -> list[tuple[str, Any]]:
        """The name and the indices of each variable that the function takes."""
        if self.traced_indices is None:
            return self.on.pairs
        return [(name, a) for (name, _), a in zip(self.on.pairs, self.traced_indices, strict=True)]


def loss_of(term: Term, default: Loss | None) -> Loss | None:
    loss = term.loss or default
    return OnNorm(loss) if loss is not None and term.loss_on == "norm" else loss


def describe(number: int, name: str) -> str:
    return f"term {number} (`{name}`)"


class SparseProblem(eqx.Module):
    """A sum of `Term`s, to pass to `least_squares` with a dict of arrays as `x0`.

    Rows that are `fixed`, or that no term touches, stay where they start.
    `least_squares(fixed=...)` holds further rows, and may be traced. The solve's `loss` applies to
    the terms that have none.

    Concrete indices are analysed on the host, and the solver is fitted to their graph, so a new
    graph compiles again. Traced indices compile once for all graphs of the same shapes.

    Args:
        terms: The terms. `Solution.residual` has an array for each.
        fixed: For some variables, a concrete boolean mask of the rows (or entries) to hold.

    Examples:
        >>> import jax.numpy as jnp, jaxlm, numpy as np
        >>> on = [("x", np.arange(3)), ("x", np.arange(1, 4))]
        >>> rises = jaxlm.Term(lambda a, b, rise: b - a - rise, on, data=(jnp.ones(3),))
        >>> chain = jaxlm.SparseProblem([rises], fixed={"x": np.arange(4) == 0})
        >>> sol = jaxlm.least_squares(chain, {"x": jnp.zeros(4)})
        >>> [round(value, 2) for value in sol.x["x"].tolist()]
        [0.0, 1.0, 2.0, 3.0]

    **The default solver** is the first of these that applies, for n unknowns and a bandwidth b
    after renumbering. A *pose graph* has more than 64 unknowns, no variable for `Schur` to
    eliminate, and mostly rows without a term of their own, such as a prior.

    1. A banded Cholesky factorisation, if nb² ≤ 3e7.
    2. `Schur()`, if half the unknowns are in a variable that no observation touches twice.
    3. `SparseCholesky()`, if the factor fits in 2 GB and costs no more than about 200 iterations
       of CG, or 2,000 for a pose graph. With `stop_when` and over 200,000 unknowns, only a pose
       graph gets it.
    4. For a pose graph, a multifrontal factorisation in JAX if nb² ≥ 4e9, within the same limits.
       Otherwise the banded one, if nb² ≤ 2e10.
    5. `CG()` with block Jacobi.

    **With traced indices**, up to 512 unknowns get a dense Cholesky factorisation, or up to 2,048
    in a pose graph. More get `Schur()` as above, or else `CG()`. An index out of range gives its
    observation a residual of NaN. Error bars and the evidence are as for a plain function.

    **The default method** adapts to a problem of over 64 unknowns.

    - A factorised pose graph starts with Gauss-Newton steps, and follows up to three uphill before
      it falls back on damping. The result is still the best point seen.
    - A bundle adjustment starts at a damping of 1e-4, scaled by the current column norms, so that
      distant points can recede. The step that tests a minimum keeps a damping of √ε.
    - Without `Schur`, exact Hessians replace JᵀJ after a step that changed the cost by under 20%
      and missed its prediction by over 10%. They stay for as long as they predict better. While the
      matrix is indefinite, γ is multiplied by 4. Observations may touch up to 24 unknowns, or 9 in
      a pose graph with no loss. `Unrolled()` keeps to JᵀJ.
    """

    terms: list[Term]
    fixed: NamedArrays = eqx.field(static=True)

    def __init__(self, terms: Sequence[Term], fixed: Mapping[str, Any] | None = None) -> None:
        if not (
            isinstance(terms, list | tuple) and terms and all(isinstance(t, Term) for t in terms)
        ):
            raise TypeError("`terms` must be a list of one or more jaxlm.Term.")
        check_type("fixed", fixed, (Mapping, type(None)), "a dict of boolean masks")
        for number, term in enumerate(terms):
            _check_lengths(term, describe(number, term.name))
        self.terms = list(terms)
        self.fixed = NamedArrays(
            list((fixed or {}).items()),
            "Unlike those of `least_squares`, the masks in a SparseProblem's `fixed`",
        )


def _check_lengths(term: Term, where: str) -> None:
    for name, index in term.indices:
        if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
            raise TypeError(
                f"In {where}, the indices of {name!r} must be a vector of integers, "
                f"not {index.dtype}{list(index.shape)}."
            )
    lengths = [len(index) for _, index in term.indices]
    rows = [np.shape(leaf)[:1] for leaf in jax.tree.leaves(term.data)]
    if len(set(lengths)) > 1 or any(row != (lengths[0],) for row in rows):
        raise ValueError(
            f"In {where}, the indices and `data` must all have one row for each observation, but "
            f"their lengths are {lengths} and {[row[0] if row else None for row in rows]}. "
            "Pass what the observations share in `args`."
        )
