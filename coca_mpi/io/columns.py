"""Results as text tables that numpy.loadtxt reads."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.io.files import write_text
from coca_mpi.io.formats import stamp


class NotedColumns(NamedTuple):
    """A result's columns by title, and the notes that go above them."""

    notes: list[str]
    columns: dict[str, np.ndarray]


def format_columns(
    notes: Sequence[str], columns: Mapping[str, np.ndarray], config: JsonDict
) -> str:
    """Return a table's text: comment lines, and then one row for each element of the columns."""
    # Escaped, so that a line break in a user's file name cannot end a comment.
    comments = [note.encode("unicode_escape").decode() for note in notes]
    comments += [json.dumps(stamp("table", config)), "  ".join(columns)]
    rows = (
        " ".join(f"{value:.8e}" for value in row) for row in zip(*columns.values(), strict=True)
    )
    return "\n".join([*(f"# {comment}" for comment in comments), *rows, ""])


def write_columns(
    path: Path, notes: Sequence[str], columns: Mapping[str, np.ndarray], config: JsonDict
) -> None:
    write_text(path, format_columns(notes, columns, config))


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """Return the `columns` that `write_columns` was given."""
    lines = path.read_text("utf-8").splitlines()
    titles = [line for line in lines if line.startswith("#")][-1].split()[1:]
    rows = np.array([line.split() for line in lines if not line.startswith("#")], float)
    return dict(zip(titles, rows.reshape(-1, len(titles)).T, strict=True))


def read_columns_config(path: Path) -> JsonDict:
    """Return the config that `write_columns` recorded."""
    for line in path.read_text(errors="replace").splitlines():
        if line.startswith('# {"format_version"'):
            return json.loads(line[2:])["config"]
    raise InputError(f"{path} was not written by coca_mpi")
