"""The only code that removes or replaces a user's files. It never touches a command's inputs."""

import itertools
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from coca_mpi.errors import InputError
from coca_mpi.io.files import partial_name, writing


def _route(path: Path) -> set[Path]:
    """Every file, folder and link that opening `path` goes through."""
    found: set[Path] = set()
    for step in (path.absolute(), *path.absolute().parents):
        entry = step.parent.resolve() / step.name
        found.add(entry)
        if entry.is_symlink():
            found |= _route(entry.parent / entry.readlink())
    return found


def spare_inputs(doomed: Iterable[Path], inputs: Mapping[str, str | Path | None]) -> None:
    """Refuse if one of the `inputs`, given by key, would go with the `doomed` files and folders."""
    entries = {path.parent.resolve() / path.name for path in doomed}
    for key, name in inputs.items():
        if name and os.path.exists(name) and entries & _route(Path(name)):
            raise InputError(
                f"{key} is {name}, which this command would remove or replace: "
                "move that file, or choose another output folder"
            )


def remove(path: Path) -> None:
    """A folder is renamed first, so that a kill cannot leave half of it under its name."""
    with writing(path):
        if not path.is_dir() or path.is_symlink():
            path.unlink(missing_ok=True)
            return
        hidden = path if path.name.startswith(".") else partial_name(path)
        if hidden != path:
            remove(hidden)
            os.rename(path, hidden)
        shutil.rmtree(hidden)


def set_aside(path: Path) -> Path:
    """Give something damaged a name that no command reads or removes, and return it."""
    names = (path.with_name(f"damaged_{n}_{path.name}") for n in itertools.count(1))
    free = next(name for name in names if not name.exists())
    with writing(path):
        os.rename(path, free)
    return free
