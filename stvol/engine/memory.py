"""Refuses a job that cannot fit in memory, and keeps the memory of a long run from growing."""

import ctypes
import math
import sys
from collections.abc import Mapping
from functools import cache

import numpy as np

from stvol.errors import StvolError
from stvol.io.schema import Shapes

_ALWAYS_FITS = 1 << 28  # bytes; below this the limit is not looked up
_REUSED = 48 << 20  # bytes
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


@cache
def reuse_freed_memory() -> None:
    """Let the temporary arrays of one batch take the pages of the last, instead of asking the system again.

    glibc keeps up to twice the largest array that has been freed; see M_MMAP_THRESHOLD in mallopt(3).
    """
    np.empty(_REUSED // 2, np.uint8)


def return_freed_memory() -> None:
    """Give the pages of freed arrays back to the system. glibc would otherwise keep them."""
    if _trim is not None:
        _trim(0)


class TooLargeError(StvolError, MemoryError):
    """A job needs more memory than this machine has."""


def check_memory(shapes: Shapes, chunks: Mapping[str, int], stored: bool, local: bool) -> None:
    """Raise if this machine cannot hold one block while it is computed, or the whole result if it is not stored."""
    if local:
        check_block_memory(2 * _size(shapes, chunks))  # it is computed first, and then copied
    if not stored:
        _check("The result", _size(shapes, {}), "Give store= (--out), so that it is written to disk block by block.")


def check_block_memory(size: int) -> None:
    """Raise if this machine cannot give one block `size` bytes."""
    _check("One block of this job", size, "Use fewer days, or a smaller block_size if a block holds several series.")


def _check(what: str, size: int, advice: str) -> None:
    if size < _ALWAYS_FITS:
        return
    from distributed.system import memory_limit

    if size > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} needs at least {size / 1e9:,.1f} GB of memory, and this machine has {limit / 1e9:,.1f} GB. "
            + advice
        )


def _size(shapes: Shapes, chunks: Mapping[str, int]) -> int:
    sizes = {dim: min(size, chunks.get(dim, size)) for dim, size in shapes.sizes.items()}
    return sum(
        math.prod(sizes[dim] for dim in dims) * np.dtype(shapes.registry[name].dtype).itemsize
        for name, dims in shapes.variables.items()
    )
