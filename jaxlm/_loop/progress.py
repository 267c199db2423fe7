"""A progress bar that a compiled loop can drive."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array


class Progress:
    """A bar that opens at the first report and closes at the last, each time the program runs."""

    def __init__(self, unit: str = "step", total: int | None = None) -> None:
        self._unit, self._total = unit, total
        self._bar: Any = None

    def report(self, done: Array, finished: Array, **figures: Array) -> None:
        jax.debug.callback(self.show, done, finished, figures)

    def show(self, done: Any, finished: Any, figures: dict[str, Any]) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # the import warns in a notebook that has no widgets

            self._bar = tqdm(desc="jaxlm", total=self._total, unit=self._unit)
        shown = {name: f"{float(np.asarray(value)):.6g}" for name, value in figures.items()}
        self._bar.set_postfix(shown, refresh=False)
        self._bar.update(max(int(np.asarray(done)) - self._bar.n, 0))
        if np.asarray(finished):
            self._bar.close()
            self._bar = None
