"""Opens and writes files. A file appears under its final name only when it is whole."""

import errno
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from coca_mpi.errors import InputError, RunError, Stopped
from coca_mpi.io.ownership import confirm_claims

log = logging.getLogger(__name__)
PARTIAL = ".partial"
PAGE = 1 << 16  # bytes; the largest page that clusters use. An NFS client rewrites whole pages.


def partial_name(path: Path) -> Path:
    """Return the name of a file while it is written: hidden, so that snapshot_* cannot match it."""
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


def write_at(file: IO[bytes], offset: int, values: np.ndarray) -> None:
    file.seek(offset)
    file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def sync(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the name `path` once the block has succeeded."""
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
    """Split a location such as ics.h5:/delta. A colon may also be part of the file's path."""
    if not Path(location).is_file():
        for colon in reversed([match.start() for match in re.finditer(":", location)]):
            if Path(location[:colon]).is_file():
                return Path(location[:colon]), location[colon + 1 :]
    return Path(location), None


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, with no lock, since many cluster file systems cannot lock."""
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


@contextmanager
def optional_picture(path: Path) -> Iterator[None]:
    """Turn any failure to import, build or save a picture into a warning, so that the run goes on.

    The block must make no collective call.
    """
    try:
        yield
    except Stopped:
        raise
    except Exception as error:
        confirm_claims()  # a job that has lost its folder must still end
        log.warning("the picture %s is left out: %s: %s", path, type(error).__name__, error)
