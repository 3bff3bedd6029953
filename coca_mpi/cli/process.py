"""Settings of the whole process, which a command may make but a library may not."""

import atexit
import ctypes
import gc
import logging
import os
import signal
import sys
from contextlib import suppress

from coca_mpi.parallel.launcher import usable_cores

_POOLS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_signals: list[int] = []


def _note(number: int, frame: object) -> None:
    _signals.append(number)


def note_signals() -> None:
    """From the very start, since SIGUSR1 would otherwise end a job that is still loading."""
    _signals.clear()
    signal.signal(signal.SIGUSR1, _note)


def stop_signals(terminate_too: bool) -> list[int]:
    """The list to which requests to stop at a checkpoint are added as they arrive."""
    if terminate_too:
        signal.signal(signal.SIGTERM, _note)
    return _signals


def limit_thread_pools() -> None:
    """Before NumPy loads. Otherwise every rank starts pools as wide as the node."""
    for name in _POOLS:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))


def share_crowded_cores() -> None:
    """Before MPI starts. Waiting ranks spin, which starves the others if cores are too few."""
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
    """Imports and numba make a million objects that last, which Python would search for cycles
    again and again, and once more on its way out. That is a fifth of a small run's time."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + record.getMessage()


def start_log() -> None:
    """Progress goes to standard output, and warnings to standard error."""
    progress = logging.StreamHandler(sys.stdout)
    warnings = logging.StreamHandler(sys.stderr)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    logger = logging.getLogger("coca_mpi")
    logger.handlers = [progress, warnings]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    for handler in logger.handlers:
        handler.setFormatter(_Plain())
