"""Settings of the whole process, which a command may make but a library may not."""

import atexit
import ctypes
import gc
import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from coca_mpi.parallel.launcher import usable_cores

_POOLS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_M_TRIM_THRESHOLD = -1  # this and the next are options of glibc's mallopt
_M_MMAP_THRESHOLD = -3
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def limit_thread_pools() -> None:
    """Keep each rank from starting pools as wide as the node. Call it before NumPy loads."""
    for name in _POOLS:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))


def yield_if_oversubscribed() -> None:
    """Make waiting ranks yield if cores are too few. Call it before MPI starts.

    They would otherwise spin, and starve the ranks that have work.
    """
    ranks = os.environ.get("MPI_LOCALNRANKS", "")
    if ranks.isdigit() and int(ranks) > usable_cores():
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")


def keep_freed_memory() -> None:
    """Stop glibc from handing tile-sized buffers back, only to fault them in again."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def collect_seldom() -> None:
    """Collect garbage seldom, which saves a fifth of a small run's time.

    Imports and numba make a million objects that last, which Python would search for cycles again
    and again, and once more at exit.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + record.getMessage()


def start_log() -> None:
    """Send progress to standard output, and warnings to standard error."""
    progress = logging.StreamHandler(sys.stdout)
    warnings = logging.StreamHandler(sys.stderr)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    logger = logging.getLogger("coca_mpi")
    logger.handlers = [progress, warnings]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    for handler in logger.handlers:
        handler.setFormatter(_PlainFormatter())


class _ForgivingStream:
    """A stream that discards its text once its reader has left, as `head` does."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    @contextmanager
    def _unless_closed(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, self._stream.fileno())
            os.close(nowhere)

    def write(self, text: str) -> int:
        with self._unless_closed():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._unless_closed():
            self._stream.flush()


@contextmanager
def forgiving_output() -> Iterator[None]:
    """Let a command go on despite a closed pipe, or a character that the terminal lacks."""
    streams = sys.stdout, sys.stderr
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.stdout, sys.stderr = (_ForgivingStream(stream or io.StringIO()) for stream in streams)
    try:
        yield
    finally:
        sys.stdout.flush()
        sys.stdout, sys.stderr = streams
