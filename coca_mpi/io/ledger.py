"""Long work on `DiskField`s that can stop, or be killed, and go on from near where it was."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from coca_mpi.errors import InputError, Stopped
from coca_mpi.io.archives import Archive, Damaged, save_archive
from coca_mpi.io.disk_field import DiskField
from coca_mpi.io.removal import remove
from coca_mpi.parallel.communicator import Communicator

T = TypeVar("T")
_NAME = "progress.npz"
_SECONDS_BETWEEN_RECORDS = 60.0


class Ledger:
    """Every attempt must make the same calls, all collective, on any number of ranks.

    Work is taken up again only if it had the same `layout`, once `completed` has added what an
    earlier release left out. reason() says why to stop, if at all.
    """

    def __init__(
        self,
        comm: Communicator,
        folder: Path,
        layout: dict[str, Any],
        reason: Callable[[], str | None],
        completed: Callable[[dict[str, Any]], dict[str, Any]] = dict,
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
        self, name: str, shape: tuple[int, ...], dtype: Any, brick: tuple[int, int]
    ) -> DiskField:
        """For the next step to write. It replaces any of that name, unless that step has begun."""
        path = self.folder / f"{name}.field"
        field = self._fields[path] = DiskField(path, (shape, dtype, brick))
        if self._recorded <= (self._step, 0):
            self.comm.on_root(field.create)
        return field

    def step(self, units: Sequence[T], work: Callable[[T], None]) -> None:
        """Ranks share the `units` that are not yet done, a round at a time."""
        comm = self.comm
        step = self._step
        self._step += 1
        if step < self._recorded[0]:
            return
        for first in range(self._recorded[1] * (step == self._recorded[0]), len(units), comm.size):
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
                self._record(*((step + 1, 0) if last else (step, first + comm.size)))
            if reason:
                raise Stopped(f"stopped {reason} while preparing the fields; go on with --resume")

    def sync(self) -> None:
        with self.comm.sharing_errors():
            for field in self._fields.values():
                field.sync()

    def discard(self, *names: str) -> None:
        """Remove fields that no later step reads."""
        paths = [self.folder / f"{name}.field" for name in names]
        self._fields = {path: field for path, field in self._fields.items() if path not in paths}
        self.comm.on_root(lambda: list(map(remove, paths)))

    def close(self) -> None:
        self.comm.on_root(lambda: remove(self.folder / _NAME))
