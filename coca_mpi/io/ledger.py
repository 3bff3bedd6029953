"""Records the progress of long work on `DiskField`s, so that it can go on after a stop or kill."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from numpy.typing import DTypeLike

from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError, Stopped
from coca_mpi.io.archives import Archive, Damaged, save_archive
from coca_mpi.io.disk_field import DiskField
from coca_mpi.io.removal import remove
from coca_mpi.parallel.communicator import Communicator

T = TypeVar("T")
_NAME = "progress.npz"
_SECONDS_BETWEEN_RECORDS = 60.0


class Ledger:
    """A record of the steps that are done. All methods are collective.

    Every attempt must make the same calls, on any number of ranks. Work is resumed only if it had
    the same `layout`, once `completed` has added what an earlier release left out of that.
    `reason` returns why to stop, or None.
    """

    def __init__(
        self,
        comm: Communicator,
        folder: Path,
        layout: JsonDict,
        reason: Callable[[], str | None],
        completed: Callable[[JsonDict], JsonDict] = dict,
    ) -> None:
        self._completed = completed
        self.comm = comm
        self.folder = folder
        self._layout = layout
        self._reason = reason
        self._fields: dict[Path, DiskField] = {}
        self._step = 0
        self._recorded_at = time.monotonic()
        self._recorded = comm.on_root(self._read)  # whole steps, and units of the next

    def _read(self) -> tuple[int, int]:
        with suppress(Damaged):
            card = Archive("sCOLA progress", self.folder / _NAME).card
            if self._completed(card["layout"]) == self._layout:
                return card["step"], card["units"]
        remove(self.folder / _NAME)
        return 0, 0

    def _record(self, step: int, units: int) -> None:
        self.sync()
        card = {"layout": self._layout, "step": step, "units": units}
        self.comm.on_root(lambda: save_archive("sCOLA progress", self.folder / _NAME, card, {}))
        self._recorded = (step, units)
        self._recorded_at = time.monotonic()

    def field(
        self, name: str, shape: tuple[int, ...], dtype: DTypeLike, brick: tuple[int, int]
    ) -> DiskField:
        """Return a field for the next step to write. It is new, unless that step has begun."""
        path = self.folder / f"{name}.field"
        field = self._fields[path] = DiskField(path, (shape, dtype, brick))
        if self._recorded <= (self._step, 0):
            self.comm.on_root(field.create)
        return field

    def step(self, units: Sequence[T], work: Callable[[T], None]) -> None:
        """Call `work` on the `units` that are not yet done, one for each rank at a time."""
        comm = self.comm
        step = self._step
        self._step += 1
        steps_done, units_done = self._recorded
        if step < steps_done:
            return
        start = units_done if step == steps_done else 0
        for first in range(start, len(units), comm.size):
            try:
                with comm.sharing_errors():
                    if first + comm.rank < len(units):
                        work(units[first + comm.rank])
            except Damaged as error:
                comm.on_root(lambda: remove(self.folder / _NAME))
                raise InputError(f"{error}: --resume will make the fields afresh") from None
            reason = comm.first(self._reason())
            last = first + comm.size >= len(units)
            due = comm.any(time.monotonic() - self._recorded_at > _SECONDS_BETWEEN_RECORDS)
            # The next step may replace a file that an older record still counts on.
            if reason or due or (last and any(self._recorded)):
                if last:
                    self._record(step + 1, 0)
                else:
                    self._record(step, first + comm.size)
            if reason:
                raise Stopped(f"stopped {reason} while preparing the fields; go on with --resume")

    def sync(self) -> None:
        with self.comm.sharing_errors():
            for field in self._fields.values():
                field.sync()

    def discard(self, *names: str) -> None:
        """Remove fields that no later step reads."""
        for name in names:
            path = self.folder / f"{name}.field"
            self._fields.pop(path, None)
            self.comm.on_root(partial(remove, path))

    def close(self) -> None:
        """Remove the record, once all the work is done."""
        self.comm.on_root(lambda: remove(self.folder / _NAME))
