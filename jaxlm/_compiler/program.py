"""What the compiler is given."""

from typing import Any, NamedTuple


class LoopJaxprs(NamedTuple):
    """Closed jaxprs for one problem. All take its inputs, and all but `start` then its state."""

    start: Any
    step: Any
    running: Any
    result: Any
