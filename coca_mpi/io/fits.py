"""FITS tables, written a few rows at a time, and HEALPix maps in them. astropy makes the header."""

import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from coca_mpi.config.syntax import JsonDict
from coca_mpi.io.archives import reading
from coca_mpi.io.file_kinds import refuse_other_kind
from coca_mpi.io.files import atomic, partial_name, sync, writing
from coca_mpi.io.formats import VERSIONS, check_version
from coca_mpi.io.parallel_hdf5 import atomic_on_all_ranks, write_in_rank_order
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.version import __version__

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, Header

_BLOCK = 2880  # bytes
_PER_ROW = 1024  # pixels, as healpy has them
UNSEEN = -1.6375e30  # HEALPix's value for a pixel without data


def _card_value(value: object) -> object:
    """Escape a card's text as in Python, so that `unicode_escape` decodes it.

    A card holds printable ASCII alone. astropy also misreads a quote before a slash, an ampersand
    or spaces at the end, and text such as "a: 1".
    """
    if isinstance(value, tuple):  # a value and its comment
        return tuple(map(_card_value, value))
    if not isinstance(value, str):
        return value
    text = value.encode("unicode_escape").decode()
    return re.sub(r"'|[& ]$|:(?= *[-+.\d])", lambda match: f"\\x{ord(match[0]):02x}", text)


def _headers(
    kind: str, row: np.dtype, count: int, cards: Mapping[str, object], config: JsonDict
) -> bytes:
    """Return all that comes before the rows of a table."""
    from astropy.io import fits

    header = fits.BinTableHDU(np.zeros(0, row)).header
    header.update({name: _card_value(value) for name, value in cards.items()})
    header.update(NAXIS2=count, FORMATV=VERSIONS[kind], COCAMPI=__version__)
    header["CONFIG"] = json.dumps(config).replace("\x7f", r"\u007f").replace("'", r"\u0027")
    return (fits.PrimaryHDU().header.tostring() + header.tostring()).encode()


def _big_endian(rows: np.ndarray) -> np.ndarray:
    return rows.astype(rows.dtype.newbyteorder(">"))


def write_table(
    kind: str,
    path: Path,
    row: np.dtype,
    count: int,
    chunks: Iterable[np.ndarray],
    cards: Mapping[str, object],
    config: JsonDict,
    extensions: Sequence["BinTableHDU"] = (),
) -> None:
    """Write a table of `count` rows of the type `row`, from `chunks`, and then the `extensions`."""
    with atomic(path) as file:
        file.write(_headers(kind, row, count, cards, config))
        for chunk in chunks:
            file.write(_big_endian(chunk).data)
        file.write(bytes(-file.tell() % _BLOCK))
        for extension in extensions:
            file.write(_extension_bytes(extension))


def write_shared_table(
    comm: Communicator,
    kind: str,
    path: Path,
    row: np.dtype,
    count: int,
    chunks: Iterable[np.ndarray],
    cards: Mapping[str, object],
    config: JsonDict,
) -> None:
    """Write a table of `count` rows of the type `row`, from all ranks' `chunks`. Collective.

    Each rank must have as many chunks. All ranks' first ones come first, in rank order.
    """

    def create() -> int:
        headers = _headers(kind, row, count, cards, config)
        size = len(headers) + count * row.itemsize
        with writing(path), open(partial_name(path), "wb") as file:
            file.write(headers)
            file.truncate(size + -size % _BLOCK)
            sync(file)
        return len(headers)

    with atomic_on_all_ranks(comm, [path]):
        offset = comm.on_root(create)
        for chunk in chunks:
            write_in_rank_order(comm, path, offset, _big_endian(np.asarray(chunk)))
            offset += comm.total(chunk.nbytes)


def _extension_bytes(extension: "BinTableHDU") -> bytes:
    from astropy.io import fits

    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), extension]).writeto(buffer)
    return buffer.getvalue()[_BLOCK:]  # the empty primary header fills one block


def write_map(
    kind: str,
    path: Path,
    nside: int,
    row: np.dtype,
    chunks: Iterable[np.ndarray],
    cards: Mapping[str, object],
    config: JsonDict,
    extensions: Sequence["BinTableHDU"] = (),
) -> None:
    """Write a HEALPix map in RING order from `chunks`, with a column for each field of `row`.

    Every pixel is stored. HEALPix's label "PARTIAL" would mean that they are not, so a map whose
    card FSKY is under 1 has no label.
    """
    pixels = 12 * nside**2
    header = {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "RING",
        "NSIDE": nside,
        "FIRSTPIX": 0,
        "LASTPIX": pixels - 1,
        "INDXSCHM": "IMPLICIT",
        "COORDSYS": "C",
        "EXTNAME": "xtension",
    }
    if cards["FSKY"] == 1:
        header["OBJECT"] = "FULLSKY"
    if len(row.descr) == 1 and pixels > _PER_ROW:
        row = np.dtype([(*row.descr[0], _PER_ROW)])
        pixels = pixels // _PER_ROW
    write_table(kind, path, row, pixels, chunks, {**header, **cards}, config, extensions)


def read_shell(path: Path) -> tuple[np.ndarray, "Header"]:
    """Return the mass in each pixel, which is read from the disk as it is used, and the header."""
    from astropy.io import fits

    refuse_other_kind("shell", path)
    with reading(path):
        table, header = fits.getdata(path, 1, header=True, memmap=True)
        mass = np.ravel(table["MASS"])
    check_version("shell", header.get("FORMATV"), path)
    return mass, header


def read_table(kind: str, path: Path, stop: int | None = None) -> tuple[np.ndarray, "Header"]:
    """Return the rows that `write_table` was given, up to `stop`, and the header."""
    from astropy.io import fits

    refuse_other_kind(kind, path)
    with reading(path):
        table, header = fits.getdata(path, 1, header=True, memmap=True)
        stored = np.asarray(table)[:stop]
        rows = stored.astype(np.dtype(stored.dtype.descr).newbyteorder("="))
    check_version(kind, header.get("FORMATV"), path)
    return rows, header
