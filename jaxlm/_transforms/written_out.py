"""Small functions and loops in scalars, of which an accelerator's compiler makes few kernels."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compiler.scalar_program import ScalarStep, scalar_function, scalar_step
from .._compiler.worker import Program
from .lanes import Loop

# XLA would copy many of a state's scalars at each turn, with a kernel for each. So they are rows of
# a few arrays, of which each has so few that one kernel can take them all.
_ROWS = 48


def function_in_scalars(traced: Any, like: Any, longest_unrolled: int) -> Callable[[Any], Any]:
    """The function of a jaxpr, whose results have these types. Or `Unsupported`."""
    entries = scalar_function(traced, longest_unrolled)
    return jax.jit(lambda inputs: _assembled(like, _apart(entries(*jax.tree.leaves(inputs)))))


class _State(NamedTuple):
    goes_on: Array  # It has one entry, so that a batch can be the last axis of all these arrays.
    words: list[Array]  # the bits of the variables


class LoopInScalars:
    """The same loop with another form of its state. Or `Unsupported`."""

    def __init__(self, loop: Loop, program: Program, inputs: Any, longest_unrolled: int) -> None:
        self._given, self._program, self._longest = loop, program, longest_unrolled
        self._like = jax.eval_shape(loop.start, inputs)
        self._whole = scalar_step(program, longest_unrolled, takes_branches=True)

    @property
    def whole(self) -> Loop:
        """Every problem computes every branch, since a choice would wait for the host."""
        return self._loop(self._whole, self._given.result)

    @property
    def opening(self) -> Loop:
        """A far shorter step, which leaves a problem to `whole` once it needs a branch."""
        step = scalar_step(self._program, self._longest, takes_branches=False)
        return self._loop(step, lambda inputs, state: self._packed(self._whole, inputs, state))

    def _packed(self, step: ScalarStep, inputs: Any, state: Any) -> _State:
        entries = [entry for a in jax.tree.leaves(state) for entry in jnp.unstack(jnp.ravel(a))]
        return _pack(step.variables(entries), self._given.running(inputs, state))

    def _loop(self, step: ScalarStep, result: Callable[[Any, Any], Any]) -> Loop:
        dtypes = step.variables(
            [a.dtype for a in jax.tree.leaves(self._like) for _ in range(a.size)]
        )

        def variables(state: _State) -> list[Array]:
            words = itertools.chain.from_iterable(map(jnp.unstack, state.words))
            return list(map(_from_word, words, dtypes))

        def given_state(state: _State) -> Any:
            return _assembled(self._like, step.entries(variables(state)))

        @jax.jit  # All widths then share one trace.
        def advance(inputs: Any, state: _State) -> _State:
            *following, goes_on = _apart(step.function(*jax.tree.leaves(inputs), *variables(state)))
            return _pack(following, goes_on)

        return Loop(
            start=lambda inputs: self._packed(step, inputs, self._given.start(inputs)),
            step=advance,
            running=lambda _, state: state.goes_on[0],
            result=lambda inputs, state: result(inputs, given_state(state)),
        )


def _apart(entries: list[Array]) -> list[Array]:
    """XLA would otherwise fuse each entry's whole formula into the array that joins them."""
    return lax.optimization_barrier(entries)


def _assembled(like: Any, entries: Sequence[Any]) -> Any:
    source = iter(entries)
    return jax.tree.map(
        lambda a: jnp.array(list(itertools.islice(source, a.size)), a.dtype).reshape(a.shape), like
    )


def _pack(variables: list[Array], goes_on: Array) -> _State:
    word = _unsigned(max((a.dtype for a in variables), key=lambda dtype: dtype.itemsize))
    bits = [a if a.dtype == bool else a.view(_unsigned(a.dtype)) for a in variables]
    parts = [jnp.stack(bits[k : k + _ROWS], dtype=word) for k in range(0, len(bits), _ROWS)]
    return _State(goes_on[None], parts)


def _from_word(word: Array, dtype: np.dtype) -> Array:
    return word != 0 if dtype == np.bool_ else word.astype(_unsigned(dtype)).view(dtype)


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}")
