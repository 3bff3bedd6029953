"""A user's own summary of each run: loading the function, calling it, and storing its arrays."""

import inspect
import json
import sys
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import chdir, suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import h5py
import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError, RunError
from coca_mpi.io.archives import Damaged, reading
from coca_mpi.io.files import atomic, open_hdf5
from coca_mpi.io.formats import check_version, stamp_hdf5
from coca_mpi.io.removal import remove
from coca_mpi.output import folder
from coca_mpi.output.results import Result
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.loading import load_run
from coca_mpi.simulation.sharing import has_simulation

GROUP = "summaries"  # in summary.hdf5 and suite.hdf5
ORIGIN = "summarised_by"  # likewise
_MODULE = "coca_mpi_user_summary"
_LARGEST_SIDE = 512  # particles, up to which a snapshot is written for the function alone
_LONGEST_ERROR = 500  # characters

Shapes = dict[str, tuple[int, ...]]  # by the array's name


class SummaryRecord(NamedTuple):
    """What made a run's summary, as "FILE.py:FUNCTION CHECKSUM", and the shapes of its arrays."""

    origin: str
    shapes: Shapes

    @property
    def function(self) -> str:
        return self.origin.rpartition(" ")[0]


def _describe(error: BaseException, path: Path) -> str:
    """Word an error of the user's code, with the last line of that file that it came through."""
    text = " ".join("".join(traceback.format_exception_only(error)).split())[:_LONGEST_ERROR]
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{text} (line {lines[-1]} of {path.name})" if lines else text


def _as_arrays(returned: object) -> dict[str, np.ndarray]:
    """Return a function's value as numeric arrays by name, or raise TypeError."""
    if not isinstance(returned, Mapping) or not returned:
        found = "an empty one" if isinstance(returned, Mapping) else type(returned).__name__
        raise TypeError(f"it must return a dict of numeric arrays, not {found}")
    arrays = {}
    for name, value in returned.items():
        if not (isinstance(name, str) and name.isprintable()) or "/" in name or name in ("", "."):
            raise TypeError(f"an array's name must be text without a slash, not {name!r}")
        try:
            array = np.asarray(value)
        except ValueError:
            raise TypeError(f"{name!r} has rows of unequal lengths") from None
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name!r} must be an array of numbers, not of {array.dtype.name}")
        if np.ma.is_masked(value):
            array = np.where(np.ma.getmaskarray(value), np.nan, array)
        arrays[name] = array
    return arrays


def _write(config: Config, origin: str, arrays: Mapping[str, np.ndarray]) -> None:
    image = BytesIO()  # HDF5 does not recover from a full disk
    with h5py.File(image, "w") as file:
        stamp_hdf5("summary", file, as_tables(config))
        file[ORIGIN] = origin
        for name, array in arrays.items():
            file[f"{GROUP}/{name}"] = array
    with atomic(Path(config.output.directory, folder.SUMMARY)) as out:
        out.write(image.getbuffer())


def record_in(run_folder: Path) -> SummaryRecord | None:
    """Describe the summary in a run's folder, or return None if it is missing or damaged."""
    path = run_folder / folder.SUMMARY
    with suppress(Damaged):
        with reading(path), open_hdf5(path) as file:
            version = file["coca_mpi"].attrs["format_version"]
            shapes = {name: data.shape for name, data in file[GROUP].items()}
            origin = file[ORIGIN].asstr()[()]
        check_version("summary", version, path)
        return SummaryRecord(origin, shapes)
    return None


def arrays_in(run_folder: Path) -> dict[str, np.ndarray]:
    """Read the summary in a run's folder."""
    path = run_folder / folder.SUMMARY
    with reading(path), open_hdf5(path) as file:
        return {name: data[...] for name, data in file[GROUP].items()}


def _difference(record: SummaryRecord, usual: SummaryRecord) -> str:
    if record.function != usual.function:
        return f"its summary is of {record.function}, and the other runs' of {usual.function}"
    if record.shapes.keys() != usual.shapes.keys():
        return (
            f"its summary has the names {sorted(record.shapes)}, where the other runs' have "
            f"{sorted(usual.shapes)}"
        )
    name = next(name for name, shape in record.shapes.items() if shape != usual.shapes[name])
    return (
        f"its summary {name!r} has the shape {record.shapes[name]}, where the other runs' have "
        f"{usual.shapes[name]}"
    )


def misfits(records: Mapping[int, SummaryRecord]) -> dict[int, str]:
    """Return an error for each run whose function, names or shapes are not the commonest.

    The earliest run settles a tie, so the outcome does not depend on the order of the work.
    """
    layouts = {
        run: json.dumps([records[run].function, records[run].shapes], sort_keys=True)
        for run in sorted(records)
    }
    if not layouts:
        return {}
    commonest, _ = Counter(layouts.values()).most_common(1)[0]
    usual = next(records[run] for run, layout in layouts.items() if layout == commonest)
    return {
        run: _difference(records[run], usual)
        for run, layout in layouts.items()
        if layout != commonest
    }


