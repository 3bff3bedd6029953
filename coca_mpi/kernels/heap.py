"""Return freed memory to the operating system."""

import ctypes
import math
from contextlib import suppress

import numpy as np

_LINE = 64  # bytes in a line of the cache


def trim_heap() -> None:
    """Release the freed arrays that glibc still holds. Other C libraries are left alone.

    glibc keeps freed arrays of up to 32 MB on its heap, where larger arrays cannot reuse them.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return a float32 array that starts a line of the cache, so that no vector straddles two."""
    size = 4 * math.prod(shape)
    memory = np.zeros(size + _LINE, np.uint8)
    start = -memory.ctypes.data % _LINE
    return memory[start : start + size].view(np.float32).reshape(shape)
