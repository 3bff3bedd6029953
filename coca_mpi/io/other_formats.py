"""Names the format of a snapshot that is not HDF5, so that its refusal can say what it is."""

import struct
from pathlib import Path

_SIGNATURES = {b"#ASDF": "Abacus's ASDF format", b"HACC01": "HACC's GenericIO format"}
_BIGFILE = "the bigfile format of FastPM and MP-Gadget"
_RAMSES = "RAMSES's format"


def _by_first_bytes(start: bytes) -> str | None:
    for order in "<>":
        # GADGET has Fortran records, which begin and end with their length.
        words = struct.unpack(f"{order}66i", start.ljust(264, b"\0"))
        if words[0] == words[65] == 256 or (words[0] == 8 and start[4:8] == b"HEAD"):
            return "GADGET's binary format (SnapFormat 1 or 2; 3 is HDF5)"
        total, dimensions, *by_type = words[2:7]
        if dimensions == 3 and total == sum(by_type) > 0:
            return "the tipsy format of PKDGRAV and ChaNGa"
        if words[0] == words[2] == words[3] == words[5] == 4 and words[4] == 3:
            return _RAMSES
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None)


def other_format(path: Path) -> str | None:
    """Of a file or a folder; None if it is none that we know, or cannot be read."""
    try:
        if path.is_dir():
            if (path / "Header/attr-v2").exists():
                return _BIGFILE
            return _RAMSES if any(path.glob("info_?????.txt")) else None
        if path.match("info_?????.txt"):
            return _RAMSES
        if not path.is_file():
            return None
        with open(path, "rb") as file:
            return _by_first_bytes(file.read(264))
    except OSError:
        return None