@dataclass
class Summary:
    """The function of --summary, with the text of its file as it was when the command began.

    With `only`, a run that has its summary keeps no other large file. With `replace`, summaries
    that any other code has made are made again.
    """

    path: Path
    name: str
    source: bytes
    only: bool
    replace: bool

    def __post_init__(self) -> None:
        self._function: Callable[[Result], object] | None = None

    @classmethod
    def named(cls, location: str, only: bool, replace: bool) -> "Summary":
        """Read the file of FILE.py:FUNCTION, without running it."""
        file, _, name = location.rpartition(":")
        if not (file and name.isidentifier()):
            raise InputError(f"--summary takes FILE.py:FUNCTION, not {location!r}")
        path = Path(file).expanduser().absolute()
        try:
            source = path.read_bytes()
        except OSError as error:
            raise InputError(f"--summary: cannot read {file}: {error.strerror}") from None
        return cls(path, name, source, only, replace)

    @property
    def function(self) -> str:
        """FILE.py:FUNCTION, without the folder, since the file may move."""
        return f"{self.path.name}:{self.name}".encode(errors="backslashreplace").decode()

    @property
    def origin(self) -> str:
        return f"{self.function} {zlib.crc32(self.source):08x}"

    def load(self) -> None:
        """Run the file as a module, which may import its neighbours, and find the function."""
        module = ModuleType(_MODULE)
        module.__file__ = str(self.path)
        sys.modules[_MODULE] = module
        if str(self.path.parent) not in sys.path:
            sys.path.append(str(self.path.parent))
        try:
            with chdir(Path.cwd()):
                exec(compile(self.source, str(self.path), "exec"), vars(module))
        except (Exception, SystemExit) as error:
            cause = _describe(error, self.path)
            raise InputError(f"--summary: cannot import {self.path}: {cause}") from None
        function = vars(module).get(self.name)
        if not callable(function):
            own = [
                name
                for name, value in vars(module).items()
                if inspect.isfunction(value) and value.__module__ == _MODULE
            ]
            others = f", but it has {', '.join(own)}" if own else ""
            raise InputError(f"--summary: {self.path} has no function {self.name!r}{others}")
        try:
            with suppress(ValueError):  # a compiled function may have no signature
                inspect.signature(function).bind(None)
        except TypeError:
            raise InputError(
                f"--summary: {self.name} must take one argument, the run's Result"
            ) from None
        self._function = function

    def accepts(self, record: SummaryRecord) -> bool:
        """Tell whether a stored summary may stand beside those that this function makes."""
        if self.replace:
            return record.origin == self.origin
        return record.function == self.function

    def refuse_others(self, records: Iterable[SummaryRecord], place: Path) -> None:
        """Refuse to go on from another function's summaries, unless they are to be replaced."""
        other = next((record for record in records if not self.accepts(record)), None)
        if other and not self.replace:
            raise InputError(
                f"{place} holds summaries of {other.function}, not of {self.function}: pass "
                "--replace-summaries to make them all again, or choose another output.directory"
            )

    def needs_snapshots(self, config: Config) -> bool:
        """Tell whether a run writes snapshots only so that the function has its particles."""
        return not config.output.particles and config.box.particles <= _LARGEST_SIDE

    def _call(self, alone: Communicator, config: Config) -> str | None:
        """Store the summary of a finished run, or return the function's error."""
        assert self._function is not None
        try:
            result = load_run(alone, Path(config.output.directory))
            with chdir(Path.cwd()):  # the function may leave it
                arrays = _as_arrays(self._function(result))
        except (Exception, SystemExit) as error:
            return f"the summary {self.function} failed: {_describe(error, self.path)}"
        _write(config, self.origin, arrays)
        return None

    def _attempt(self, comm: Communicator, config: Config) -> str | None:
        with folder.owned(comm, config):
            return comm.on_first(1, lambda alone: self._call(alone, config))

    def make(self, comm: Communicator, config: Config, make_run: Callable[[], object]) -> None:
        """Summarise a finished run on the first rank, or raise RunError. Collective.

        If the function fails on a run that has lost files, `make_run` writes them again first.
        """
        error = self._attempt(comm, config)
        snapshots = self.needs_snapshots(config)
        if error and not comm.on_root(lambda: has_simulation(config, snapshots)):
            with folder.owned(comm, config):
                comm.on_root(lambda: folder.reopen(Path(config.output.directory)))
            make_run()
            error = self._attempt(comm, config)
        if error:
            raise RunError(error)

    def discard_files(self, alone: Communicator, config: Config) -> None:
        """Remove the files that a run needs no more, if it has its summary."""
        run_folder = Path(config.output.directory)

        def needless() -> list[Path]:
            if self.only:
                return folder.bulky_files(run_folder)
            return [] if config.output.particles else folder.snapshot_files(run_folder)

        if needless() and (record := record_in(run_folder)) and self.accepts(record):
            with folder.owned(alone, config):
                for path in needless():
                    remove(path)
