"""Which files are a run's, and which of them a command may remove.

Results and unfinished work go only on --overwrite. Unfinished work also goes once the run that it
belongs to has finished. Inputs, and files under other names, are never touched.
"""

import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from coca_mpi.config.paths import split_column
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.config.tracers import section_of, suffix_of
from coca_mpi.errors import InputError
from coca_mpi.io.archives import Archive, Damaged, reading
from coca_mpi.io.columns import read_columns_config
from coca_mpi.io.files import PARTIAL, file_and_dataset, partial_name, writing
from coca_mpi.io.formats import check_version, read_stamp, write_json
from coca_mpi.io.gadget import file_names
from coca_mpi.io.ownership import Names, owning, refuse_existing
from coca_mpi.io.removal import finish_removing, remove, remove_all, spare_inputs
from coca_mpi.output.record import RunRecord
from coca_mpi.parallel.communicator import Communicator

REPORT = "run.json"
INPUTS = "run_inputs.npz"
FOOTPRINT = "run_footprint.fits"
SUMMARY = "summary.hdf5"  # the arrays of --summary
SPOOL = ".lightcone_parts"
CHECKPOINTS = r"checkpoint_\d{5,}"
CHECKPOINT_MANIFEST = "manifest.npz"
FIELDS_MANIFEST = "fields.npz"
_TILES = "scola_tiles"
_MARKER = ".unfinished.json"
_WORKING = rf"{CHECKPOINTS}|{re.escape(SPOOL)}|{_TILES}"
# The results that a command of that name can also make from a finished run. `_with_tracers` puts
# the tracers' names in place of _NAME.
_NAME = "<name>"
_PRODUCTS = {
    "galaxies": (
        rf"(galaxies{_NAME}_\d{{3,}}|lightcone_galaxies{_NAME})\.hdf5"
        rf"|galaxy_multipoles{_NAME}_\d{{3,}}\.txt|(survey|randoms){_NAME}\.fits|survey{_NAME}\.png"
    ),
    "lensing": r"(kappa|shear)_\d{3,}\.fits|lensing_\d{3,}\.(txt|png)|lensing_cross\.hdf5",
}
_TRACERS_GALAXIES = r"galaxies_([\w-]+)_\d{3,}\.hdf5|lightcone_galaxies_([\w-]+)\.hdf5"
# The sections and keys on which only those products depend, once a config has its defaults.
PRODUCT_KEYS = ("galaxies", "tracers", "survey.n_of_z", "survey.randoms", "lensing")
_SNAPSHOTS = r"snapshot_\d{3,}(\.\d+)?\.hdf5"
_SIMULATED = (
    rf"{_SNAPSHOTS}|(subsample_\d{{3,}}|lightcone)(\.\d+)?\.hdf5"
    r"|(power|(halo_)?multipoles|mass_function)_\d{3,}\.txt"
    r"|(haloes_\d{3,}|lightcone_haloes)\.0\.hdf5|density_\d{3,}\.hdf5"
    r"|((density|summary)_\d{3,}|sky)\.png|shell_\d{3,}\.fits"
)
_RESULTS = "|".join(
    (_SIMULATED, *map(re.escape, (INPUTS, FOOTPRINT, SUMMARY)), *_PRODUCTS.values())
)
_GATHERED = rf".*\.txt|lensing_cross\.hdf5|{re.escape(SUMMARY)}"  # results that a suite reads
_HALF_WRITTEN = (
    rf"\.({_WORKING}|{_RESULTS}|{re.escape(REPORT)}|{re.escape(_MARKER)}){re.escape(PARTIAL)}"
)


def matching(folder: Path, pattern: str) -> list[Path]:
    """Return the folder's entries whose whole names match a regular expression, sorted."""
    paths = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in paths if re.fullmatch(pattern, path.name))


def _stored_tracers(folder: Path) -> set[str]:
    """Return the names of the tracers that a folder's records, or its files of galaxies, are of."""
    sections: set[str] = set()
    with suppress(InputError):  # a later release's run may still be overwritten
        for record in _records_in(folder):
            sections.update(record["config"])
    for path in matching(folder, _TRACERS_GALAXIES):
        name = re.sub(_TRACERS_GALAXIES, r"\1\2", path.name)
        if section_of(name) not in sections:
            with suppress(InputError, Damaged), reading(path):
                sections |= {section_of(name)} & read_stamp("galaxy catalogue", path).keys()
    return {section.partition(".")[2] for section in sections if section.startswith("tracers.")}


def _with_tracers(pattern: str, folder: Path, tracers: Iterable[str] = ()) -> str:
    """Complete a pattern with the names of these `tracers`, and of those in the folder.

    Any name would not do, since survey_north.fits may well be the user's own file.
    """
    names = sorted({"", *tracers, *_stored_tracers(folder)})
    return pattern.replace(_NAME, f"({'|'.join(re.escape(suffix_of(name)) for name in names)})")


def is_product_key(key: str) -> bool:
    """Tell whether a "section.key" is among the `PRODUCT_KEYS`."""
    return key in PRODUCT_KEYS or key.partition(".")[0] in PRODUCT_KEYS


