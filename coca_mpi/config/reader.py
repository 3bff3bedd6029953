"""Reads a TOML file, a mapping and `--set` options into checked sections."""

import dataclasses
import os
import re
import reprlib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast, get_type_hints

from coca_mpi.config import hints, limits
from coca_mpi.config.syntax import JsonDict, as_typed, parse_document, unquoted
from coca_mpi.config.text import read_text
from coca_mpi.config.values import Kind
from coca_mpi.errors import InputError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Source = str | os.PathLike[str] | Mapping[str, object] | None
T = TypeVar("T")


class ConfigLayer(NamedTuple):
    """The tables from one source, the folder that their paths start from, and a file's lines."""

    tables: Mapping[str, object]
    folder: Path
    lines: Sequence[str] = ()

    def place_of(self, key: str, value: object) -> str:
        """Quote for a message the line that sets `key`, if only one can be meant."""
        found = [
            f" (line {number}: {line.strip()[:100]!r})"
            for number, line in enumerate(self.lines, 1)
            if _canonical(line.partition("=")[0]) == key and str(value) in line
        ]
        return found[0] if len(found) == 1 else ""


def _read_file(path: Path) -> ConfigLayer:
    text = read_text(path, "config", limits.CONFIG_BYTES)
    lines = text.split("\n")
    try:
        return ConfigLayer(parse_document(text), path.absolute().parent, lines)
    except (ValueError, RecursionError) as error:
        line = ""
        if number := re.search(r"at line (\d+)", str(error)):
            line = lines[min(int(number[1]), len(lines)) - 1].strip()[:100]
        quoted = f": {line!r}{hints.for_line(line)}" if line else ""
        raise InputError(f"the config {path} is not valid TOML. {error}{quoted}") from None


def _read_override(option: str, known: list[str]) -> ConfigLayer:
    name, equals, text = option.partition("=")
    section, dot, key = name.strip().partition(".")
    if not (equals and dot):
        hint = f"; {hints.for_key(_canonical(name), text, known)}" if equals else ""
        raise InputError(f"--set takes section.key=VALUE, not {option!r}{hint}")
    return ConfigLayer({section: {key: unquoted(text)}}, Path.cwd())


def _unknown(name: str, value: object, known: list[str]) -> InputError:
    return InputError(f"unknown config key {name[:100]!r}; {hints.for_key(name, value, known)}")


def _converted(name: str, kind: Kind, value: object, layer: ConfigLayer) -> object:
    try:
        converted = kind.convert(value, layer.folder)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (ValueError, OverflowError, OSError):
        place = layer.place_of(name.partition(".")[2], value)
        meant = as_typed(value)
        shown = reprlib.repr(meant if isinstance(meant, int | float | list) else value)
        hint = hints.for_value(name, meant)
        raise InputError(f"{name} must be {kind.expected}, not {shown}{place}{hint}") from None
    if layer.lines and isinstance(converted, str) and re.search(r"[\b\t\n\f\r]", str(value)):
        raise InputError(f"{name} reads as {reprlib.repr(value)}; {hints.BACKSLASH}")
    return converted


def _canonical(name: object) -> str:
    return str(name).strip().lower().replace("-", "_")


@cache
def kinds_of(schema: type) -> dict[str, Kind]:
    """Return the kind of each key of a dataclass of sections, by section.key."""
    return {
        f"{section}.{field.name}": field.metadata["kind"]
        for section, fields in get_type_hints(schema).items()
        for field in dataclasses.fields(fields)
    }


def read_sections(
    schema: type[T],
    source: Source,
    overrides: Sequence[str] = (),
    defaults: Mapping[str, object] | None = None,
) -> T:
    """Fill a dataclass of sections. Paths are relative to the file, or else the working folder."""
    return filled(schema, layers_of(schema, source, overrides, defaults))


def layers_of(
    schema: type, source: Source, overrides: Sequence[str], defaults: Mapping[str, object] | None
) -> list[ConfigLayer]:
    """Return the `defaults`, the `source` and each of the `overrides` as layers, in that order."""
    layers = [ConfigLayer(defaults or {}, Path.cwd())]
    if isinstance(source, Mapping):
        layers.append(ConfigLayer(source, Path.cwd()))
    elif isinstance(source, str | os.PathLike):
        layers.append(_read_file(Path(source)))
    elif source is not None:
        raise InputError(f"a config is a path or a dict of sections, not {reprlib.repr(source)}")
    return layers + [_read_override(option, list(kinds_of(schema))) for option in overrides]


def filled(schema: type[T], layers: Sequence[ConfigLayer]) -> T:
    """Fill a dataclass of sections. A later layer's value replaces an earlier one's."""
    sections = get_type_hints(schema)
    kinds = kinds_of(cast(type, schema))
    given: dict[str, tuple[object, ConfigLayer]] = {}
    for layer in layers:
        seen = set()
        for title, table in layer.tables.items():
            section = _canonical(title)
            if not isinstance(table, Mapping):
                if section not in sections:
                    raise _unknown(section, table, list(kinds))
                message = f"{section} is a section: write [{section}] above its keys"
                hint = hints.by_meaning(section, table)
                raise InputError(f"{message}; {hint}" if hint else message)
            if not table and section not in sections:
                raise InputError(
                    f"unknown config section {section[:100]!r}; there are {', '.join(sections)}"
                )
            for key, value in table.items():
                name = f"{section}.{_canonical(key)}"
                if name not in kinds:
                    raise _unknown(name, value, list(kinds))
                if name in seen:
                    raise InputError(f"{name} is given twice")
                seen.add(name)
                given[name] = value, layer

    values: dict[str, JsonDict] = {section: {} for section in sections}
    for name, (value, layer) in given.items():
        section, _, key = name.partition(".")
        if value is not None:
            values[section][key] = _converted(name, kinds[name], value, layer)
    return schema(**{section: sections[section](**keys) for section, keys in values.items()})


def as_tables(config: "DataclassInstance") -> dict[str, JsonDict]:
    """Return a config's sections as plain dicts and lists, ready for JSON and for reading again."""
    return {
        section: {key: list(v) if isinstance(v, tuple) else v for key, v in keys.items()}
        for section, keys in dataclasses.asdict(config).items()
    }
