"""When a run should stop and leave a checkpoint: on a signal, or before its wall time."""

import signal
import time

from coca_mpi.config.schema import Config
from coca_mpi.config.values import seconds_in
from coca_mpi.output.clock import Clock


class Deadline:
    """Tells, after each unit of work, whether there is time for another."""

    def __init__(self, config: Config, clock: Clock, signals: list[int]) -> None:
        """`signals` is where a handler appends the numbers of those that arrive."""
        wall_time = config.checkpoint.wall_time
        self._limit = seconds_in(wall_time) if wall_time else float("inf")
        self._started = clock.job_started
        self._signals = signals
        self._last = time.monotonic()
        self._longest = 0.0

    def reason(self, units: int = 3) -> str | None:
        """Return why this rank would stop now, or None. Not collective.

        There must be time for so many `units` like the longest so far. The default allows for one
        more, for a snapshot in it, and for a checkpoint.
        """
        now = time.monotonic()
        self._longest = max(self._longest, now - self._last)
        self._last = now
        if self._signals:
            return f"on {signal.Signals(self._signals[0]).name}"
        late = now - self._started + units * self._longest > self._limit
        return "before the wall time" if late else None
