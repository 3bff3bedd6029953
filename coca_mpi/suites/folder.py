"""What a suite may keep, and what it must remove, of the work that is already in its folder."""

import logging
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from coca_mpi.errors import InputError
from coca_mpi.io.archives import Damaged
from coca_mpi.io.ownership import Names, owning
from coca_mpi.io.removal import finish_removing, remove_all, set_aside, spare_inputs
from coca_mpi.output import folder
from coca_mpi.output.snapshots import has_tables
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.suites.files import ARRAYS, LIST, StoredSuite
from coca_mpi.suites.suite import Suite

log = logging.getLogger(__name__)
_ROW = r"row_\d{4,}(_seed_\d{4,})?"


class SuiteFolder:
    """The suite's folder, as one job sees it that does these `runs`.

    Only a job that runs the whole of a table `writes_files`: suite.csv and suite.hdf5.
    """

    def __init__(self, suite: Suite, runs: Sequence[int], part: tuple[int, int] | None) -> None:
        self._suite = suite
        self._runs = runs
        self._first = suite.row_config(0)
        self.path = Path(self._first.output.directory)
        self.writes_files = bool(suite.table) and not part
        self._inputs = folder.inputs_of(self._first)
        self._inputs["--parameters"] = str(suite.table.path) if suite.table else None
        self._leftovers: list[Path] = []  # rows of an earlier table that this one lacks
        if suite.table and (part is None or part[0] == 0):
            names = set(map(suite.folder_name, range(len(suite))))
            self._leftovers = [p for p in folder.matching(self.path, _ROW) if p.name not in names]

    @property
    def names(self) -> Names:
        """The names in the folder that this job writes or removes, or None for all of them."""
        own = chain(map(self._suite.folder_name, self._runs), (p.name for p in self._leftovers))
        return None if self.writes_files else list(own)

    def _stored(self) -> StoredSuite:
        """Read suite.hdf5. A damaged one is set aside, and counts as empty."""
        try:
            return StoredSuite(self.path)
        except (Damaged, InputError) as error:
            if (self.path / ARRAYS).exists():  # or else another part has just removed it
                if not isinstance(error, Damaged):
                    raise
                log.warning("%s; kept as %s", error, set_aside(self.path / ARRAYS).name)
            return StoredSuite(self.path)

    def _loss(self, stored: StoredSuite, trust_folders: bool) -> str | None:
        """Say what a rewritten suite.hdf5 would lose, if anything.

        With `trust_folders`, a run whose folder is whole is left to be judged by that.
        """
        suite = self._suite
        assert suite.table is not None
        numbers = {suite.folder_name(run): run for run in range(len(suite))}
        if lacking := sorted(stored.finished.keys() - numbers.keys()):
            return f"it holds the finished run {lacking[0]}, which this suite lacks"
        for run in self._runs:
            if suite.folder_name(run) in stored.finished:
                config = suite.run_config(run)
                whole = Path(config.output.directory, folder.REPORT).exists() and has_tables(config)
                change = stored.difference(config, self._first, suite.table.keys)
                if change and not (trust_folders and whole):
                    return f"in {suite.label(run)}, {change}"
        return None

    def check(self, overwrite: bool, resume: bool) -> set[str]:
        """Refuse to replace the suite's files by less, and return the runs that they hold."""
        finish_removing(self.path, self._inputs, self.names)
        if self._suite.table is None:
            return set()
        files = [self.path / name for name in (LIST, ARRAYS)]
        spare_inputs(files, self._inputs)
        found = next((path for path in files if path.exists()), None)
        if found and self.writes_files and not (overwrite or resume):
            raise InputError(
                f"{self.path} already holds a suite ({found.name}): pass --resume to go on with "
                "it, --overwrite to replace it, or choose another output.directory"
            )
        if overwrite and not resume:
            return set()
        stored = self._stored()
        if loss := self._loss(stored, trust_folders=True):
            raise InputError(
                f"cannot go on from {self.path / ARRAYS}: {loss}. Choose another "
                "output.directory, or replace that suite with --overwrite and no --resume"
            )
        return set(stored.finished)

    def clear(self, comm: Communicator) -> None:
        """Remove all the old work before an --overwrite begins, so that --resume finds none of it.

        A part of a suite leaves the suite's files only if they are still true.
        """
        stale = self.writes_files or (
            self._suite.table and self._loss(self._stored(), trust_folders=False)
        )
        stale_files = folder.matching(self.path, f"{ARRAYS}|{LIST}") if stale else []
        for path in self._leftovers:
            with owning(comm, path):
                stale_files += folder.files_of(self._first.changed("output", directory=str(path)))
        for run in self._runs:
            stale_files += folder.files_of(self._suite.run_config(run))
        spare_inputs(stale_files, self._inputs)
        remove_all(self.path, stale_files, self.names)
