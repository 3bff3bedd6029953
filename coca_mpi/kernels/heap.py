"""The C library keeps freed arrays of up to 32 MB for itself, where larger ones cannot use them."""

import ctypes
from contextlib import suppress


def trim_heap() -> None:
    """Give them back to the system, if the library is glibc."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
