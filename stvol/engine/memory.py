"""glibc keeps the pages of freed arrays, so a long run would grow although it holds on to nothing."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def return_freed_memory() -> None:
    if _trim is not None:
        _trim(0)
