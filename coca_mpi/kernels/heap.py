"""Memory that is aligned, reused, or returned to the operating system."""

import ctypes
import math
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

_LINE = 64  # bytes in a line of the cache


def trim_heap() -> None:
    """Release the freed arrays that glibc still holds. Other C libraries are left alone.

    glibc keeps freed arrays of up to 32 MB on its heap, where larger arrays cannot reuse them.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


class Arena:
    """Cuts arrays in turn from idle `memory`, and allocates those for which it has no room.

    The first touch of a fresh page can cost more than all the work that is done in it.
    """

    def __init__(self, memory: np.ndarray | None = None) -> None:
        self._free = np.empty(0, np.uint8) if memory is None else memory.view(np.uint8)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Return an array with arbitrary contents. One from the memory starts a cache line."""
        start = -self._free.ctypes.data % _LINE
        stop = start + math.prod(shape) * np.dtype(dtype).itemsize
        if stop > len(self._free):
            return np.empty(shape, dtype)
        array = self._free[start:stop].view(dtype).reshape(shape)
        self._free = self._free[stop:]
        return array


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return a float32 array that starts a cache line, so that no vector straddles two."""
    return Arena(np.zeros(4 * math.prod(shape) + _LINE, np.uint8)).empty(shape, np.float32)
