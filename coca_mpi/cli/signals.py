"""Handles Ctrl-C, and the signals that ask a run to stop at a checkpoint.

Ctrl-C gives one line and exit code 130, whatever each rank is doing. Python raises
KeyboardInterrupt only between its own instructions, so never in a rank that waits inside MPI, and
libraries may swallow it or raise something else. A thread therefore watches too.
"""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from coca_mpi.parallel.launcher import launched_first

_EXIT_CODE = 128 + signal.SIGINT
_SECONDS_TO_TIDY = 1.0  # for the main thread to remove half-written files
_announced = threading.Lock()
_stop_requests: list[int] = []


def _note_stop_request(number: int, frame: object) -> None:
    _stop_requests.append(number)


def catch_stop_requests() -> None:
    """Catch SIGUSR1 from the very start, since it would otherwise end a job that is loading."""
    _stop_requests.clear()
    signal.signal(signal.SIGUSR1, _note_stop_request)


def stop_signals(terminate_too: bool) -> list[int]:
    """Return the list to which SIGUSR1, and SIGTERM if `terminate_too`, are added as they come."""
    if terminate_too:
        signal.signal(signal.SIGTERM, _note_stop_request)
    return _stop_requests


def _announce() -> None:
    """Print the line, and silence whatever the unwinding would print after it."""
    if not _announced.acquire(blocking=False):
        return
    if launched_first():
        with suppress(OSError):
            os.write(2, b"interrupted\n")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def _unwind(number: int, frame: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _announce()
    raise KeyboardInterrupt


def _watch(pipe: int) -> None:
    """End the process soon after Ctrl-C. `pipe` brings the number of each signal that comes."""
    while numbers := os.read(pipe, 64):
        if signal.SIGINT in numbers:
            _announce()
            time.sleep(_SECONDS_TO_TIDY)
            os._exit(_EXIT_CODE)
    os.close(pipe)


@contextmanager
def ending_if_interrupted() -> Iterator[None]:
    """After Ctrl-C, go no further than the end of this block: wait there for the watcher."""
    try:
        yield
    finally:
        if _announced.locked():
            time.sleep(2 * _SECONDS_TO_TIDY)
            os._exit(_EXIT_CODE)


@contextmanager
def watching_interrupts() -> Iterator[None]:
    """Take over Ctrl-C, unless the caller handles or ignores it, as a background job does."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    threading.Thread(target=_watch, args=(reading,), daemon=True).start()
    previous = signal.set_wakeup_fd(writing)
    try:
        with ending_if_interrupted():
            signal.signal(signal.SIGINT, _unwind)
            yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(previous)
        os.close(writing)
