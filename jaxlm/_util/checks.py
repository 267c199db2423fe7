"""Checks of options, with messages that name the option."""

from numbers import Integral
from typing import Any

import jax
import numpy as np

from .arrays import is_traced


def check_range(
    name: str,
    value: Any,
    low: float = 0,
    high: float = np.inf,
    *,
    ends: str = "()",
    optional: bool = False,
) -> None:
    """Require a number in an interval. A traced value passes, and None if it is `optional`."""
    if (optional and value is None) or is_traced(value):
        return
    number = np.asarray(value)
    valid = number.dtype.kind in "iuf" and number.ndim == 0
    valid = valid and bool(number >= low if ends[0] == "[" else number > low)
    if not (valid and (number <= high if ends[1] == "]" else number < high)):
        raise ValueError(f"`{name}` must be a number in {ends[0]}{low}, {high}{ends[1]}: {value!r}")


def check_count(name: str, value: Any, low: int = 1, *, optional: bool = False) -> None:
    """Require a Python integer. None passes if it is `optional`."""
    if optional and value is None:
        return
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise ValueError(f"`{name}` must be a Python integer of at least {low}, not {value!r}")


def check_type(name: str, value: Any, kind: Any, examples: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be {examples}, not {value!r}")


def check_key(key: Any, *, optional: bool = False) -> None:
    if not (optional and key is None):
        check_type("key", key, (jax.Array, np.ndarray), "a key such as jax.random.key(0)")