def is_simulated(path: Path) -> bool:
    """Tell whether a result has a name that the `PRODUCT_KEYS` have no effect on."""
    return re.fullmatch(_SIMULATED, path.name) is not None


def simulation_files(folder: Path) -> list[Path]:
    """List the results that the `PRODUCT_KEYS` have no effect on."""
    return matching(folder, _SIMULATED)


def snapshot_files(folder: Path) -> list[Path]:
    return matching(folder, _SNAPSHOTS)


def product_files(command: str, folder: Path) -> list[Path]:
    """List what `galaxies` or `lensing` has made in a folder."""
    return matching(folder, _with_tracers(_PRODUCTS[command], folder))


def bulky_files(folder: Path) -> list[Path]:
    """List the results that a suite does not gather. The simulation's come first."""
    results = matching(folder, _with_tracers(_RESULTS, folder))
    paths = [path for path in results if not re.fullmatch(_GATHERED, path.name)]
    return sorted(paths, key=lambda path: not is_simulated(path))


def work_folder(config: Config) -> Path:
    """Return the folder of sCOLA's fields and tiles. Each run has its own in tiling.scratch."""
    output = Path(config.output.directory).absolute()
    if config.tiling.used_scratch is None:
        return output / _TILES
    return Path(config.tiling.used_scratch) / f"{_TILES}_{zlib.crc32(bytes(output)):08x}"


def _working(config: Config) -> list[Path]:
    """List what only an unfinished run needs, wherever it is kept."""
    found = matching(Path(config.output.directory), _WORKING)
    if config.tiling.used_scratch is not None and work_folder(config).exists():
        found.append(work_folder(config))
    return found


def _everything(config: Config) -> list[Path]:
    """List a run's files. The report is first, since a run that has lost any is not finished."""
    folder = Path(config.output.directory)
    results = matching(folder, _with_tracers(_RESULTS, folder, config.tracers))
    return [*matching(folder, re.escape(REPORT)), *results, *_working(config)]


def files_of(config: Config) -> list[Path]:
    """List all that --overwrite removes."""
    folder = Path(config.output.directory)
    return [*matching(folder, re.escape(_MARKER)), *_everything(config)]


def size_of_output(config: Config) -> int:
    """Return the bytes that the run's files take now."""
    return sum(
        path.lstat().st_size for top in _everything(config) for path in (top, *top.rglob("*"))
    )


def has_particle_file(stem: Path) -> bool:
    """Tell whether a particle file is whole, and remove the parts of one that was cut short."""
    if any(file_names(stem, files)[0].exists() for files in (1, 2)):
        return True
    for path in matching(stem.parent, rf"{stem.name}\.\d+\.hdf5"):
        remove(path)
    return False


def _read_record(path: Path) -> JsonDict | None:
    """Read a report or a marker, or return None if it is missing or corrupt.

    Any other failure to read it is an error.
    """
    with suppress(Damaged):
        with reading(path):
            record = json.loads(path.read_text())
            version = record["format_version"]
            record = {name: record[name] for name in ("config", "checksums")}
        check_version("run record", version, path)
        return record
    return None


def _records_in(folder: Path) -> Iterator[JsonDict]:
    """Yield the records in a folder's report and marker, as far as they can be read."""
    for name in (REPORT, _MARKER):
        if record := _read_record(folder / name):
            yield record


def _own_records(config: Config) -> Iterator[tuple[Path, JsonDict]]:
    """Yield each result and piece of unfinished work, with what it says of the run that made it."""
    for path in _everything(config):
        with suppress(Damaged):
            if re.fullmatch(CHECKPOINTS, path.name):
                yield path, Archive("checkpoint", path / CHECKPOINT_MANIFEST).card
            elif path.name.startswith(_TILES):
                yield path, Archive("sCOLA fields", path / FIELDS_MANIFEST).card
        if path.suffix == ".txt":
            yield path, {"config": read_columns_config(path), "checksums": {}}
        elif path.suffix == ".hdf5":
            kinds = {"galaxies": "galaxy catalogue", "density": "grid", "haloes": "halo catalogue"}
            kinds[SUMMARY] = "summary"
            kinds["lensing"] = "table of cross-spectra"
            kind = next((kinds[word] for word in kinds if word in path.name), "snapshot")
            yield path, {"config": read_stamp(kind, path), "checksums": {}}


def stored_model(folders: Iterable[str]) -> str | None:
    """Return the name of the model that the first run found in `folders` was begun with."""
    for folder in folders:
        for record in _records_in(Path(folder)):
            return record["config"].get("emulator", {}).get("model")
    return None


def finished_record(folder: Path) -> JsonDict:
    """Return the "config" and the inputs' "checksums" of the run that has finished in a folder."""
    if (record := _read_record(folder / REPORT)) is None:
        raise InputError(f"{folder} holds no finished run: it has no readable {REPORT}")
    return record


