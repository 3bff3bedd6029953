"""Which files in the output folder are a run's, and what may be done to them."""

import json
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from coca_mpi.config.schema import Config
from coca_mpi.emulator.catalogue import was_automatic
from coca_mpi.errors import InputError
from coca_mpi.io.files import PARTIAL, prepare_folder, writing
from coca_mpi.io.formats import check_version, write_json
from coca_mpi.io.gadget import file_names
from coca_mpi.simulation.setup import Setup

REPORT = "run.json"
SPOOL = ".lightcone_parts"
TILES = "scola_tiles"
_MARKER = ".unfinished.json"
_WORKING = re.compile(rf"checkpoint_\d{{5,}}|{re.escape(SPOOL)}|{TILES}")
_RESULTS = re.compile(
    r"((snapshot|subsample)_\d{3,}|lightcone)(\.\d+)?\.hdf5"
    r"|power_\d{3,}\.txt|density_\d{3,}\.(png|hdf5)|shell_\d{3,}\.fits|sky\.png"
)


def matching(folder: Path, pattern: re.Pattern[str] | str) -> list[Path]:
    paths = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in paths if re.fullmatch(pattern, path.name))


def size_of_output(folder: Path) -> int:
    inner = [path for top in matching(folder, _WORKING) for path in top.rglob("*")]
    return sum(path.lstat().st_size for path in (*matching(folder, _RESULTS), *inner))


def remove(path: Path) -> None:
    with writing(path):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def has_particle_file(stem: Path) -> bool:
    """Whether it is whole. The first parts of one that was cut short are removed."""
    if any(file_names(stem, files)[0].exists() for files in (1, 2)):
        return True
    for path in matching(stem.parent, rf"{stem.name}\.\d+\.hdf5"):
        remove(path)
    return False


def _read_record(path: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(path.read_text())
        check_version("run record", record["format_version"], path)
        return {name: record[name] for name in ("config", "checksums")}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return None


def continued(config: Config, folders: Iterable[str]) -> Config:
    """The config to go on with: work in `folders` keeps the model that "auto" began it with."""
    paths = (Path(folder, name) for folder in folders for name in (REPORT, _MARKER))
    if record := next(filter(None, map(_read_record, paths)), None):
        model = record["config"].get("emulator", {}).get("model", "")
        if was_automatic(model, config):
            return config.changed("emulator", model=model)
    return config


def inspect(setup: Setup, overwrite: bool, resume: bool) -> str:
    """Whether the run is "new", "unfinished" or "finished". Refuses one that may not go ahead."""
    folder = Path(setup.config.output.directory)
    prepare_folder(folder)
    working = matching(folder, _WORKING)
    existing = [*matching(folder, re.escape(REPORT)), *matching(folder, _RESULTS), *working]
    if resume and existing:
        for name, state in ((REPORT, "finished"), (_MARKER, "unfinished")):
            if record := _read_record(folder / name):
                setup.check_same(record, f"the run in {folder}")
                return state
        if working:  # checkpoints and tiles carry records of their own
            return "unfinished"
    if existing and not overwrite:
        go_on = "--resume to go on with it, " if (folder / _MARKER).exists() else ""
        raise InputError(
            f"{folder} already holds output ({existing[0].name}): pass {go_on}--overwrite to "
            "replace it, or choose another output.directory"
        )
    return "new"


def claim(setup: Setup, state: str) -> None:
    """Make the folder ready. Files that are not a run's are never touched."""
    folder = Path(setup.config.output.directory)
    if state == "new":
        for path in (
            folder / REPORT,
            folder / _MARKER,
            *matching(folder, _WORKING),
            *matching(folder, _RESULTS),
        ):
            remove(path)
        write_json("run record", folder / _MARKER, setup.record)
    for path in folder.glob(f".*{PARTIAL}"):
        remove(path)


def tidy(folder: Path, keep_tiles: bool = False) -> None:
    """Remove what only an unfinished run needs."""
    for path in (*matching(folder, _WORKING), folder / _MARKER):
        if not (keep_tiles and path.name == TILES):
            remove(path)
