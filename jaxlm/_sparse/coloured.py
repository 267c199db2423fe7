"""A sparse factorisation for a plain residual, as the preconditioner of CG.

CG then ends in an iteration or two, and makes up for any dense rows that the factor leaves out.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array

from .._linear.preconditioners import Preconditioner
from .._linear.system import LONG_SOLVE, MOST_ITERATIONS, System
from .._problem.problem import Operator, Problem
from .._transforms.lanes import when
from .._util.arrays import Count, Flag, Vector, count, without_gradient
from .colouring import Sparsity
from .fill import is_affordable
from .host_calls import KeptFactors, call_host
from .libraries import Library, value_finder


class _HostNormal(KeptFactors):
    """Solves with JᵀJ + diag(shift), given the compressed J. Its analysis waits for the first."""

    def __init__(self, sparsity: Sparsity, library: Library) -> None:
        super().__init__()
        self._sparsity, self._library = sparsity, library

    @functools.cached_property
    def _graph(self) -> sp.csr_array:
        pattern = self._sparsity.pattern
        return (pattern.T.tocsr() @ pattern + sp.eye_array(pattern.shape[1], dtype=bool)).tocsr()

    @functools.cached_property
    def is_worthwhile(self) -> bool:
        """Whether a factorisation costs less than the longest run of CG."""
        work = self._library.speed * MOST_ITERATIONS * float(self._sparsity.pattern.nnz)
        return is_affordable(self._graph, np.ones(self._graph.shape[0]), work)

    @functools.cached_property
    def _analysis(self) -> tuple[Any, ...]:
        """The factor, and the places of each pair of entries in a row of J and of their product."""
        pattern, upper = self._sparsity.pattern, sp.triu(self._graph, format="csc").sorted_indices()
        entries = np.arange(pattern.nnz)
        partners = np.repeat(pattern.indptr[1:], np.diff(pattern.indptr)) - entries
        left = np.repeat(entries, partners)
        right = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners - entries, partners)
        products = value_finder(upper)(pattern.indices[left], pattern.indices[right])
        places = self._sparsity.places
        return self._library(upper), places[left], places[right], products, upper.indptr[1:] - 1

    def _factorise(self, compressed: np.ndarray, shift: np.ndarray, free: np.ndarray) -> bool:
        factor, left, right, products, diagonal = self._analysis
        entries = compressed.ravel().astype(float)
        values = np.bincount(products, entries[left] * entries[right], diagonal[-1] + 1)
        # The shift rests on estimates of the column norms, which may be too low to be safe.
        least = 8 * np.finfo(float).eps * values[diagonal]
        values[diagonal] += np.where(free, np.maximum(shift, least), 1)
        return factor.factorise(values)

    def _substitute(self, rhs: np.ndarray) -> np.ndarray:
        return self._analysis[0].solve(rhs)


class Coloured(Preconditioner):
    """Its memory is whether to factorise. If that is optional, it starts once CG has been slow."""

    sparsity: Sparsity = eqx.field(static=True)
    host: _HostNormal = eqx.field(static=True)
    colours: Array
    is_optional: bool = eqx.field(static=True)

    def __init__(self, sparsity: Sparsity, library: Library, is_optional: bool) -> None:
        self.sparsity, self.colours = sparsity, sparsity.colours_on_device
        self.is_optional = is_optional
        self.host = sparsity.analysis(_HostNormal, library)

    @property
    def _factorises_if_slow(self) -> bool:
        return self.is_optional

    def _initial_memory(self, problem: Problem) -> Flag:
        return jnp.asarray(not self.is_optional)

    def _refresh(self, system: System, inner_steps: Count) -> tuple[Flag, Count]:
        if not self.is_optional:
            return system.memory, count(0)

        def ask() -> Flag:
            host, no = self.host, jnp.asarray(False)
            return call_host(lambda _: np.array(host.is_worthwhile), [no], lambda no: no, no, no)

        return when(~system.memory & (inner_steps > LONG_SOLVE), ask, system.memory), count(0)

    def _build(self, system: System) -> Operator:
        problem, point, shift = without_gradient((system.problem, system.point, system.shift))
        frozen, factorises = system.replace(problem=problem, point=point), system.memory
        free = jnp.ones(shift.shape, bool) if system.free is None else system.free
        jacobi = problem.lineariser.jacobi(problem, point, shift, system.free)
        blank = jnp.zeros((self.sparsity.colour_count, self.sparsity.pattern.shape[0]), shift.dtype)
        compressed = when(factorises, lambda: self.sparsity.compressed(frozen, self.colours), blank)

        def inverse(v: Vector) -> Vector:
            plain, inputs = jacobi(v), [compressed, shift, free, v]
            return when(
                factorises, lambda: call_host(self.host.solve, inputs, lambda a: a, plain, v), plain
            )

        if not system.reversible:
            return inverse
        # The host's solve has no derivative, so it borrows that of the exact inverse.
        return lambda v: lax.custom_linear_solve(
            system.apply, v, lambda _, rhs: inverse(rhs), symmetric=True
        )
