"""What a key may hold. Each kind checks a value and returns it in canonical form."""

import dataclasses
import math
import numbers
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from coca_mpi.config.paths import expanded
from coca_mpi.config.syntax import parse_list, parse_value
from coca_mpi.errors import InputError

_FLAG_WORDS = {
    **dict.fromkeys(("true", "t", ".true.", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "f", ".false.", "no", "off", "0"), False),
}


class Kind(NamedTuple):
    """`convert(value, folder)` raises ValueError unless the value is `expected`.

    The value may be text as it was typed. An InputError gives a reason of its own.
    """

    expected: str
    convert: Callable[[Any, Path], Any]


def key(default: Any, kind: Kind) -> Any:
    """A field of a config section."""
    return dataclasses.field(default=default, metadata={"kind": kind})


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError


def number(low: float, high: float) -> Kind:
    def convert(value: Any, folder: Path) -> float:
        value = parse_value(value) if isinstance(value, str) else value
        _require(isinstance(value, numbers.Real) and not isinstance(value, bool))
        _require(low <= value <= high)
        return float(value)

    return Kind(f"a number from {low:g} to {high:g}", convert)


def whole(low: int, high: int, multiple: int = 1) -> Kind:
    def convert(value: Any, folder: Path) -> int:
        value = parse_value(value) if isinstance(value, str) else value
        number(-math.inf, math.inf).convert(value, folder)
        _require(low <= value <= high and value % multiple == 0)
        return int(value)

    name = {1: "a whole number", 2: "an even number"}.get(multiple, f"a multiple of {multiple}")
    return Kind(f"{name} from {low} to {high}", convert)


def choice(*words: str) -> Kind:
    def convert(value: Any, folder: Path) -> str:
        _require(isinstance(value, str))
        word = value.strip().lower().replace("_", "-")
        _require(word in words)
        return word

    return Kind(" or ".join(f'"{word}"' for word in words), convert)


def either(*kinds: Kind) -> Kind:
    def convert(value: Any, folder: Path) -> Any:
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
    """A list. One bare value stands for a list of one."""

    def convert(value: Any, folder: Path) -> tuple[Any, ...]:
        value = value.tolist() if hasattr(value, "tolist") else value
        value = parse_list(value) if isinstance(value, str) else value
        items = value if isinstance(value, list | tuple) else [value]
        _require(fewest <= len(items) <= most)
        return tuple(kind.convert(item, folder) for item in items)

    count = str(most) if fewest == most else f"{fewest} to {most}"
    return Kind(f"a list of {count} values, each {kind.expected}", convert)


def _flag(value: Any, folder: Path) -> bool:
    if isinstance(value, str):
        value = _FLAG_WORDS.get(value.strip().lower(), parse_value(value))
    _require(isinstance(value, bool))
    return value


def _path(value: Any, folder: Path) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    _require(isinstance(value, str | os.PathLike))
    text = os.fspath(value)
    _require(bool(text.strip()) and "\0" not in text and len(text) < 4096)
    text = expanded(text) if isinstance(value, str) else text
    return os.path.join(folder, os.path.expanduser(text))


def _source(value: Any, folder: Path) -> float | str:
    """A number is a redshift. One that is out of range may still be the name of a file."""
    try:
        return _SOURCE_REDSHIFT.convert(value, folder)
    except ValueError:
        meant = parse_value(value) if isinstance(value, str) else value
    if isinstance(meant, numbers.Real) and not os.path.isfile(folder / str(value)):
        raise InputError(f"a source's redshift must be {_SOURCE_REDSHIFT.expected}, not {value}")
    return _path(value, folder)


def _name(value: Any, folder: Path) -> str:
    _require(isinstance(value, str) and bool(re.fullmatch(r"[\w-]+", value)))
    _require(not (folder / value).is_file())
    return value.lower()


def seconds_in(duration: str) -> int:
    """The length of "[D-]HH:MM:SS"."""
    match = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]?\d):([0-5]?\d)", duration)
    if match is None:
        raise ValueError
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _duration(value: Any, folder: Path) -> str:
    text = str(value).strip()  # it may be a datetime.time
    _require(seconds_in(text) > 0)
    return text


FLAG = Kind("true or false", _flag)
PATH = Kind("a path", _path)
_SOURCE_REDSHIFT = number(1e-3, 1e4)
SOURCE = Kind(f"{_SOURCE_REDSHIFT.expected}, or a path", _source)
NAME = Kind("a name", _name)
DURATION = Kind('a duration such as "11:50:00" or "2-00:00:00"', _duration)
AUTO = choice("auto")
LINKING_LENGTH = number(0.01, 0.5)  # mean particle spacings
