"""Return freed memory to the operating system."""

import ctypes
from contextlib import suppress


def trim_heap() -> None:
    """Release the freed arrays that glibc still holds. Other C libraries are left alone.

    glibc keeps freed arrays of up to 32 MB on its heap, where larger arrays cannot reuse them.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
