"""The line of the user's from which an operation comes, kept when the operation is traced again."""

import contextlib
import sysconfig
from pathlib import Path
from typing import Any

from jax.extend import source_info_util

_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[1]}/",
)


def user_frame(traceback: Any) -> Any:
    """The innermost frame outside all installed libraries, or None."""
    frames = traceback.frames if traceback else ()
    return next((f for f in frames if not f.file_name.startswith(_LIBRARY_FOLDERS)), None)


def at_source(traceback: Any) -> contextlib.AbstractContextManager[Any]:
    """Operations inside get this traceback. One from within a library leaves the caller's."""
    return source_info_util.user_context(traceback if user_frame(traceback) else None)
