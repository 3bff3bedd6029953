"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from coca_mpi.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOK_ALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[:400:2]
    odd = data[1:400:2]
    if odd and odd.count(0) > 0.8 * len(odd) and 0 not in even:
        return "utf-16-le"
    if even and even.count(0) > 0.8 * len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8"


def read_text(path: Path, what: str, limit: int) -> str:
    """Read a file of at most `limit` bytes, and give it Unix line ends. `what` names it."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"the {what} {path} is larger than the limit of {limit >> 20} MiB")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # numbers read alike in every code page
    if "\0" in text:
        raise InputError(f"the {what} {path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_LOOK_ALIKES)
