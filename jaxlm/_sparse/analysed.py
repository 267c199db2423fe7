"""The work on the host that all solves with one pattern of sparsity share."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Analysis = TypeVar("Analysis")


class Analysed:
    """A pattern that keeps what solvers derive from it, for as long as it lives itself."""

    def __init__(self) -> None:
        self._analyses: dict[Hashable, Any] = {}

    def analysis(self, kind: Callable[..., Analysis], *settings: Any) -> Analysis:
        """`kind(self, *settings)`, which is computed only the first time."""
        if (key := (kind, *settings)) not in self._analyses:
            self._analyses[key] = kind(self, *settings)
        return self._analyses[key]
