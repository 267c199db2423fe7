"""Where in the user's code the cause of a refusal lies, as a phrase to end its message."""

import collections
import linecache
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .._tracing.source import user_frame

# An equation, after the calls and loops that enclose it.
Nesting: TypeAlias = Sequence[JaxprEqn]


def location(nesting: Nesting) -> str:
    """Where the equation comes from."""
    return _remark("", _user_line(nesting))


def largest_array(programs: Sequence[Any]) -> str:
    def entries(nesting: Nesting) -> int:
        return sum(math.prod(getattr(v.aval, "shape", ())) for v in nesting[-1].outvars)

    by_size = sorted(nestings([p.jaxpr for p in programs]), key=entries, reverse=True)
    return _remark("the largest array is made ", next(filter(None, map(_user_line, by_size)), None))


def most_operations(programs: Sequence[Any]) -> str:
    lines = collections.Counter(
        filter(None, map(_user_line, nestings([p.jaxpr for p in programs])))
    )
    return _remark("most are made ", max(lines, key=lines.__getitem__, default=None))


def nestings(jaxprs: Sequence[Jaxpr], outer: Nesting = ()) -> Iterator[Nesting]:
    """Every equation, at any depth."""
    for equation in (equation for jaxpr in jaxprs for equation in jaxpr.eqns):
        yield (nesting := (*outer, equation))
        yield from nestings(list(jaxprs_in_params(equation.params)), nesting)


def _remark(subject: str, line: str | None) -> str:
    return f" ({subject}{line})" if line else ""


def _user_line(nesting: Nesting) -> str | None:
    """The innermost line that is the user's, with its text if the source can be read."""
    for equation in reversed(nesting):
        if frame := user_frame(equation.source_info.traceback):
            text = linecache.getline(frame.file_name, frame.line_num).strip()
            return f"at {frame.file_name}:{frame.line_num}" + (f", `{text}`" if text else "")
    return None
