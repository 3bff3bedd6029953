"""What a key may hold. Each kind checks a value and returns it in canonical form."""

import dataclasses
import numbers
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar, cast

from coca_mpi.config.paths import expanded
from coca_mpi.config.syntax import as_typed, parse_list, parse_value
from coca_mpi.errors import InputError

T = TypeVar("T")
_FLAG_WORDS = {
    **dict.fromkeys(("true", "t", ".true.", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "f", ".false.", "no", "off", "0"), False),
}


class Kind(NamedTuple, Generic[T]):
    """The values that a key takes, which `expected` describes for messages.

    `convert(value, folder)` takes a value, or text as it was typed, and the folder that paths start
    from. It raises ValueError for any other value, or an InputError with a reason of its own.
    """

    expected: str
    convert: Callable[[object, Path], T]


def key(default: T, kind: Kind) -> T:
    """Declare a field of a config section."""
    return dataclasses.field(default=default, metadata={"kind": kind})


def _in_range(value: object, low: float, high: float) -> float:
    """Return a number from `low` to `high`, in its own type, or raise ValueError."""
    value = as_typed(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError
    found = cast(float, value)
    if not low <= found <= high:
        raise ValueError
    return found


def number(low: float, high: float) -> Kind[float]:
    def convert(value: object, folder: Path) -> float:
        return float(_in_range(value, low, high))

    return Kind(f"a number from {low:g} to {high:g}", convert)


def whole(low: int, high: int, multiple: int = 1) -> Kind[int]:
    def convert(value: object, folder: Path) -> int:
        found = _in_range(value, low, high)
        if found % multiple:
            raise ValueError
        return int(found)

    name = {1: "a whole number", 2: "an even number"}.get(multiple, f"a multiple of {multiple}")
    return Kind(f"{name} from {low} to {high}", convert)


def choice(*words: str) -> Kind[str]:
    def convert(value: object, folder: Path) -> str:
        if isinstance(value, str):
            word = value.strip().lower().replace("_", "-")
            if word in words:
                return word
        raise ValueError

    return Kind(" or ".join(f'"{word}"' for word in words), convert)


def either(*kinds: Kind) -> Kind:
    """Return a kind that converts a value by the first of the `kinds` that takes it."""

    def convert(value: object, folder: Path) -> object:
        for kind in kinds:
            try:
                return kind.convert(value, folder)
            except InputError:
                raise
            except ValueError:
                continue
        raise ValueError

    return Kind(", or ".join(kind.expected for kind in kinds), convert)


def several(kind: Kind, fewest: int, most: int) -> Kind:
    """Return the kind of a list of such values. One bare value stands for a list of one."""

    def convert(value: object, folder: Path) -> tuple:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, str):
            value = parse_list(value)
        items = value if isinstance(value, list | tuple) else [value]
        if not fewest <= len(items) <= most:
            raise ValueError
        return tuple(kind.convert(item, folder) for item in items)

    count = str(most) if fewest == most else f"{fewest} to {most}"
    return Kind(f"a list of {count} values, each {kind.expected}", convert)


def _flag(value: object, folder: Path) -> bool:
    if isinstance(value, str):
        value = _FLAG_WORDS.get(value.strip().lower(), parse_value(value))
    if not isinstance(value, bool):
        raise ValueError
    return value


def _path(value: object, folder: Path) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str | os.PathLike):
        raise ValueError
    text = os.fspath(value)
    if not text.strip() or "\0" in text or len(text) >= 4096:
        raise ValueError
    if isinstance(value, str):
        text = expanded(text)
    return os.path.join(folder, os.path.expanduser(text))


def _source(value: object, folder: Path) -> float | str:
    """Convert a redshift or a path. A number that is out of range may still name a file."""
    with suppress(ValueError):
        return _SOURCE_REDSHIFT.convert(value, folder)
    if isinstance(as_typed(value), numbers.Real) and not os.path.isfile(folder / str(value)):
        raise InputError(f"a source's redshift must be {_SOURCE_REDSHIFT.expected}, not {value}")
    return _path(value, folder)


def _name(value: object, folder: Path) -> str:
    if isinstance(value, str) and re.fullmatch(r"[\w-]+", value) and not (folder / value).is_file():
        return value.lower()
    raise ValueError


def seconds_in(duration: str) -> int:
    """Return the seconds in "[D-]HH:MM:SS", or raise ValueError."""
    match = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]?\d):([0-5]?\d)", duration)
    if match is None:
        raise ValueError
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _duration(value: object, folder: Path) -> str:
    text = str(value).strip()  # it may be a datetime.time
    if seconds_in(text) == 0:
        raise ValueError
    return text


FLAG = Kind("true or false", _flag)
PATH = Kind("a path", _path)
_SOURCE_REDSHIFT = number(1e-3, 1e4)
SOURCE = Kind(f"{_SOURCE_REDSHIFT.expected}, or a path", _source)
NAME = Kind("a name", _name)
DURATION = Kind('a duration such as "11:50:00" or "2-00:00:00"', _duration)
AUTO = choice("auto")
LINKING_LENGTH = number(0.01, 0.5)  # mean particle spacings
