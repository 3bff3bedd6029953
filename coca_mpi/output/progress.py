"""Shows progress as a bar in a terminal, and as plain lines in a batch log."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psutil

log = logging.getLogger(__name__)
_MOST_LINES = 25


@contextmanager
def progress(total: int, unit: str, enabled: bool) -> Iterator[Callable[[int, str], None]]:
    """Yield report(done, note), which is silent unless it is `enabled` and the log is on."""
    if not (enabled and total and log.isEnabledFor(logging.INFO)):
        yield lambda done, note: None
    elif in_terminal():
        from tqdm import tqdm
        from tqdm.contrib.logging import logging_redirect_tqdm

        loggers = [logging.getLogger("coca_mpi")]
        with (
            tqdm(total=total, unit=unit, file=sys.stdout, ncols=80) as bar,
            logging_redirect_tqdm(loggers),
        ):

            def draw(done: int, note: str) -> None:
                bar.set_postfix_str(note, refresh=False)
                bar.update(done - bar.n)

            yield draw
    else:
        started = time.monotonic()
        every = -(-total // _MOST_LINES)

        def line(done: int, note: str) -> None:
            if done and (done % every == 0 or done == total):
                log.info(
                    "%s %d/%d  %s  %.1f s", unit, done, total, note, time.monotonic() - started
                )

        yield line


def in_terminal() -> bool:
    """Tell whether the output goes to a terminal.

    Under mpirun this rank's output is a pipe to the launcher, so the launcher's output counts.
    """
    if "PMI_RANK" not in os.environ and "OMPI_COMM_WORLD_RANK" not in os.environ:
        return sys.stdout.isatty()
    try:
        for parent in psutil.Process().parents():
            if parent.name().startswith(("mpirun", "mpiexec", "orterun", "prterun")):
                return os.readlink(f"/proc/{parent.pid}/fd/1").startswith(("/dev/pts", "/dev/tty"))
    except (OSError, psutil.Error):
        pass
    return False


@contextmanager
def quiet(*others: str) -> Iterator[None]:
    """Silence the runs inside a workflow, and the `others` of our subpackages."""
    names = ("simulation", "modes", "output", *others)
    loggers = [logging.getLogger(f"coca_mpi.{name}") for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
