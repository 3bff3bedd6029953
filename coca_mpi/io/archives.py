"""Arrays with a JSON card, as .npz: atomic, versioned, and checksummed by the zip format."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.errors import InputError
from coca_mpi.io.files import atomic
from coca_mpi.io.formats import check_version, stamp

_CARD = "card.json"


class Damaged(InputError):
    """A stored file that is missing, cut short or corrupt."""


def save_archive(
    kind: str, path: Path, card: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_CARD, json.dumps({**stamp(kind), **card}))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


class Archive:
    """Opens the file anew for each read, and checks whatever it reads."""

    def __init__(self, kind: str, path: Path) -> None:
        self.path = path
        with self._open() as archive:
            self.card: dict[str, Any] = json.loads(archive.read(_CARD))
        check_version(kind, self.card.get("format_version"), path)

    @contextmanager
    def _open(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except Exception as error:  # corrupt bytes can fail in any way at all
            raise Damaged(f"{self.path} is missing or damaged ({error})") from None

    def __getitem__(self, name: str) -> np.ndarray:
        with self._open() as archive, archive.open(f"{name}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # the checksum is compared only at the end
                raise ValueError("an array is shorter than its data")
            return values

    def verify(self) -> None:
        with self._open() as archive:
            if name := archive.testzip():
                raise ValueError(f"the checksum of {name} does not match")
