"""Files that appear under their final name only when they are whole."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import h5py

from coca_mpi.errors import InputError, RunError
from coca_mpi.io.ownership import confirm_claims

PARTIAL = ".partial"


def partial_name(path: Path) -> Path:
    """Hidden, so that no pattern such as snapshot_* matches an unfinished file."""
    return path.with_name(f".{path.name}{PARTIAL}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into a message that names the file."""
    try:
        confirm_claims()
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "the disk or the quota is full" if full else error.strerror or str(error)
        raise RunError(f"cannot write {path}: {cause}") from None


def sync(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A binary file that takes the name `path` once the block has succeeded."""
    partial = partial_name(path)
    try:
        with writing(path):
            with open(partial, "w+b") as file:
                yield file
                sync(file)
            confirm_claims()
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def file_and_dataset(location: str) -> tuple[Path, str | None]:
    """Those of ics.h5:/delta. A colon may also be part of a path."""
    if not Path(location).is_file():
        for colon in reversed([match.start() for match in re.finditer(":", location)]):
            if Path(location[:colon]).is_file():
                return Path(location[:colon]), location[colon + 1 :]
    return Path(location), None


def open_hdf5(path: Path) -> h5py.File:
    """For reading. Never locks, since many cluster file systems cannot."""
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        # Through a file object, HDF5 neither locks nor minds that the caller has the file open.
        # It must be buffered: h5py ignores a short read, and a raw one stops at 2 GiB.
        return h5py.File(open(path, "rb"), "r")
    except OSError as error:
        raise InputError(f"cannot read {path} as HDF5: {error}") from None


def prepare_folder(folder: Path) -> None:
    """Make a folder, and prove that it can be written."""
    probe = partial_name(folder / f"probe{os.getpid()}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"probe")
        probe.unlink(missing_ok=True)  # a process on another node may share the name
    except OSError as error:
        raise InputError(f"cannot write in the folder {folder}: {error.strerror}") from None
