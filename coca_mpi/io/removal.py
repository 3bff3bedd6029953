"""The only code that removes or replaces a user's files. It never touches a command's inputs."""

import itertools
import json
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from coca_mpi.errors import InputError
from coca_mpi.io.files import partial_name, write_text, writing
from coca_mpi.io.ownership import Names, overlap, unless_gone


def _route(path: Path) -> set[Path]:
    """Return every file, folder and link that opening `path` goes through."""
    found: set[Path] = set()
    for step in (path.absolute(), *path.absolute().parents):
        entry = step.parent.resolve() / step.name
        found.add(entry)
        if entry.is_symlink():
            found |= _route(entry.parent / entry.readlink())
    return found


def spare_inputs(paths: Iterable[Path], inputs: Mapping[str, str | Path | None]) -> None:
    """Refuse if one of the `inputs`, given by key, would be removed along with the `paths`."""
    entries = {path.parent.resolve() / path.name for path in paths}
    for key, name in inputs.items():
        if name and os.path.exists(name) and entries & _route(Path(name)):
            raise InputError(
                f"{key} is {name}, which this command would remove or replace: "
                "move that file, or choose another output folder"
            )


def remove(path: Path) -> None:
    """Remove a file or folder. A folder is renamed first, so a kill cannot leave half of it."""
    with writing(path):
        if not path.is_dir() or path.is_symlink():
            path.unlink(missing_ok=True)
            return
        hidden = path if path.name.startswith(".") else partial_name(path)
        if hidden != path:
            remove(hidden)
            os.rename(path, hidden)
        shutil.rmtree(hidden)


def remove_all(folder: Path, paths: Sequence[Path], names: Names = None) -> None:
    """Remove `paths`, as the owner of `names` in the folder. A subfolder goes if that empties it.

    The paths in the folder are listed in a file before any goes, so that after a kill
    `finish_removing` can remove the rest.
    """
    inside = [str(path.relative_to(folder)) for path in paths if path.is_relative_to(folder)]
    listing = folder / f".removing_{secrets.token_hex(8)}.json"
    if inside:
        owned = None if names is None else list(names)
        write_text(listing, json.dumps({"format_version": 1, "names": owned, "paths": inside}))
    _remove_listed(listing, paths)


def _remove_listed(listing: Path, paths: Sequence[Path]) -> None:
    for path in paths:
        remove(path)
    for parent in {path.parent for path in paths}:
        if parent.parent == listing.parent:
            with suppress(OSError):
                parent.rmdir()
    remove(listing)


def finish_removing(
    folder: Path, inputs: Mapping[str, str | Path | None], names: Names = None
) -> None:
    """Complete a `remove_all` that was cut short, as the new owner of `names` in the folder."""
    for listing in folder.glob(".removing_*.json"):
        card = None
        with unless_gone():  # it may be that of another part of a suite, which has just ended
            card = json.loads(listing.read_text())
        if card is None or not overlap(card["names"], names):
            continue
        if names is not None and (card["names"] is None or set(card["names"]) - set(names)):
            raise InputError(
                f"an --overwrite of {folder} was cut short: first run that command again with "
                "--resume"
            )
        paths = [folder / name for name in card["paths"] if ".." not in Path(name).parts]
        paths = [path for path in paths if path.is_relative_to(folder)]
        spare_inputs(paths, inputs)
        _remove_listed(listing, paths)


def set_aside(path: Path, reason: str = "damaged") -> Path:
    """Give a file or folder a name that no command reads or removes, and return it."""
    names = (path.with_name(f"{reason}_{n}_{path.name}") for n in itertools.count(1))
    free = next(name for name in names if not name.exists())
    with writing(path):
        os.rename(path, free)
    return free
