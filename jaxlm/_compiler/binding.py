"""LLVM, by way of llvmlite."""

import functools
from typing import Any

from .graph import Unsupported


@functools.cache
def llvm() -> Any:
    """The import takes a while, and a solve that goes to XLA anyway should not wait for it."""
    try:
        import llvmlite.binding as binding
    except (ImportError, OSError) as error:
        raise Unsupported(f"llvmlite does not work here ({error})") from error
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding
