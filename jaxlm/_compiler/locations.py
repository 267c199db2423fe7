"""Where in the user's code the cause of a refusal lies, as a phrase to end its message."""

import collections
import linecache

from .._tracing.source import user_frame
from .._tracing.walk import Nesting, entries_made
from .program import LoopJaxprs


def location(nesting: Nesting) -> str:
    """Where the equation comes from."""
    return _remark("", _user_line(nesting))


def largest_array(program: LoopJaxprs) -> str:
    by_size = sorted(program.nestings(), key=lambda n: sum(entries_made(n[-1])), reverse=True)
    return _remark("the largest array is made ", next(filter(None, map(_user_line, by_size)), None))


def most_operations(program: LoopJaxprs) -> str:
    lines = collections.Counter(filter(None, map(_user_line, program.nestings())))
    return _remark("most are made ", max(lines, key=lines.__getitem__, default=None))


def _remark(subject: str, line: str | None) -> str:
    return f" ({subject}{line})" if line else ""


def _user_line(nesting: Nesting) -> str | None:
    """The innermost line that is the user's, with its text if the source can be read."""
    for equation in reversed(nesting):
        if frame := user_frame(equation.source_info.traceback):
            text = linecache.getline(frame.file_name, frame.line_num).strip()
            return f"at {frame.file_name}:{frame.line_num}" + (f", `{text}`" if text else "")
    return None
