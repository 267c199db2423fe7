"""Places for buffers. Two share their memory if the code never needs both at once."""

import dataclasses
import math
from collections.abc import Iterable, Sequence


@dataclasses.dataclass(eq=False)
class Allocation:
    pointer: str
    size: int  # in bytes
    first: float = math.inf  # line of the code that uses it
    last: float = -math.inf
    is_indexed: bool = False  # by anything but a constant

    def extend(self, first: float, last: float) -> None:
        self.first, self.last = min(self.first, first), max(self.last, last)

    def span_loops(self, loops: Sequence[tuple[int, int]]) -> None:
        """What is used both inside a loop and outside it must last for all the iterations."""
        for first, last in loops:
            if (first <= self.first <= last) != (first <= self.last <= last):
                self.extend(first, last)


def packed(allocations: Iterable[Allocation], alignment: int) -> tuple[dict[Allocation, int], int]:
    """The offset of each, and the bytes that all need. The largest choose first."""
    places: dict[Allocation, range] = {}
    for new in sorted(allocations, key=lambda allocation: -allocation.size):
        size, start = -(-new.size // alignment) * alignment, 0
        taken = [p for old, p in places.items() if old.first <= new.last and new.first <= old.last]
        for place in sorted(taken, key=lambda place: place.start):
            if place.start < start + size:
                start = max(start, place.stop)
        places[new] = range(start, start + size)
    offsets = {allocation: place.start for allocation, place in places.items()}
    return offsets, max((place.stop for place in places.values()), default=0)
