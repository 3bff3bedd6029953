"""The commands `galaxies` and `lensing` on every finished run of a suite."""

import json
import logging
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError, RunError, SharedError
from coca_mpi.io.archives import reading
from coca_mpi.io.ownership import owning, refuse_existing, unchanged
from coca_mpi.io.removal import finish_removing, remove_all, spare_inputs
from coca_mpi.output import folder
from coca_mpi.output.progress import progress, quiet
from coca_mpi.output.snapshots import table_files
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.afterwards import Products
from coca_mpi.suites.files import RunEntry, write_suite_files
from coca_mpi.suites.folder import ROW_FOLDERS, SEED_FOLDERS
from coca_mpi.suites.runs import MOST_WARNINGS, check_groups
from coca_mpi.suites.stored import ARRAYS, LIST, StoredSuite

log = logging.getLogger(__name__)
_RUN_FOLDERS = f"{ROW_FOLDERS}|{SEED_FOLDERS}"
_SECTIONS = {"galaxies": ("galaxies", "tracers", "survey"), "lensing": ("lensing",)}  # by command


def is_suite(path: Path) -> bool:
    """Tell whether a folder holds a suite's runs, and no run of its own."""
    has_runs = (path / ARRAYS).exists() or bool(folder.matching(path, _RUN_FOLDERS))
    return has_runs and not (path / folder.REPORT).exists()


def _numbers_in(name: str) -> dict[str, int]:
    """Return the "row" and the "seed" in the name of a run's folder, as far as it has them."""
    return {word: int(number) for word, number in re.findall(r"(row|seed)_(\d+)", name)}


