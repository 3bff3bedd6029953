"""Wall-clock time by stage, and peak memory."""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from coca_mpi.parallel.communicator import Communicator

SIMULATING = ("initial", "network", "forces", "kicks")


class Clock:
    """Time since `started`, a reading of time.monotonic, shared out among named stages.

    `job_started` is earlier if this run is one of several in a job.
    """

    def __init__(self, started: float | None = None, job_started: float | None = None) -> None:
        self.started = time.monotonic() if started is None else started
        self.job_started = self.started if job_started is None else job_started
        self.seconds = dict.fromkeys(("startup", *SIMULATING, "haloes", "output"), 0.0)
        self._current = "startup"
        self._since = self.started

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def switch(self, stage: str) -> str:
        """Count time towards `stage` from now on, and return the stage before it."""
        now = time.monotonic()
        before = self._current
        self.seconds[before] += now - self._since
        self._current = stage
        self._since = now
        return before

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        before = self.switch(stage)
        try:
            yield
        finally:
            self.switch(before)

    def reassign(self, seconds: float, source: str, target: str) -> None:
        """Move time that was measured apart from one stage to another."""
        self.seconds[source] -= seconds
        self.seconds[target] += seconds

    def slowest(self, comm: Communicator) -> dict[str, float]:
        """Return each stage's seconds on the rank where they are most. Collective."""
        self.switch(self._current)
        simulate = sum(self.seconds[stage] for stage in SIMULATING)
        own = {**self.seconds, "simulate": simulate, "total": self.elapsed}
        return comm.allreduce(own, lambda a, b: {name: max(a[name], b[name]) for name in a})


def peak_memory_mb() -> float:
    """Return the peak resident memory of this process, in MiB."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the memory of the process that started this one
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1 << 20 if sys.platform == "darwin" else 1 << 10)
