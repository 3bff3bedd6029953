"""What a suite may keep, and what it must remove, of the work that is already in its folder."""

import logging
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

from coca_mpi.config.reader import as_tables
from coca_mpi.errors import InputError
from coca_mpi.io.archives import Damaged
from coca_mpi.io.ownership import FolderBusy, Names, owning
from coca_mpi.io.removal import finish_removing, remove_all, set_aside, spare_inputs
from coca_mpi.output import folder
from coca_mpi.output.snapshots import has_tables
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.suites.files import RunEntry, write_suite_files
from coca_mpi.suites.gathering import entries_of, summary_records
from coca_mpi.suites.stored import ARRAYS, LIST, StoredSuite
from coca_mpi.suites.suite import Suite
from coca_mpi.suites.summary import Summary, misfits

log = logging.getLogger(__name__)
ROW_FOLDERS = r"row_\d{4,}(_seed_\d{4,})?"
SEED_FOLDERS = r"seed_\d{4,}"
_LONGEST_WAIT = 600.0  # seconds, for jobs with other seeds to write the suite's files


class SuiteFolder:
    """The suite's folder, as one job sees it that does these `runs`.

    Only a job that is no `part` `writes_files`: suite.csv and suite.hdf5. Jobs with no table may
    work side by side on different seeds, and each adds its own to those files.

    Seeds may share a folder with any other suite, unless they have a summary. They leave a table's
    files as they are and write none, and their own files make way for another suite's.
    """

    def __init__(
        self,
        suite: Suite,
        runs: Sequence[int],
        part: tuple[int, int] | None,
        summary: Summary | None,
    ) -> None:
        self._suite = suite
        self._runs = runs
        self._summary = summary
        self._first = suite.row_config(0)
        self.path = Path(self._first.output.directory)
        earlier = StoredSuite(None)
        with suppress(Damaged, InputError, OSError):  # later checks word these
            earlier = StoredSuite(self.path)
        self._follows_seeds = earlier.has_only_seeds
        self._beside_table = earlier.has_table and suite.table is None and summary is None
        self.writes_files = not (part or self._beside_table)
        self._owns_all = self.writes_files and suite.table is not None
        self._inputs = folder.inputs_of(self._first)
        self._inputs["--parameters"] = str(suite.table.path) if suite.table else None
        self._leftovers: list[Path] = []  # rows of an earlier table that this one lacks
        if suite.table and (part is None or part[0] == 0):
            names = set(map(suite.folder_name, range(len(suite))))
            rows = folder.matching(self.path, ROW_FOLDERS)
            self._leftovers = [path for path in rows if path.name not in names]

    @property
    def names(self) -> Names:
        """The names in the folder that this job holds throughout, or None for all of them."""
        own = chain(map(self._suite.folder_name, self._runs), (p.name for p in self._leftovers))
        return None if self._owns_all else list(own)

    @contextmanager
    def _owning_files(self) -> Iterator[None]:
        """Be the one writer of the suite's files, after any job that is writing them now."""
        deadline = time.monotonic() + _LONGEST_WAIT
        with ExitStack() as claims:
            while not self._owns_all:
                try:
                    claims.enter_context(owning(Communicator(), self.path, [LIST, ARRAYS]))
                    break
                except FolderBusy:
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.2)
            yield

    def _stored(self) -> StoredSuite:
        """Read suite.hdf5. A damaged one is set aside, and counts as empty."""
        try:
            stored = StoredSuite(self.path)
        except (Damaged, InputError) as error:
            if (self.path / ARRAYS).exists():  # or else another part has just removed it
                if not isinstance(error, Damaged):
                    raise
                log.warning("%s; kept as %s", error, set_aside(self.path / ARRAYS).name)
            stored = StoredSuite(self.path)
        if stored.command != "run":
            raise InputError(
                f"{self.path} holds what the command `{stored.command}` made of a suite: choose "
                "another output.directory"
            )
        return StoredSuite(None) if self._beside_table else stored

    def _gathered_suite(self, stored: StoredSuite) -> Suite:
        """Return the suite that the files list. With no table, they keep their other seeds."""
        suite = self._suite
        others = {stored.seeds[index] for index in stored.finished.values()} - set(suite.seeds)
        if suite.table or not others:
            return suite
        return replace(suite, seeds=sorted({*suite.seeds, *others}))

    def _loss(self, stored: StoredSuite, trust_folders: bool) -> str | None:
        """Say what a rewritten suite.hdf5 would lose, if anything.

        With `trust_folders`, a run of this job whose folder is whole is left to be judged by that.
        """
        suite = self._gathered_suite(stored)
        numbers = {suite.folder_name(run): run for run in range(len(suite))}
        if lacking := sorted(stored.finished.keys() - numbers.keys()):
            return f"it holds the finished run {lacking[0]}, which this suite lacks"
        own = set(map(self._suite.folder_name, self._runs))
        for name, run in numbers.items():
            if name in stored.finished and (name in own or suite.table is None):
                config = suite.run_config(run)
                whole = Path(config.output.directory, folder.REPORT).exists() and has_tables(config)
                # No checksum is compared for another job's seeds, so their paths must be ours.
                change = stored.difference(config, self._first, suite.keys, may_move=name in own)
                if change and not (trust_folders and whole and name in own):
                    return f"in {suite.label(run)}, {change}"
        return None

    def _reason_to_set_aside(self, stored: StoredSuite) -> str | None:
        """Say why the files of earlier seeds must make way for this job's, if they must."""
        if self._summary or not stored.has_only_seeds:
            return None
        return self._loss(stored, trust_folders=True)

    def _set_aside_other_seeds(self) -> None:
        if reason := self._reason_to_set_aside(self._stored()):
            files = folder.matching(self.path, f"{LIST}|{ARRAYS}")
            kept = " and ".join(set_aside(path, "earlier").name for path in files)
            log.warning("%s is of another suite: %s. Kept as %s", self.path / ARRAYS, reason, kept)

    def _compatible_stored(self) -> StoredSuite:
        """Read suite.hdf5, and refuse one whose results this job could not carry over."""
        stored = self._stored()
        if self._reason_to_set_aside(stored):
            return StoredSuite(None)
        if loss := self._loss(stored, trust_folders=True):
            raise InputError(
                f"cannot go on from {self.path / ARRAYS}: {loss}. Choose another "
                "output.directory, or replace that suite with --overwrite and no --resume"
            )
        if self._summary:
            records = filter(None, map(stored.summary_record, stored.finished))
            self._summary.refuse_others(records, self.path)
        return stored

    def check(self, overwrite: bool, resume: bool) -> set[str]:
        """Refuse to replace the suite's files by less, and return the runs that they hold."""
        finish_removing(self.path, self._inputs, self.names)
        files = [self.path / name for name in (LIST, ARRAYS)]
        spare_inputs(files, self._inputs)
        found = next((path for path in files if path.exists()), None)
        if found and self._owns_all and not (overwrite or resume or self._follows_seeds):
            raise InputError(
                f"{self.path} already holds a suite ({found.name}): pass --resume to go on with "
                "it, --overwrite to replace it, or choose another output.directory"
            )
        if self._beside_table:
            log.warning("%s is a table's, so these seeds are not gathered", self.path / ARRAYS)
        if overwrite and not resume:
            return set()
        stored = self._compatible_stored()
        if self._summary and resume:
            records = summary_records(self._suite, self._runs, stored)
            self._summary.refuse_others(records.values(), self.path)
        return set(stored.finished)

    def summarised(self, simulated: Collection[int]) -> set[int]:
        """Return those of the `simulated` runs that need no new summary."""
        if self._summary is None:
            return set(simulated)
        records = summary_records(self._suite, simulated, self._stored(), self._summary)
        odd = misfits(records) if self.writes_files else {}  # a part sees too few runs to judge
        return records.keys() - odd.keys()

    def make_way(self) -> None:
        """Set aside the files of earlier seeds, if this job cannot add to them."""
        if self._follows_seeds:
            with self._owning_files():
                self._set_aside_other_seeds()

    def clear(self, comm: Communicator) -> None:
        """Remove all the old work before an --overwrite begins, so that --resume finds none of it.

        A part of a suite leaves the suite's files only if they are still true.
        """
        with self._owning_files():
            stale = self.writes_files or self._loss(self._stored(), trust_folders=False)
            stale_files = folder.matching(self.path, f"{ARRAYS}|{LIST}") if stale else []
            for path in self._leftovers:
                with owning(comm, path):
                    old_run = self._first.changed("output", directory=str(path))
                    stale_files += folder.files_of(old_run)
            for run in self._runs:
                stale_files += folder.files_of(self._suite.run_config(run))
            spare_inputs(stale_files, self._inputs)
            remove_all(self.path, stale_files, self.names)

    def gather(self, simulated: Collection[int], errors: Mapping[int, str]) -> list[RunEntry]:
        """Write the suite's files, and return what they say of each of this job's runs."""
        with self._owning_files():
            self._set_aside_other_seeds()  # another job may have written them meanwhile
            stored = self._stored() if self._owns_all else self._compatible_stored()
            suite = self._gathered_suite(stored)
            numbers = {suite.folder_name(run): run for run in range(len(suite))}
            places = [numbers[self._suite.folder_name(run)] for run in self._runs]
            entries = entries_of(
                suite,
                {places[run] for run in simulated},
                {places[run]: error for run, error in errors.items()},
                self._summary,
                stored,
            )
            write_suite_files(self.path, entries, as_tables(self._first))
        return [entries[place] for place in places]