@dataclass
class SuiteCommand:
    """One of the two commands, from the suite in the folder `source` to the folder `output`.

    `check` and `make` take a run's folder and its output folder. The first refuses what the second
    would, and returns its config. The second is collective on the communicator that it gets.
    """

    name: str
    source: Path
    output: Path
    overwrite: bool
    check: Callable[[Path, Path], Config]
    make: Callable[[Communicator, Path, Path], Products]
    _warned: set[str] = field(default_factory=set)

    def _run_names(self, stored: StoredSuite) -> list[str]:
        """Return the folders of all runs: those of suite.hdf5, or else those that are there."""
        if stored.command != "run":
            raise InputError(f"{self.source} holds what `{stored.command}` made, and no runs")
        found = [path.name for path in folder.matching(self.source, _RUN_FOLDERS)]
        return stored.folders or sorted(found, key=lambda name: tuple(_numbers_in(name).values()))

    def _finished(self, names: Sequence[str]) -> list[str]:
        finished = [name for name in names if (self.source / name / folder.REPORT).exists()]
        if not finished:
            raise InputError(f"{self.source} holds no finished run's folder")
        if lacking := len(names) - len(finished):
            log.warning("%d of %d runs are unfinished or deleted, and are NaN", lacking, len(names))
        return finished

    def _check_runs(self, comm: Communicator, names: Sequence[str]) -> dict[str, str | None]:
        """Check every run, and return the files that they read, by a description. Collective."""
        inputs: dict[str, str | None] = {}
        with comm.sharing_errors(), quiet():
            for name in names[comm.rank :: comm.size]:
                try:
                    config = self.check(self.source / name, self.output / name)
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
                inputs |= {
                    f"{key} of {name}": v for key, v in folder.inputs_of(config).items() if v
                }
        return comm.allreduce(inputs, operator.or_)

    def _clear(self, inputs: Mapping[str, str | None]) -> None:
        """Refuse an output folder that holds other work, and remove this command's old files."""
        folder.refuse_a_run(self.output)
        finish_removing(self.output, inputs)
        if (self.output / ARRAYS).exists():
            made_by = StoredSuite(self.output).command
            if made_by != self.name:
                raise InputError(
                    f"{self.output / ARRAYS} was written by the command `{made_by}`: choose "
                    "another --output"
                )
        existing = folder.matching(self.output, f"{re.escape(ARRAYS)}|{re.escape(LIST)}")
        for path in folder.matching(self.output, _RUN_FOLDERS):
            folder.refuse_a_run(path)
            existing += folder.product_files(self.name, path)
        spare_inputs(existing, inputs)
        refuse_existing(existing, self.overwrite)
        remove_all(self.output, existing)

    def _work(
        self, group: Communicator, names: Sequence[str], shown: bool
    ) -> dict[str, Products | str]:
        """Return each run's products or its error, on the group's root. Collective on the group."""
        outcomes: dict[str, Products | str] = {}
        with progress(len(names), "run", shown) as show:
            for done, name in enumerate(names, 1):
                try:
                    with quiet():
                        outcomes[name] = self.make(group, self.source / name, self.output / name)
                except SharedError as error:
                    outcomes[name] = str(error)
                if group.is_root:
                    self._warn(name, outcomes[name])
                show(done, "")
        return outcomes if group.is_root else {}

    def _warn(self, name: str, outcome: Products | str) -> None:
        if isinstance(outcome, str):
            log.warning("%s failed: %s", name, outcome)
            return
        for warning in outcome.report["warnings"]:
            if warning not in self._warned and len(self._warned) < MOST_WARNINGS:
                self._warned.add(warning)
                log.warning("%s: %s", name, warning)

    def _entry(
        self, index: int, name: str, stored: StoredSuite, outcome: Products | str
    ) -> RunEntry:
        """Describe a run. The command's own keys have the values that it used."""
        numbers = _numbers_in(name)
        entry = RunEntry(
            row=numbers.get("row", 1),
            folder=self.output / name,
            parameters={key: column[index] for key, column in stored.parameters.items()},
            labels={title: str(column[index]) for title, column in stored.labels.items()},
            seed=stored.seeds[index] if stored.seeds else numbers.get("seed", -1),
            redshifts=(),
            tables=(),
            sources=0,
            report={},
            finished=False,
            error=outcome if isinstance(outcome, str) else "",
        )
        if isinstance(outcome, str):
            return entry
        config, report = outcome
        own_keys = (
            key for key in entry.parameters if key.partition(".")[0] in _SECTIONS[self.name]
        )
        parameters = {key: config.value(key) for key in own_keys}
        path = self.source / name / folder.REPORT
        with reading(path):
            sigma_8 = json.loads(path.read_text()).get("sigma_8")
        return entry._replace(
            parameters=entry.parameters | parameters,
            seed=config.initial.seed,
            redshifts=config.output.redshifts,
            tables=tuple(table_files(config, 0)) if self.name == "galaxies" else (),
            sources=len(report.get("lensing", ())),
            report={**report, "sigma_8": sigma_8},
            finished=True,
        )

    def _gather(
        self, names: Sequence[str], stored: StoredSuite, outcomes: Mapping[str, Products | str]
    ) -> None:
        entries = [
            self._entry(index, name, stored, outcomes.get(name, ""))
            for index, name in enumerate(names)
        ]
        made = [outcomes[name] for name in names if name in outcomes]
        first = next((each for each in made if isinstance(each, Products)), None)
        if first is None:
            return
        write_suite_files(self.output, entries, as_tables(first.config), self.name)
        finished = [index for index, entry in enumerate(entries) if entry.finished]
        for key, before in stored.parameters.items():
            varied = len({before[index] for index in finished}) > 1
            if varied and len({entries[index].parameters[key] for index in finished}) == 1:
                log.warning("%s varied between the suite's rows, and now has one value", key)
        log.info(
            "%d of %d runs are finished: see %s", len(finished), len(names), self.output / LIST
        )

    def run(self, comm: Communicator, groups: int) -> None:
        """Check every run, share them among so many `groups` of ranks, and gather. Collective."""
        check_groups(comm, groups)
        with unchanged(comm, [self.source / ARRAYS]):
            stored = comm.on_root(lambda: StoredSuite(self.source))
            names = comm.on_root(lambda: self._run_names(stored))
            finished = comm.on_root(lambda: self._finished(names))
            inputs = self._check_runs(comm, finished)
            with owning(comm, self.output):
                comm.on_root(lambda: self._clear(inputs))
                with comm.groups(groups) as (index, group):
                    own = self._work(group, finished[index::groups], shown=comm.is_root)
                comm.sleeping_barrier()
                outcomes = comm.allreduce(own, operator.or_)
                comm.on_root(lambda: self._gather(names, stored, outcomes))
        if failed := [name for name in finished if isinstance(outcomes[name], str)]:
            raise RunError(
                f"{len(failed)} of {len(finished)} runs failed. The first was {failed[0]}: "
                f"{outcomes[failed[0]]}"
            )
