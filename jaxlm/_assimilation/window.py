"""One window as a least-squares problem in its control variables."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._tracing.cache import compiled
from .._tracing.record import record
from .._util.arrays import is_traced
from .._util.checks import check_count
from .layout import Layout, shapes
from .observations import Observations
from .roots import Root

Control = dict[str, Array]
Steps = int | tuple[int, ...]


def checked_steps(steps_between: Any) -> Steps:
    if is_traced(steps_between):
        raise TypeError("`steps_between` must be concrete, since it sets the window's length.")
    if not np.ndim(steps_between):
        check_count("steps_between", steps_between)
        return int(steps_between)
    steps = tuple(np.asarray(steps_between).tolist())
    if not all(type(s) is int and s >= min(k, 1) for k, s in enumerate(steps)):
        raise ValueError(
            f"`steps_between` must hold positive integers, of which the first may be 0: {steps}"
        )
    return steps


def observed_steps(steps_between: Steps, times: int) -> np.ndarray:
    """The number of model steps before each observation time."""
    if isinstance(steps_between, tuple) and len(steps_between) != times:
        raise ValueError(
            f"`steps_between` has {len(steps_between)} entries, but there are {times} times."
        )
    return np.cumsum(np.broadcast_to(steps_between, times))


def with_row(function: Callable[..., Any], x: PyTree, row: PyTree | None) -> Any:
    return function(x) if row is None else function(x, row)


def added(x: PyTree[Array], change: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(lambda a, b: (a + b).astype(a.dtype), x, change)


@dataclasses.dataclass(frozen=True)
class Window:
    model: Callable[..., Any]
    observe: Callable[..., Any]
    background: PyTree[Array]
    background_root: Root
    model_root: Root | None
    forcing: PyTree[Array] | None
    context: PyTree[Array] | None
    observations: Observations
    observation_layout: Layout
    steps_between: Steps
    checkpoint: bool

    @property
    def _observed(self) -> np.ndarray:
        return observed_steps(self.steps_between, len(self.observations.values))

    @property
    def length(self) -> int:
        """The number of model steps."""
        return int(self._observed[-1])

    def start(self, guess: Control | None) -> Control:
        """Zeros, or as much of an earlier window's control variables as this one has."""
        layout, observed = Layout(self.background), self._observed

        def zeros(root: Root, *leading: int) -> Array:
            shape = layout.shape if root.size == layout.size else (root.size,)
            return jnp.zeros((*leading, *shape), layout.dtype)

        control = {"initial": zeros(self.background_root)}
        if self.model_root is not None:
            steps = self.steps_between
            leading = (len(observed), steps) if isinstance(steps, int) else (int(observed[-1]),)
            control["model_error"] = zeros(self.model_root, *leading)
        if guess is None:
            return control
        if guess["initial"].shape != control["initial"].shape:
            raise ValueError(
                f"`first_guess` has control variables of shape {shapes(guess)}, but this window "
                f"has {shapes(control)}. It must come from the same kind of `background_cov`."
            )
        for name in control.keys() & guess.keys():
            blank, kept = control[name], guess[name].ravel()[: control[name].size]
            padded = jnp.pad(kept.astype(blank.dtype), (0, blank.size - kept.size))
            control[name] = padded.reshape(blank.shape)
        return control

    def initial_state(self, control: Array) -> PyTree[Array]:
        return added(self.background, self.background_root.apply(control.ravel()))

    def of_initial_state(self, function: Callable[[PyTree], Any]) -> Callable[[Control], Any]:
        return lambda control: function(self.initial_state(control["initial"]))

    def _run(self, control: Control, steps: int) -> tuple[PyTree, PyTree, PyTree]:
        """The initial state, the state after so many steps, and the state after each of them."""
        errors = None
        if self.model_root is not None:
            errors = control["model_error"].reshape(self.length, self.model_root.size)

        def step(x: PyTree, rows: tuple[Any, Array | None]) -> tuple[PyTree, PyTree]:
            after = with_row(self.model, x, rows[0])
            after = jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), after, x)
            if self.model_root is not None and rows[1] is not None:
                after = added(after, self.model_root.apply(rows[1]))
            return after, after

        initial = self.initial_state(control["initial"])
        advance = jax.checkpoint(step) if self.checkpoint else step
        rows = jax.tree.map(lambda a: a[:steps], (self.forcing, errors))
        return initial, *lax.scan(advance, initial, rows, length=steps)

    def states_at(self, controls: Control, index: int) -> PyTree[Array]:
        """For each of a stack of controls, the entry of its trajectory at this index."""
        if index == 0:
            return jax.vmap(self.initial_state)(controls["initial"])
        # Only a compiled program drops the states on the way.
        run = record(jax.vmap(lambda control: self._run(control, index)[1]), controls)
        return compiled(operator.call, run, controls)

    def residual(self, control: Control) -> tuple[dict[str, Array], PyTree[Array]]:
        """The residual, whose last leaf holds the misfits, and the trajectory."""

        def misfit(rows: tuple[PyTree, Any, Observations]) -> Array:
            predicted = self.observation_layout.flatten(with_row(self.observe, *rows[:2]))
            return rows[2].misfit(predicted).reshape(self.observation_layout.shape)

        observed, (initial, _, states) = self._observed, self._run(control, self.length)
        trajectory = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), initial, states)
        # A strided slice has a cheaper derivative than a gather.
        steps = self.steps_between
        seen = jax.tree.map(
            (lambda a: a[steps - 1 :: steps])
            if isinstance(steps, int)
            else (lambda a: a[observed]),
            states if isinstance(steps, int) else trajectory,
        )
        misfits = lax.map(misfit, (seen, self.context, self.observations))
        return control | {"observations": misfits}, trajectory
