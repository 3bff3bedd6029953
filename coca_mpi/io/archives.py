"""Arrays with a JSON card, as .npz: atomic, versioned, and checksummed by the zip format."""

import errno
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np

from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError, RunError
from coca_mpi.io.files import atomic
from coca_mpi.io.formats import check_version, stamp

T = TypeVar("T")
_CARD = "card.json"
_ERRNOS_OF_DAMAGE = (None, errno.ENOENT, errno.EINVAL)  # no system error, no file, a bad offset


class Damaged(InputError):
    """A stored file that is missing, cut short or corrupt."""


def _unreadable(path: Path, error: BaseException) -> RunError:
    cause = "there is not enough memory" if isinstance(error, MemoryError) else error
    return RunError(f"cannot read {path}: {cause}. It is left as it is: try again")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Tell a file that is `Damaged` from a machine that cannot read it just now."""
    try:
        yield
    except Exception as error:
        # zipfile reports a failed read as a bad file, with the true cause behind it.
        for cause in (error, error.__context__):
            if (
                isinstance(cause, MemoryError)
                or getattr(cause, "errno", None) not in _ERRNOS_OF_DAMAGE
            ):
                raise _unreadable(path, cause or error) from None
        raise Damaged(f"{path} is missing or damaged ({error})") from None


def save_archive(
    kind: str, path: Path, card: Mapping[str, object], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write `arrays` and a JSON `card`, stamped with the format version of this `kind` of file."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_CARD, json.dumps({**stamp(kind), **card}))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def under_prefix(prefix: str, arrays: Mapping[str, T]) -> dict[str, T]:
    """Select the stored arrays whose names start with `prefix`, and drop it from their names."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


class Archive:
    """A stored archive's `card`, and its arrays by name. Each read opens the file and checks it."""

    def __init__(self, kind: str, path: Path) -> None:
        self.path = path
        with reading(path), zipfile.ZipFile(path) as archive:
            self.card: JsonDict = json.loads(archive.read(_CARD))
        check_version(kind, self.card.get("format_version"), path)

    def __contains__(self, name: str) -> bool:
        with reading(self.path), zipfile.ZipFile(self.path) as archive:
            return f"{name}.npy" in archive.namelist()

    def __getitem__(self, name: str) -> np.ndarray:
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
                values = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):  # the checksum is compared only at the end
                    raise ValueError("an array is shorter than its data")
                return values
        except Exception as error:  # corrupt bytes can fail in any way, so the checksum decides
            self.verify()
            raise _unreadable(self.path, error) from None

    def verify(self) -> None:
        """Raise `Damaged` unless every checksum matches."""
        with reading(self.path), zipfile.ZipFile(self.path) as archive:
            if name := archive.testzip():
                raise ValueError(f"the checksum of {name} does not match")