def finds_haloes(folder: Path) -> bool:
    """Tell whether the folder holds a run, finished or not, that writes halo catalogues."""
    return any(record["config"].get("haloes", {}).get("find") for record in _records_in(folder))


def inputs_of(config: Config) -> dict[str, str | None]:
    """Return the files that a run reads, by config key, without any :/dataset or :COLUMN."""
    names = {
        "initial.power_spectrum": config.initial.power_spectrum,
        "initial.field": config.initial.field,
        "initial.white_noise": config.initial.white_noise,
        "emulator.model": config.emulator.model,
        "survey.footprint": config.survey.footprint,
        **config.n_of_z_files,
    }
    tables = (each for each in config.lensing.sources if isinstance(each, str))
    for number, name in enumerate(tables, 1):
        names["lensing.sources" if number == 1 else f"lensing.sources ({number})"] = name
    return {key: name and _file_of(name) for key, name in names.items()}


def _file_of(location: str) -> str:
    path, part = file_and_dataset(location)
    return split_column(location)[0] if part is None else str(path)


@contextmanager
def owned(comm: Communicator, config: Config, names: Names = None) -> Iterator[None]:
    """Be the one writer in the run's folder, or that of some of its tiles. Collective."""
    folder = Path(config.output.directory)
    with owning(comm, folder, names):
        comm.on_root(lambda: finish_removing(folder, inputs_of(config), names))
        yield


def refuse_a_run(folder: Path) -> None:
    """Refuse to put a command's products among a run's files."""
    if (folder / REPORT).exists():
        raise InputError(
            f"{folder} holds a run, whose files must stay as its {REPORT} says: "
            "choose another --output"
        )
    if _unfinished(folder) or matching(folder, _WORKING):
        raise InputError(
            f"{folder} holds a run that has not finished, and would take these files for its own: "
            "choose another --output"
        )


@contextmanager
def owned_for(
    comm: Communicator,
    command: str,
    folder: Path,
    inputs: Mapping[str, str | None],
    overwrite: bool,
    tracers: Iterable[str] = (),
) -> Iterator[None]:
    """Be the one writer of what `galaxies` or `lensing` makes in a folder. Collective.

    With `overwrite`, all that the command made there before goes first, so old and new never mix.
    `tracers` are the names of those that it is about to write.
    """
    names = [command]

    def clear() -> None:
        refuse_a_run(folder)
        finish_removing(folder, inputs, names)
        pattern = _with_tracers(_PRODUCTS[command], folder, tracers)
        existing = matching(folder, pattern)
        spare_inputs(existing, inputs)
        refuse_existing(existing, overwrite)
        half_written = matching(folder, rf"\.({pattern}){re.escape(PARTIAL)}")
        remove_all(folder, [*existing, *half_written], names)

    with owning(comm, folder, names):
        comm.on_root(clear)
        yield


def inspect(run: RunRecord, overwrite: bool, resume: bool) -> str:
    """Return whether the run is "new", "unfinished" or "finished", or refuse to let it go ahead."""
    config = run.config
    folder = Path(config.output.directory)
    existing = _everything(config)
    spare_inputs(existing, inputs_of(config))
    if resume and existing:
        for name, state in ((REPORT, "finished"), (_MARKER, "unfinished")):
            if record := _read_record(folder / name):
                run.check_same(record, f"the run in {folder}")
                return state
        if _working(config):  # the hidden marker is easily lost in a copy
            for path, record in _own_records(config):
                run.check_same(record, str(path))
            return "unfinished"
    if existing and not overwrite:
        go_on = "--resume to go on with it, " if _working(config) or _unfinished(folder) else ""
        raise InputError(
            f"{existing[0].parent} already holds output ({existing[0].name}): pass {go_on}"
            "--overwrite to replace it, or choose another output.directory"
        )
    return "new"


def _unfinished(folder: Path) -> bool:
    return (folder / _MARKER).exists()


def begin(run: RunRecord, state: str) -> None:
    """Make the folder ready for a run in the `state` that `inspect` has allowed."""
    config = run.config
    folder = Path(config.output.directory)
    half_written = _with_tracers(_HALF_WRITTEN, folder, config.tracers)
    if state == "new":
        remove_all(folder, files_of(config))
    for path in (*matching(folder, half_written), partial_name(work_folder(config))):
        remove(path)
    if state != "finished" and not _unfinished(folder):
        write_json("run record", folder / _MARKER, run.card)


def reopen(folder: Path) -> None:
    """Make a finished run an unfinished one, which keeps its files and writes those it lacks."""
    with writing(folder / REPORT):
        os.replace(folder / REPORT, folder / _MARKER)


def tidy(config: Config, keep_tiles: bool = False) -> None:
    """Remove what only an unfinished run needs, once the report is written."""
    for path in (*_working(config), Path(config.output.directory, _MARKER)):
        if not (keep_tiles and path.name.startswith(_TILES)):
            remove(path)


def drop_old_checkpoints(folder: Path) -> None:
    """Remove all but the last two checkpoints. The older is kept in case the newer is damaged."""
    for path in matching(folder, CHECKPOINTS)[:-2]:
        remove(path)
