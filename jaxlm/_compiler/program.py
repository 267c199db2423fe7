"""What the compiler is given."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from .._tracing.walk import Nesting, nestings


class LoopJaxprs(NamedTuple):
    """Closed jaxprs for one problem. All take its inputs, and all but `start` then its state."""

    start: Any
    step: Any
    running: Any
    result: Any

    def nestings(self) -> Iterator[Nesting]:
        return nestings(*(part.jaxpr for part in self))
