"""A traced function with its constants taken out, so that it compares by what it computes."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, Protocol

from jax.extend.core import Primitive

from .source import at_source


class Action(Protocol):
    """What an operation does. Actions that compare equal must compute the same."""

    def __call__(self, operands: list[Any]) -> Sequence[Any]: ...


@dataclasses.dataclass(frozen=True)
class Bind:
    """One of JAX's primitives."""

    primitive: Primitive
    key: Hashable  # stands for the parameters
    context: Any
    params: dict[str, Any] = dataclasses.field(compare=False)

    def __call__(self, operands: list[Any]) -> Sequence[Any]:
        with self.context.manager:
            results = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return results if self.primitive.multiple_results else [results]


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A number that is part of the program, such as an index."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


# Inputs and results are numbered from 0 in the order in which they appear, and constants from −1.
Operand = int | Fixed


@dataclasses.dataclass(frozen=True, slots=True)
class Operation:
    action: Action
    operands: tuple[Operand, ...]
    traceback: Any = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Program:
    operations: tuple[Operation, ...]
    outputs: tuple[Operand, ...]
    constant_count: int

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.operations, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, *inputs: Any) -> list[Any]:
        """The results, given the constants and then the arguments."""
        constants, values = inputs[: self.constant_count], list(inputs[self.constant_count :])

        def read(operand: Operand) -> Any:
            if isinstance(operand, Fixed):
                return operand.value
            return values[operand] if operand >= 0 else constants[-1 - operand]

        for operation in self.operations:
            with at_source(operation.traceback):
                values += operation.action(list(map(read, operation.operands)))
        return [read(output) for output in self.outputs]


def share_out(programs: Sequence[Program], operands: Sequence[Any]) -> tuple[list[list], list]:
    """The constants of each program, which stand first among the operands, and the remainder."""
    remainder, shares = list(operands), []
    for program in programs:
        shares.append(remainder[: program.constant_count])
        remainder = remainder[program.constant_count :]
    return shares, remainder
